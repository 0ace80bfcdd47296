"""Run EM on a small table from many starts at once.

On a few hundred rows, nearly all the time of an ordinary pass goes on calling NumPy. Here each call
serves r runs, which have k components each and share n complete rows of p columns. These runs are
only *scouts*: they find out which starts are worth having. `MixtureModel` checks, scores and
finishes those, so no number that the user sees comes from here.

Write z for a row with a 1 in front. A component's count, mean and scatter all follow from its sum
of z z', and its log density is linear in z z'. So an E-step is two matrix products.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skem._models.gaussian import LOG_2PI
from skem._models.mixture.diagnosis import HALF_A_ROW
from skem._models.mixture.partitions import Points
from skem._models.mixture.responsibilities import normalise
from skem._models.mixture.scouts.covariances import Covariances, maximise
from skem._typing import Array

# A variance is lost in rounding if it is below this share of the squares that it was taken from.
_RESOLUTION = 1e-14
# An empty component is given this share of a row, so that the M-step can divide by its count.
_LEAST_ROWS = 1e-6
# SQUAREM's step length is at most this, so that one cycle cannot leap far from the last.
_LONGEST_STEP = 16.0
# This keeps the divisor of that length above zero.
_TINY = 1e-100
# A run has settled when a cycle of SQUAREM gains less log-likelihood than this.
_SETTLED_GAIN = 0.02
# A run is too slow if, at its present rate, it needs more cycles than this to reach its target.
_PATIENCE = 20


@dataclass(frozen=True)
class Runs:
    #: The code of the runs' family. Its first letter may differ between them.
    code: str
    #: (r,): whether that letter is E, and the count below which a component has collapsed.
    equal_volumes: Array
    least_counts: Array
    #: (k, r, p + 1, p + 1): the sums of z z' that the last E-step found.
    moments: Array
    #: (r,): the penalised log-likelihood there, in the model's units, or -inf for a collapse.
    objectives: Array
    covariances: Covariances | None = None

    def take(self, runs: Array) -> "Runs":
        last = self.covariances
        return Runs(
            self.code,
            self.equal_volumes[runs],
            self.least_counts[runs],
            self.moments[:, runs],
            self.objectives[runs],
            None if last is None else Covariances(*(part[:, runs] for part in last)),
        )

    def ranking(self) -> Array:
        """List the numbers of the runs that have not collapsed, from the likeliest down."""
        order = np.argsort(-self.objectives, kind="stable")
        return order[np.isfinite(self.objectives[order])]


@dataclass(frozen=True)
class Scouts:
    points: Points
    #: (p,): what each M-step adds to the variances, through the penalty of `Components`.
    floors: Array
    #: (p,): a component that has less variance than this lies on one value of the column.
    least_variances: Array
    weight_of_a_row: float

    def start(
        self, codes: Sequence[str], rows_needed: Sequence[int], partitions: Sequence[Array]
    ) -> Runs:
        """Start a run of each family from its partition. Codes may differ in their first letter."""
        equal_volumes = np.array([code[0] == "E" for code in codes])
        rows = np.array(rows_needed) - HALF_A_ROW
        moments = self._moments(np.stack(partitions, axis=1))
        unknown = np.full(len(codes), -np.inf)
        return Runs(codes[0], equal_volumes, rows * self.weight_of_a_row, moments, unknown)

    def step(self, runs: Runs) -> Runs:
        """Make an M-step and then an E-step in every run."""
        partitions, objectives, covariances = self._iterate(runs)
        moments = self._moments(partitions)
        return replace(runs, moments=moments, objectives=objectives, covariances=covariances)

    def cycle(self, runs: Runs) -> Runs:
        """Make one cycle of SQUAREM (Varadhan and Roland 2008), with a step length for each run.

        It is the moments that are extrapolated, so the next M-step returns to the family.
        """
        first = self.step(runs)
        second = self.step(first)
        move = first.moments - runs.moments
        bend = second.moments - first.moments - move
        # The counts set the length, because the other moments of a wide component would dominate.
        of_move, of_bend = (np.linalg.norm(own[:, :, :1, :1], axis=0) for own in (move, bend))
        length = (of_move / (of_bend + _TINY)).clip(1.0, _LONGEST_STEP)
        ahead = runs.moments + 2 * length * move + length**2 * bend
        return _likelier(second, self.step(replace(second, moments=ahead)))

    def settle(self, runs: Runs, most_cycles: int, targets: Array | float = -np.inf) -> list[Runs]:
        """Run nearly to the maxima. Return each run that is still regular, likeliest first.

        A run also stops if it is too slow to reach its target log-likelihood.
        """
        ends, goals = [], np.broadcast_to(targets, runs.objectives.shape)
        for remaining in reversed(range(most_cycles)):
            if len(runs.objectives) == 0:
                break
            before, runs = runs, self.cycle(runs)
            # To go on, a run must still be gaining, and must be on course for its target.
            on_course = before.objectives * (1 - 1 / _PATIENCE) + goals / _PATIENCE
            needed = np.maximum(before.objectives + _SETTLED_GAIN, on_course)
            goes_on = (runs.objectives > needed) & (remaining > 0)
            if not goes_on.all():
                ends += [runs.take(np.array([run])) for run in runs.ranking() if not goes_on[run]]
                runs, goals = runs.take(goes_on), goals[goes_on]
        return sorted(ends, key=lambda end: -end.objectives[0])

    def partition(self, run: Runs) -> Array:
        """Return the (k, n) responsibilities of a single run."""
        return self._iterate(run)[0][:, 0]

    @cached_property
    def _products(self) -> Array:
        """((p + 1)², n): each row's z z', with the floors added to its squares.

        The M-step then adds the floors to the variances. In the E-step, each square is multiplied
        by -1/2 of a diagonal entry of Σ⁻¹, which turns the floors into their penalty.
        """
        rows = np.vstack([np.ones(len(self.points.weights)), self.points.raw])
        floors = np.diag(np.append(0.0, self.floors * self.points.raw_factors**2))
        return (rows[:, None] * rows + floors[:, :, None]).reshape(len(rows) ** 2, -1)

    @cached_property
    def _weighted_products(self) -> Array:
        return np.ascontiguousarray((self._products * self.points.weights).T)

    @cached_property
    def _least_at_centre(self) -> Array:
        """(p,): the least variances of a regular component whose mean is 0."""
        least = np.maximum(self.least_variances, _RESOLUTION * self.points.spread**2)
        return least * self.points.raw_factors**2

    @cached_property
    def _constant(self) -> float:
        """What the coefficients leave out of the log-likelihood, including the change of units."""
        per_row = (np.log(self.points.raw_factors) - LOG_2PI / 2).sum()
        return float(per_row * self.points.weights.sum())

    def _moments(self, partitions: Array) -> Array:
        count, n_runs, n_points = partitions.shape
        sums = partitions.reshape(-1, n_points) @ self._weighted_products
        return sums.reshape(count, n_runs, len(self.floors) + 1, -1)

    def _iterate(self, runs: Runs) -> tuple[Array, Array, Covariances]:
        """Return the next (k, r, n) responsibilities, with their objectives and covariances."""
        counts = np.maximum(runs.moments[:, :, 0, :1], _LEAST_ROWS * self.weight_of_a_row)
        sums = runs.moments[:, :, 1:, :1]
        means = runs.moments[:, :, :1, 1:] / counts[..., None]
        scatters = runs.moments[:, :, 1:, 1:] - sums * means
        fitted = maximise(runs.code, runs.equal_volumes, scatters, counts, runs.covariances)
        variances = fitted.variances

        coefficients = _log_density_coefficients(counts, means, fitted.axes, variances)
        table = coefficients.reshape(-1, len(self._products)) @ self._products
        partitions = table.reshape(*counts.shape[:2], -1)
        objectives = normalise(partitions) @ self.points.weights + self._constant

        least = ((self._least_at_centre + _RESOLUTION * means**2) @ fitted.axes**2)[:, :, 0]
        collapsed = (variances < least) | (counts < runs.least_counts[:, None])
        objectives[collapsed.any(axis=(0, 2))] = -np.inf
        return partitions, objectives, fitted


def _log_density_coefficients(counts: Array, means: Array, axes: Array, variances: Array) -> Array:
    """Write each weighted log density, less a constant, as a quadratic form in z."""
    whiteners = axes / np.sqrt(variances)[:, :, None]
    # The product of z with this is the row's deviation from the mean, whitened.
    factors = np.concatenate([-means @ whiteners, whiteners], axis=2)
    forms = factors @ factors.swapaxes(2, 3)
    log_weights = np.log(counts / counts.sum(axis=0))[:, :, 0]
    forms[:, :, 0, 0] += np.log(variances).sum(axis=2) - 2 * log_weights
    return forms / -2


def _likelier(first: Runs, second: Runs) -> Runs:
    """Take each run from whichever of the two has the higher objective."""
    better = second.objectives > first.objectives
    if better.all():
        return second

    def chosen(of_first: Array, of_second: Array) -> Array:
        return np.where(better.reshape(-1, *[1] * (of_first.ndim - 2)), of_second, of_first)

    assert first.covariances is not None and second.covariances is not None
    return replace(
        first,
        moments=chosen(first.moments, second.moments),
        objectives=chosen(first.objectives, second.objectives),
        covariances=Covariances(*map(chosen, first.covariances, second.covariances)),
    )
