"""Screen the models of a table that has one column.

There are then only two families, with equal or unequal variances. Their runs are so cheap, when
they are made together as *scouts* (`_models/mixture/scouts`), that every model can try many starts.
The likeliest of them, its *finalists*, go on nearly to their maxima. Each number of components also
splits those of the number before.
"""

from collections.abc import Generator, Iterable, Mapping, Sequence

import numpy as np

from skem._estimators.mixture_search.fits import Candidate, Fit, Scores
from skem._estimators.mixture_search.fitter import Fitter
from skem._estimators.mixture_search.screening import screen_from
from skem._estimators.mixture_search.standings import Standings
from skem._models.mixture.partitions import Points, divided, from_labels
from skem._typing import Array

# Each model has this many random starts for each of `n_init`, and at most this many splits.
_RANDOM_STARTS, _MOST_SPLITS = 2, 8
# Every start makes this many cycles of SQUAREM, and each family's finalists make this many more.
_FIRST_CYCLES, _LAST_CYCLES = 2, 10
# Each family keeps a second finalist in case the first collapses.
_FINALISTS = 2
# A start is made with slightly widened variances, so one ordinary EM step precedes its score.
_STEPS_TO_SCORE = 1
# If the runs would hold more responsibilities than this, an ordinary search needs less memory.
_MOST_CELLS = 2**22


def suits_one_column(fitter: Fitter, groups: Sequence[Sequence[Candidate]]) -> bool:
    largest = groups[-1][0]
    n_columns, n_points = fitter.data(largest).points.values.shape
    # `_cuts` and `_splits` make three more starts than these, for each of the two families.
    n_runs = 2 * (3 + _RANDOM_STARTS * fitter.n_init + _MOST_SPLITS)
    fits_in_memory = largest.n_components * n_runs * n_points <= _MOST_CELLS
    return n_columns == 1 and fits_in_memory and fitter.scouts is not None


def screen_one_column(
    fitter: Fitter, groups: Sequence[Sequence[Candidate]], standings: Standings
) -> Generator[list[Fit], None, None]:
    """Yield the fits of each group of models, which have the same number of components.

    The caller enters each group's fits in the standings before it asks for the next.
    """
    points = fitter.data(groups[0][0]).points
    # The best partition so far with equal variances (E), and the best with unequal ones (V).
    previous = dict.fromkeys("EV", np.ones((1, len(points.weights))))
    for group in groups:
        count = group[0].n_components
        rng = np.random.RandomState([fitter.seed, count])
        cuts = _cuts(points, count, _RANDOM_STARTS * fitter.n_init, rng)
        starts = {own: cuts + _splits(points, previous[own.code[0]], count) for own in group}
        finalists = _finalists(fitter, starts, standings) if count > 1 else starts
        fits = [screen_from(fitter, model, finalists[model], _STEPS_TO_SCORE) for model in group]
        previous |= {
            fit.candidate.code[0]: fit.partition for fit in fits if fit.partition is not None
        }
        yield fits


def _cuts(points: Points, count: int, n_random: int, rng: np.random.RandomState) -> list[Array]:
    """Cut the column into intervals: at its quantiles, at its widest gaps, and at random."""
    values = points.values[0]  # The sample is sorted.
    widest = np.sort(np.argsort(-np.diff(values), kind="stable")[: count - 1])
    edges = [values[widest]]
    for _ in range(n_random):
        means = np.sort(rng.permutation(values)[:count])
        edges.append((means[1:] + means[:-1]) / 2)
    intervals = [from_labels(np.searchsorted(own, values), count) for own in edges]
    return [points.by_quantiles(count), *intervals]


def _splits(points: Points, partition: Array, count: int) -> list[Array]:
    """Divide one component of a partition that has one fewer than `count`.

    Each heavy component is cut at its mean. The heaviest is also peeled into a core and a rim,
    which suits a cluster with heavy tails.
    """
    if len(partition) != count - 1:
        return []
    means = points.means(partition)
    heaviest = points.heaviest(partition)[:_MOST_SPLITS]
    halves = [divided(partition, k, points.values[0] > means[k]) for k in heaviest]
    return [*halves, points.peel(partition, heaviest[0])]


def _finalists(
    fitter: Fitter, starts: Mapping[Candidate, Iterable[Array]], standings: Standings
) -> Mapping[Candidate, Iterable[Array]]:
    """Run each model's starts, and return the partitions of the best, from the likeliest down."""
    scouts = fitter.scouts
    assert scouts is not None
    models = [candidate for candidate, own in starts.items() for _ in own]
    runs = fitter.send_scouts(models, [partition for own in starts.values() for partition in own])
    for _ in range(_FIRST_CYCLES):
        runs = scouts.cycle(runs)
    ranking = runs.ranking()
    is_equal = runs.equal_volumes[ranking]
    best = np.append(ranking[is_equal][:_FINALISTS], ranking[~is_equal][:_FINALISTS])
    to_lead = {candidate: _target(fitter, candidate, standings) for candidate in starts}
    targets = np.array([to_lead[models[run]] for run in best])
    ends = scouts.settle(runs.take(best), _LAST_CYCLES, targets)
    by_volume = {
        "E": [end for end in ends if end.equal_volumes[0]],
        "V": [end for end in ends if not end.equal_volumes[0]],
    }
    return {own: map(scouts.partition, by_volume[own.code[0]]) for own in starts}


def _target(fitter: Fitter, candidate: Candidate, standings: Standings) -> float:
    """Return the log-likelihood that a scout needs for its model to take the lead."""
    data, leaders = fitter.tables[False], standings.ranking()[:1]
    if not (leaders and data.sample_is_whole):
        return -np.inf
    model = fitter.model(candidate)
    # With a log-likelihood of 0, a criterion is only its penalty for the parameters.
    penalties = Scores.of(0.0, 0.0, model.parameterisation.n_free, model.rows.weight)
    penalty = float(getattr(penalties, standings.criterion))
    return (penalty - leaders[0].value(standings.criterion)) / 2 - data.offset
