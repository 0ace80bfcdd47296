"""Make the models of a search, and score their runs. A worker needs nothing else to fit one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from skem._data.patterns import RowBatch
from skem._estimators.mixture.data import MixtureData
from skem._estimators.mixture.fit import collapsed_in, rows_for_a_component, with_penalty
from skem._estimators.mixture_search.blur import blurred
from skem._estimators.mixture_search.fits import Candidate, Fit, Scores, Status
from skem._estimators.mixture_search.scouting import scouts_for
from skem._models.mixture.components import Components
from skem._models.mixture.diagnosis import has_fewer_rows
from skem._models.mixture.floors import Run, run_briefly
from skem._models.mixture.model import MixtureModel
from skem._models.mixture.responsibilities import membership
from skem._models.mixture.scouts.runs import Runs, Scouts
from skem._models.mixture.starts import unconstrained_start
from skem._typing import Array

#: Starts are compared after this many EM steps on the sample.
TRIAL_STEPS = 3


@dataclass(frozen=True)
class Fitter:
    #: The table with each column on its own scale (False). If a spherical family is searched, it
    #: is also here with one scale for all columns (True).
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

    @cached_property
    def scouts(self) -> Scouts | None:
        """What makes many cheap EM runs at once, or None if the table does not allow that."""
        # The floors of full covariances are enough for every family.
        full = Candidate("VVV", 1)
        return scouts_for(self.tables[False], self.model(full).floors[0])

    def send_scouts(self, candidates: Sequence[Candidate], partitions: Sequence[Array]) -> Runs:
        """Start a scout of each model from its partition."""
        assert self.scouts is not None
        rows = {candidate: self.rows_needed(candidate) for candidate in set(candidates)}
        size = len(self.scouts.floors)
        codes = [own.kind.effective_code(own.n_components, size) for own in candidates]
        return self.scouts.start(codes, [rows[own] for own in candidates], partitions)

    def record(self, candidate: Candidate, run: Run, status: Status) -> Fit:
        """Score a run, unless it has collapsed so that its likelihood means nothing.

        A run whose variances rest on the blur has collapsed too, and cannot win. But its
        likelihood is bounded, so it keeps its scores, and a warning may recommend it.
        """
        data = self.data(candidate)
        if not self.is_supported(candidate, run):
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
        # The objective includes the floors' penalty, and `point.penalty` is 0 until `with_penalty`
        # measures it. So the blur's penalty stays in the scores, and any other is taken out.
        point = (run.result if self.blurs else with_penalty(run)).point
        if data.sample_is_whole:
            certainty = float(np.log(partition.max(axis=0)) @ data.points.weights)
        else:
            certainty = model.blocks.sum(partial(_log_certainty, point.statistics.components))
        log_likelihood = point.objective - point.penalty + data.offset
        return Scores.of(
            log_likelihood, certainty, model.parameterisation.n_free, model.rows.weight
        )

    def trials(self, candidate: Candidate, partitions: Sequence[Array]) -> list[Run]:
        """Run briefly on the sample from each partition. Return the regular runs, best first."""
        data = self.data(candidate)
        model = data.sample.model_like(self.model(candidate))
        starts = [unconstrained_start(model, data.points, own) for own in partitions]
        tried = [run_briefly(model, start, TRIAL_STEPS) for start in starts]
        runs = [run for run in tried if run is not None and self.is_supported(candidate, run)]
        return sorted(runs, key=lambda run: -run.result.point.objective)

    def rows_needed(self, candidate: Candidate) -> int:
        """Count the rows that each component must have."""
        if not isinstance(self.reg_covar, str) and self.reg_covar > 0:
            return 1  # The user's floor stands in for the rows that a covariance lacks.
        data = self.data(candidate)
        return rows_for_a_component(candidate.code, data.template, data)

    def is_supported(self, candidate: Candidate, run: Run) -> bool:
        """Check cheaply that each component has enough rows, and varies or has a floor."""
        data = self.data(candidate)
        if data.degeneracy.on_one_value(run, data.points.spread).any():
            return False
        needed = self.rows_needed(candidate)
        return not (run.failed or has_fewer_rows(run, needed).any())


def _log_certainty(components: Components, batch: RowBatch) -> float:
    largest = membership(components, batch).responsibilities.max(axis=0)
    return float(np.log(largest) @ batch.row_weights)
