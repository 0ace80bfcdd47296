"""Screen the models of a table that has one column.

There are then only two families, with equal or unequal variances. Their runs are so cheap, when
`univariate.py` makes them together, that every model can try many starts and follow the best of
them nearly to its maximum. Each number of components also splits those of the number before.
"""

from collections.abc import Generator, Sequence

import numpy as np

from skem._estimators.mixture_search.fits import Candidate, Fit
from skem._estimators.mixture_search.fitter import Fitter
from skem._models.mixture.diagnosis import weight_of_a_row
from skem._models.mixture.partitions import divided
from skem._models.mixture.univariate import Column, Runs
from skem._typing import Array

# Each model has this many random starts for each of `n_init`, and at most this many splits.
_RANDOM_STARTS, _MOST_SPLITS = 2, 8
# Every start makes this many cycles of SQUAREM, and each family's finalists make this many more.
_FIRST_CYCLES, _LAST_CYCLES = 2, 10
_FINALISTS = 2
# The finalists stop sooner if none of them gains this much log-likelihood in a cycle.
_SETTLED_GAIN = 0.02
# If the runs would hold more responsibilities than this, an ordinary search needs less memory.
_MOST_CELLS = 2**22


def suits_one_column(fitter: Fitter, groups: Sequence[Sequence[Candidate]]) -> bool:
    largest = groups[-1][0]
    n_columns, n_points = fitter.data(largest).points.values.shape
    n_runs = 2 * (2 + _RANDOM_STARTS * fitter.n_init + _MOST_SPLITS)
    return n_columns == 1 and largest.n_components * n_runs * n_points <= _MOST_CELLS


def screen_one_column(
    fitter: Fitter, groups: Sequence[Sequence[Candidate]]
) -> Generator[list[Fit], None, None]:
    """Yield the fits of each group of models, which have the same number of components."""
    model, points = fitter.model(groups[0][0]), fitter.data(groups[0][0]).points
    column = Column(points.values[0], points.weights, model.floors[0, 0], weight_of_a_row(model))
    # The best partition so far with equal variances, and the best with unequal ones.
    previous = dict.fromkeys((True, False), np.ones((1, len(points.weights))))
    for group in groups:
        count = group[0].n_components
        rng = np.random.RandomState([fitter.seed, count])
        cuts = _cuts(column, count, _RANDOM_STARTS * fitter.n_init, rng)
        families = [candidate.code[0] == "E" for candidate in group]
        starts = {shared: cuts + _splits(column, previous[shared], count) for shared in families}
        finalists = _finalists(column, starts) if count > 1 else starts
        previous |= {shared: own[0] for shared, own in finalists.items()}
        pairs = zip(group, families, strict=True)
        yield [fitter.screen_from(candidate, finalists[shared], 1) for candidate, shared in pairs]


def _cuts(column: Column, count: int, n_random: int, rng: np.random.RandomState) -> list[Array]:
    """Cut the column into intervals: at its quantiles, at its widest gaps, and at random."""
    values, weights = column.values, column.weights
    ranks = (np.cumsum(weights) - weights / 2) / weights.sum()
    widest = np.sort(np.argsort(-np.diff(values), kind="stable")[: count - 1])
    labels = [np.floor(ranks * count), np.searchsorted(values[widest], values)]
    for _ in range(n_random):
        means = np.sort(rng.permutation(values)[:count])
        labels.append(np.searchsorted((means[1:] + means[:-1]) / 2, values))
    return [(own == np.arange(count)[:, None]).astype(float) for own in labels]


def _splits(column: Column, partition: Array, count: int) -> list[Array]:
    """Cut each heavy component at its mean, if that gives `count` components."""
    if len(partition) != count - 1:
        return []
    splits = []
    for k in np.argsort(-(partition @ column.weights), kind="stable")[:_MOST_SPLITS]:
        mass = partition[k] * column.weights
        above = column.values * mass.sum() > column.values @ mass
        splits.append(divided(partition, k, above))
    return splits


def _finalists(column: Column, starts: dict[bool, list[Array]]) -> dict[bool, list[Array]]:
    """Run each family's starts, and return the partitions of the best, from the likeliest down."""
    shared = np.array([family for family, own in starts.items() for _ in own])
    partitions = np.stack([partition for own in starts.values() for partition in own], axis=1)
    runs = column.start(partitions, shared)
    for _ in range(_FIRST_CYCLES):
        runs = column.cycle(runs)
    runs = runs.take(np.concatenate([_likeliest(runs, family) for family in starts]))
    for _ in range(_LAST_CYCLES):
        before, runs = runs, column.cycle(runs)
        if (runs.objectives <= before.objectives + _SETTLED_GAIN).all():
            break
    partitions = column.responsibilities(runs)
    return {family: [partitions[:, run] for run in _likeliest(runs, family)] for family in starts}


def _likeliest(runs: Runs, shared: bool) -> Array:
    order = np.argsort(-runs.objectives, kind="stable")
    return order[runs.shared[order] == shared][:_FINALISTS]
