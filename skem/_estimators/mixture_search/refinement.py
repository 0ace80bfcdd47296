"""Try further starts for one contender, which is a model that could still win the search.

The starts that do best in a short run are its *finalists*, and go on nearly to their maxima. On a
small complete table all are first run together, as cheap *scouts* (`_models/mixture/scouts`).
"""

from collections.abc import Iterator, Sequence

import numpy as np

from skem._em.cost import UNAFFORDABLE
from skem._em.settings import Settings
from skem._estimators.mixture_search.fits import Candidate, Fit
from skem._estimators.mixture_search.fitter import Fitter
from skem._models.mixture.distribution import Mixture
from skem._models.mixture.floors import run_once
from skem._models.mixture.partitions import Points
from skem._models.mixture.starts import unconstrained_start
from skem._typing import Array

# A contender runs until its criterion is within about 0.1 of its final value, or for 30 cycles of
# SQUAREM. The run is made in stages, so that one which is slowly collapsing can be given up early.
_STAGE, _MOST_STAGES = Settings(accelerate="squarem", tol=0.05, max_iter=5, warm=True), 6
# Scouts are compared after this many EM steps. The finalists then make at most this many cycles.
_SCOUT_STEPS, _SCOUT_CYCLES = 5, 15
# Scouts are so cheap that this many more of them can be finalists.
_EXTRA_FINALISTS = 3
# Partitions that agree on this share of the rows lead to the same maximum.
_SAME_PARTITION = 0.98
# A fit that was refined before also starts with this share of each row spread over all components.
# Rows that a component holds only because it was fitted to them can then leave it.
_SOFTENING = 0.7


def refine(fitter: Fitter, fit: Fit, partitions: Sequence[Array], n_finalists: int) -> Fit:
    """Follow the fit itself, and the `n_finalists` partitions that do best in a short run."""
    data = fitter.data(fit.candidate)
    partitions = _new_partitions(fit, partitions, data.points)
    # Where the sample is not the whole table, only a run on all the rows can rank the finalists.
    if fitter.scouts is not None and data.sample_is_whole and partitions:
        ends = _scouted(fitter, fit, partitions, n_finalists + _EXTRA_FINALISTS)
        fits = _first_without_collapse(fitter, fit.candidate, ends)
    else:
        starts = _own_start(fitter, fit)
        starts += [run.mixture for run in fitter.trials(fit.candidate, partitions)[:n_finalists]]
        fits = [_near_maximum(fitter, fit.candidate, start) for start in starts]
    if fit.status == "refined":
        fits.insert(0, fit)
    # A model is judged by its likeliest fit, even if that rests on the floor of a discrete column
    # (`blur.py`) and so cannot win. A poorer maximum is regular only by missing the clusters.
    return max(
        (own for own in fits if own.is_comparable),
        key=lambda own: own.scores.log_likelihood,
        default=Fit(fit.candidate, "collapsed"),
    )


def _new_partitions(fit: Fit, partitions: Sequence[Array], points: Points) -> list[Array]:
    """Leave out those that are like the fit's own, or like an earlier one."""
    known = [] if fit.partition is None else [fit.partition]
    new: list[Array] = []
    for partition in partitions:
        if all(points.agreement(partition, other) < _SAME_PARTITION for other in known + new):
            new.append(partition)
    return new


def _own_partition(fit: Fit) -> list[Array]:
    """Return the partition from which the fit itself goes on, if it has one."""
    if fit.partition is None:
        return []
    if fit.status != "refined":
        return [fit.partition]
    shares = fit.partition.mean(axis=1, keepdims=True)  # Rough shares are enough for a start.
    return [(1 - _SOFTENING) * fit.partition + _SOFTENING * shares] if len(shares) > 1 else []


def _own_start(fitter: Fitter, fit: Fit) -> list[Mixture]:
    if fit.status != "refined" and fit.mixture is not None:
        return [fit.mixture]
    model, points = fitter.model(fit.candidate), fitter.data(fit.candidate).points
    return [unconstrained_start(model, points, partition) for partition in _own_partition(fit)]


def _scouted(
    fitter: Fitter, fit: Fit, partitions: list[Array], n_finalists: int
) -> Iterator[Array]:
    """Yield the partitions where the fit and the finalists end, from the likeliest down."""
    own, scouts = _own_partition(fit), fitter.scouts
    assert scouts is not None
    runs = fitter.send_scouts([fit.candidate] * len(own + partitions), own + partitions)
    for _ in range(_SCOUT_STEPS):
        runs = scouts.step(runs)
    ranking = runs.ranking()
    is_own = ranking < len(own)
    finalists = runs.take(np.append(ranking[is_own], ranking[~is_own][:n_finalists]))
    return map(scouts.partition, scouts.settle(finalists, _SCOUT_CYCLES))


def _first_without_collapse(
    fitter: Fitter, candidate: Candidate, partitions: Iterator[Array]
) -> list[Fit]:
    """Make an ordinary run from each partition in turn, until one does not collapse."""
    model, points = fitter.model(candidate), fitter.data(candidate).points
    for partition in partitions:
        fit = _near_maximum(fitter, candidate, unconstrained_start(model, points, partition))
        if fit.is_comparable:
            return [fit]
    return []


def _near_maximum(fitter: Fitter, candidate: Candidate, start: Mixture) -> Fit:
    model = fitter.model(candidate)
    # These runs only rank the models, so no information matrix need confirm their maxima.
    model.information_cost = UNAFFORDABLE
    for _ in range(_MOST_STAGES):
        run = run_once(model, start, _STAGE)
        if run.result.status != "max_iter" or not fitter.is_supported(candidate, run):
            break
        start = run.mixture
    return fitter.record(candidate, run, "refined")
