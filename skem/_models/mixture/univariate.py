"""Run EM on one column from many starts at once.

With one column and a few hundred rows, nearly all the time of an ordinary pass goes on calling
NumPy. Here each call serves r runs, which have k components each and share n values. The runs only
choose starts. `MixtureModel` checks, scores and finishes the ones that are kept.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skem._models.gaussian import LOG_2PI
from skem._models.mixture.responsibilities import normalise
from skem._typing import Array

# Adding this to a divisor keeps it above zero, as for the count of an empty component.
_TINY = 1e-290
# A smaller variance, in the model's units, is the rounding error of the values.
_LEAST_VARIANCE = 1e-28
# A component needs a row for its mean, and another if it has its own variance. Responsibilities are
# seldom exactly 1, so half a row is allowed for.
_ROWS_FOR_A_MEAN, _ROWS_FOR_A_VARIANCE = 0.5, 1.5
# These limit SQUAREM's step length, and the change of any parameter in its extrapolation.
_LONGEST_STEP, _LARGEST_MOVE = 16.0, 2.0


class Runs(NamedTuple):
    #: (3, k, r): the logarithms of the weights, the means, and the logarithms of the variances.
    #: Any extrapolation of these is a valid mixture, once its weights are made to sum to 1.
    params: Array
    #: (r,): whether a run's components all have the same variance.
    shared: Array
    #: (r,): the penalised log-likelihood before the last step, or -inf if that step collapsed.
    objectives: Array

    def take(self, runs: Array) -> "Runs":
        return Runs(self.params[:, :, runs], self.shared[runs], self.objectives[runs])


@dataclass(frozen=True)
class Column:
    #: n distinct values in ascending order, in the model's units.
    values: Array
    weights: Array
    #: What each M-step adds to every variance, through the penalty that `Components` describes.
    floor: float
    weight_of_a_row: float

    def start(self, partitions: Array, shared: Array) -> Runs:
        """Make the M-step from (k, r, n) responsibilities."""
        mass = partitions * self.weights
        means = mass @ self.values / (mass.sum(axis=2) + _TINY)
        params, _ = self._maximise(mass, means, self._deviations(means), shared)
        return Runs(params, shared, np.full(len(shared), -np.inf))

    def step(self, runs: Runs) -> Runs:
        """Make one EM step in every run."""
        means = runs.params[1]
        deviations = self._deviations(means)
        table = self._log_densities(runs, deviations)
        objectives = normalise(table) @ self.weights
        params, collapsed = self._maximise(table * self.weights, means, deviations, runs.shared)
        return Runs(params, runs.shared, np.where(collapsed, -np.inf, objectives))

    def cycle(self, runs: Runs) -> Runs:
        """Make one cycle of SQUAREM (Varadhan and Roland 2008), with a step length for each run."""
        first = self.step(runs)
        second = self.step(first)
        step = first.params - runs.params
        bend = second.params - first.params - step
        ratios = np.linalg.norm(step, axis=(0, 1)) / (np.linalg.norm(bend, axis=(0, 1)) + _TINY)
        length = ratios.clip(1.0, _LONGEST_STEP)
        move = (2 * length * step + length**2 * bend).clip(-_LARGEST_MOVE, _LARGEST_MOVE)
        params = runs.params + move
        params[0] -= np.logaddexp.reduce(params[0], axis=0)
        moved = self.step(runs._replace(params=params))
        better = moved.objectives > second.objectives
        objectives = np.where(better, moved.objectives, second.objectives)
        return Runs(np.where(better, moved.params, second.params), runs.shared, objectives)

    def responsibilities(self, runs: Runs) -> Array:
        table = self._log_densities(runs, self._deviations(runs.params[1]))
        normalise(table)
        return table

    @cached_property
    def _least_variance(self) -> float:
        """A component with less variance than this lies on a single value."""
        gap = np.diff(self.values).min(initial=1.0)
        return max(gap**2 * self.weights.min() / self.weights.sum() / 2, _LEAST_VARIANCE)

    def _deviations(self, means: Array) -> Array:
        return self.values - means[:, :, None]

    def _log_densities(self, runs: Runs, deviations: Array) -> Array:
        log_weights, _, log_variances = runs.params
        half_precisions = np.exp(-log_variances) / 2
        constants = log_weights - (log_variances + LOG_2PI) / 2 - self.floor * half_precisions
        return constants[:, :, None] - half_precisions[:, :, None] * deviations**2

    def _maximise(
        self, mass: Array, centres: Array, deviations: Array, shared: Array
    ) -> tuple[Array, Array]:
        """Return the new parameters, and which runs have collapsed."""
        counts, weighted = mass.sum(axis=2) + _TINY, mass * deviations
        shifts, total = weighted.sum(axis=2) / counts, counts.sum(axis=0)
        scatters = np.einsum("krn,krn->kr", weighted, deviations) - counts * shifts**2
        variances = np.where(shared, scatters.sum(axis=0) / total, scatters / counts)
        needed = self.weight_of_a_row * np.where(shared, _ROWS_FOR_A_MEAN, _ROWS_FOR_A_VARIANCE)
        collapsed = ((variances < self._least_variance) | (counts < needed)).any(axis=0)
        variances = np.maximum(variances + self.floor, self._least_variance)
        return np.array([np.log(counts / total), centres + shifts, np.log(variances)]), collapsed
