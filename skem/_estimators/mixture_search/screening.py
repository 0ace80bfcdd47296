"""Give every model a short run, which shows whether it deserves a longer one."""

from collections.abc import Iterable, Sequence

import numpy as np

from skem._estimators.mixture_search.fits import Candidate, Fit
from skem._estimators.mixture_search.fitter import TRIAL_STEPS, Fitter
from skem._models.mixture.floors import run_briefly
from skem._models.mixture.starts import unconstrained_start
from skem._typing import Array

# Models are compared after this many EM steps on all the rows.
_SCREENING_STEPS = 4
# Families with the same orientation, which is the last letter, prefer the same partitions. So only
# one family of each orientation, its pilot, tries them all.
_PILOTS = {"I": "VVI", "E": "EEE", "V": "VVV"}
# If a model collapses from its first start, it gets one more.
_STARTS = 2


def screen(fitter: Fitter, candidates: Sequence[Candidate]) -> list[Fit]:
    """Screen these models, which have the same number of components."""
    partitions, fits = _first_partitions(fitter, candidates), []
    for orientation, code in _PILOTS.items():
        group = [own for own in candidates if own.code[2] == orientation]
        if not group:
            continue
        starts = partitions
        if len(partitions) > 1:
            pilot = group[0] if len(group) == 1 else Candidate(code, group[0].n_components)
            starts = [_pilots_choice(fitter, pilot, partitions), *partitions][:_STARTS]
        fits += [screen_from(fitter, candidate, starts) for candidate in group]
    return fits


def screen_from(
    fitter: Fitter,
    candidate: Candidate,
    partitions: Iterable[Array],
    n_steps: int = _SCREENING_STEPS,
) -> Fit:
    """Return the fit from the first of these partitions that does not collapse."""
    model, points = fitter.model(candidate), fitter.data(candidate).points
    for partition in partitions:
        run = run_briefly(model, unconstrained_start(model, points, partition), n_steps)
        if run is not None and (fit := fitter.record(candidate, run, "screened")).is_comparable:
            return fit
    return Fit(candidate, "collapsed")


def _first_partitions(fitter: Fitter, candidates: Sequence[Candidate]) -> list[Array]:
    count, points = candidates[0].n_components, fitter.data(candidates[0]).points
    if count == 1:
        return [np.ones((1, len(points.weights)))]
    views = [points.standardised, points.raw]
    if any(candidate.code[2] != "I" for candidate in candidates):
        # k-means has many local minima on whitened columns, so it is run twice there.
        views += [points.whitened, points.whitened]
    # Each number of components has its own stream, so the order of the work does not matter.
    rng = np.random.RandomState([fitter.seed, count])
    partitions = [points.by_kmeans(view, count, rng) for view in views * fitter.n_init]
    return points.distinct([points.by_tree(fitter.tree, count), *partitions])


def _pilots_choice(fitter: Fitter, pilot: Candidate, partitions: Sequence[Array]) -> Array:
    """Run the pilot briefly from each partition, and return where the likeliest run ended."""
    # Where the table allows it, scouts make these runs together, which is quicker.
    data, scouts = fitter.data(pilot), fitter.scouts
    if scouts is None:
        if trials := fitter.trials(pilot, partitions):
            return data.sample.responsibilities(trials[0])
    else:
        runs = fitter.send_scouts([pilot] * len(partitions), partitions)
        for _ in range(TRIAL_STEPS + 1):  # The first step only turns a partition into a start.
            runs = scouts.step(runs)
        if len(best := runs.ranking()[:1]):
            return scouts.partition(runs.take(best))
    # All have collapsed. In a skewed table, k-means and Ward's method isolate the outliers.
    return data.points.by_quantiles(pilot.n_components)
