"""The steps of the search that fit models. Each is a pure function, so any worker can run it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from skem._data.patterns import RowBatch
from skem._em.cost import UNAFFORDABLE
from skem._em.settings import Settings
from skem._estimators.mixture.data import MixtureData
from skem._estimators.mixture.fit import collapsed_in, rows_for_a_component, with_penalty
from skem._estimators.mixture_search.blur import blurred
from skem._estimators.mixture_search.fits import Candidate, Fit, Scores, Status
from skem._models.mixture.components import Components
from skem._models.mixture.diagnosis import has_fewer_rows
from skem._models.mixture.distribution import Mixture
from skem._models.mixture.floors import Run, run_briefly, run_once
from skem._models.mixture.model import MixtureModel
from skem._models.mixture.responsibilities import membership
from skem._models.mixture.starts import unconstrained_start
from skem._typing import Array

# Starts are compared after so many EM steps on the sample, and models after so many on all rows.
_TRIAL_STEPS, _SCREENING_STEPS = 3, 4
# A contender runs until its criterion is within about 0.1 of its final value. A collapse can take
# hundreds of iterations, so the run is made in stages, and is checked for one after each.
_STAGE, _MOST_STAGES = Settings(accelerate="squarem", tol=0.05, max_iter=5, warm=True), 6
# Families with the same orientation, which is the last letter, prefer the same partitions. So only
# one family of each orientation tries them all.
_PILOTS = {"I": "VVI", "E": "EEE", "V": "VVV"}
# Partitions that agree on this share of the rows lead to the same maximum.
_SAME_PARTITION = 0.98
# A fit that was refined before also starts with this share of each row spread over all components.
# Rows that a component holds only because it was fitted to them can then leave it.
_SOFTENING = 0.7


@dataclass(frozen=True)
class Fitter:
    #: The table, by whether its columns have a common scale. Only those in use are present.
    tables: dict[bool, MixtureData]
    reg_covar: float | str
    n_init: int
    seed: int
    #: The merges of a hierarchical clustering of the sample.
    tree: Array
    #: Whether the discrete columns are blurred. `blur.py` says why.
    blurs: bool

    def data(self, candidate: Candidate) -> MixtureData:
        size = len(next(iter(self.tables.values())).labels)
        family = candidate.kind.family(candidate.n_components, np.ones(size))
        data = self.tables[family.needs_common_scale]
        return data.without_relations() if family.diagonal else data

    def model(self, candidate: Candidate) -> MixtureModel:
        data = self.data(candidate)
        model = data.model(candidate.kind, candidate.n_components, self.reg_covar, {})
        return blurred(model, data) if self.blurs else model

    def screen(self, candidates: Sequence[Candidate]) -> list[Fit]:
        """Give a short run to each of these models, which have the same number of components."""
        partitions, fits = self._first_partitions(candidates), []
        for orientation, code in _PILOTS.items():
            group = [own for own in candidates if own.code[2] == orientation]
            if not group:
                continue
            pilot = group[0] if len(group) == 1 else Candidate(code, group[0].n_components)
            starts = [*self._likeliest_partition(pilot, partitions), *partitions][:2]
            fits += [self.screen_from(candidate, starts) for candidate in group]
        return fits

    def refine(self, fit: Fit, partitions: Sequence[Array], n_finalists: int) -> Fit:
        """Try further starts, and take the best of them and the fit itself near their maxima."""
        candidate, points = fit.candidate, self.data(fit.candidate).points
        seen = [] if fit.partition is None else [fit.partition]
        n_known = len(seen)
        for partition in partitions:
            if all(points.agreement(partition, other) < _SAME_PARTITION for other in seen):
                seen.append(partition)
        starts = [run.mixture for run in self._trials(candidate, seen[n_known:])[:n_finalists]]
        model, fits = self.model(candidate), []
        # These runs only rank the models, so no information matrix need confirm their maxima.
        model.information_cost = UNAFFORDABLE
        if fit.status == "refined" and fit.partition is not None:
            fits.append(fit)
            if len(fit.partition) > 1:
                starts.append(unconstrained_start(model, points, _softened(fit.partition)))
        elif fit.mixture is not None:
            starts.insert(0, fit.mixture)
        runs = [self._near_maximum(candidate, model, start) for start in starts]
        fits += [self.record(candidate, run, "refined") for run in runs]
        return max(
            (own for own in fits if own.is_comparable),
            key=lambda own: own.scores.log_likelihood,
            default=Fit(candidate, "collapsed"),
        )

    def record(self, candidate: Candidate, run: Run, status: Status) -> Fit:
        """Score a run. One that collapsed gets no scores, unless the blur keeps them bounded."""
        data = self.data(candidate)
        if not self._is_supported(candidate, run):
            return Fit(candidate, "collapsed")
        if collapsed_in(run, candidate.kind, data).any():
            if not self.blurs:
                return Fit(candidate, "collapsed")
            status = "collapsed"
        partition = data.sample.responsibilities(run)
        return Fit(
            candidate, status, self.scores(candidate, run, partition), run.mixture, partition
        )

    def scores(self, candidate: Candidate, run: Run, partition: Array) -> Scores:
        data, model = self.data(candidate), run.model
        point = (run.result if self.blurs else with_penalty(run)).point
        if data.sample_is_whole:
            certainty = float(np.log(partition.max(axis=0)) @ data.points.weights)
        else:
            certainty = model.blocks.sum(partial(_log_certainty, point.statistics.components))
        log_likelihood = point.objective - point.penalty + data.offset
        return Scores.of(
            log_likelihood, certainty, model.parameterisation.n_free, model.rows.weight
        )

    def _first_partitions(self, candidates: Sequence[Candidate]) -> list[Array]:
        count, points = candidates[0].n_components, self.data(candidates[0]).points
        if count == 1:
            return [np.ones((1, len(points.weights)))]
        views = [points.standardised, points.raw]
        if any(candidate.code[2] != "I" for candidate in candidates):
            views += [points.whitened, points.whitened]
        # Each number of components has its own stream, so the order of the work does not matter.
        rng = np.random.RandomState([self.seed, count])
        partitions = [points.by_kmeans(view, count, rng) for view in views * self.n_init]
        return points.distinct([points.by_tree(self.tree, count), *partitions])

    def _likeliest_partition(self, pilot: Candidate, partitions: Sequence[Array]) -> list[Array]:
        if len(partitions) == 1:
            return []
        data = self.data(pilot)
        if runs := self._trials(pilot, partitions):
            return [data.sample.responsibilities(runs[0])]
        # All have collapsed. In a skewed table, k-means and Ward's method isolate the outliers.
        return [data.points.by_quantiles(pilot.n_components)]

    def screen_from(
        self, candidate: Candidate, partitions: Sequence[Array], n_steps: int = _SCREENING_STEPS
    ) -> Fit:
        """Return the fit from the first of these partitions that does not collapse."""
        model, points = self.model(candidate), self.data(candidate).points
        for partition in partitions:
            run = run_briefly(model, unconstrained_start(model, points, partition), n_steps)
            if run is not None and (fit := self.record(candidate, run, "screened")).is_comparable:
                return fit
        return Fit(candidate, "collapsed")

    def _trials(self, candidate: Candidate, partitions: Sequence[Array]) -> list[Run]:
        """Run briefly on the sample from each partition. Return the regular runs, best first."""
        data = self.data(candidate)
        model = data.sample.model_like(self.model(candidate))
        starts = [unconstrained_start(model, data.points, own) for own in partitions]
        tried = [run_briefly(model, start, _TRIAL_STEPS) for start in starts]
        runs = [run for run in tried if run is not None and self._is_supported(candidate, run)]
        return sorted(runs, key=lambda run: -run.result.point.objective)

    def _near_maximum(self, candidate: Candidate, model: MixtureModel, start: Mixture) -> Run:
        for _ in range(_MOST_STAGES):
            run = run_once(model, start, _STAGE)
            if run.result.status != "max_iter" or not self._is_supported(candidate, run):
                break
            start = run.mixture
        return run

    def _is_supported(self, candidate: Candidate, run: Run) -> bool:
        data = self.data(candidate)
        if data.degeneracy.on_one_value(run, data.points.spread).any():
            return False
        needed = rows_for_a_component(candidate.code, run.model, data)
        if not isinstance(self.reg_covar, str) and self.reg_covar > 0:
            needed = 1  # The user's floor stands in for the rows that a covariance lacks.
        return not (run.failed or has_fewer_rows(run, needed).any())


def _softened(partition: Array) -> Array:
    return (1 - _SOFTENING) * partition + _SOFTENING * partition.mean(axis=1, keepdims=True)


def _log_certainty(components: Components, batch: RowBatch) -> float:
    largest = membership(components, batch).responsibilities.max(axis=0)
    return float(np.log(largest) @ batch.row_weights)
