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
from skem._models.mixture.partitions import Points, divided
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
    # Each of the two families starts from the quantiles, the gaps and a peel, beside the rest.
    n_runs = 2 * (3 + _RANDOM_STARTS * fitter.n_init + _MOST_SPLITS)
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
        cuts = _cuts(points, count, _RANDOM_STARTS * fitter.n_init, rng)
        families = [candidate.code[0] == "E" for candidate in group]
        starts = {shared: cuts + _splits(points, previous[shared], count) for shared in families}
        finalists = _finalists(column, starts) if count > 1 else starts
        previous |= {shared: own[0] for shared, own in finalists.items()}
        pairs = zip(group, families, strict=True)
        yield [fitter.screen_from(candidate, finalists[shared], 1) for candidate, shared in pairs]


def _cuts(points: Points, count: int, n_random: int, rng: np.random.RandomState) -> list[Array]:
    """Cut the column into intervals: at its quantiles, at its widest gaps, and at random."""
    values = points.values[0]
    widest = np.sort(np.argsort(-np.diff(values), kind="stable")[: count - 1])
    edges = [values[widest]]
    for _ in range(n_random):
        means = np.sort(rng.permutation(values)[:count])
        edges.append((means[1:] + means[:-1]) / 2)
    intervals = [np.searchsorted(own, values) == np.arange(count)[:, None] for own in edges]
    return [points.by_quantiles(count), *(own.astype(float) for own in intervals)]


def _splits(points: Points, partition: Array, count: int) -> list[Array]:
    """Divide one component of a partition that has one fewer than `count`.

    Each heavy component is cut at its mean. The heaviest is also peeled into a core and a rim,
    which suits a cluster with heavy tails.
    """
    if len(partition) != count - 1:
        return []
    means = points.means(partition)
    heaviest = np.argsort(-(partition @ points.weights), kind="stable")[:_MOST_SPLITS]
    halves = [divided(partition, k, points.values[0] > means[k]) for k in heaviest]
    return [*halves, points.peel(partition, heaviest[0])]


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
