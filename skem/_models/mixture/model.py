"""The EM step of a Gaussian mixture with k components and p columns, in standardised units."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from skem._data.blocks import Blocks
from skem._em.model import Information, Model, Point, settled_gain
from skem._linalg import EPS
from skem._models.mixture.components import Components
from skem._models.mixture.cost import RowCounts, make_plan
from skem._models.mixture.distribution import Mixture, each_times
from skem._models.mixture.families.base import Member, Tangent
from skem._models.mixture.information import MixtureInformation
from skem._models.mixture.moments import Moments, direct_moments, feature_moments
from skem._models.mixture.parameters import Parameterisation
from skem._typing import Array

#: A covariance is numerically singular if the other columns explain all but this inverse share of
#: a variance.
MOST_INFLATION = 1e11
# Second moments may lose four digits to cancellation. Beyond that they are taken about the means.
_MOST_CANCELLATION = 1e4
# The information takes fourth moments, which lose twice as many digits.
_MOST_CANCELLATION_FOR_PAIRS = 1e3
# This keeps the weight of an empty component above the rounding of one minus the others.
_LEAST_WEIGHT = 1e-14
# This lets the M-step divide by the count of an empty component.
_LEAST_COUNT = 1e-290


@dataclass(frozen=True)
class MixtureStatistics:
    """What one pass found."""

    #: The mixture that was evaluated, and its covariances as a member of their family.
    components: Components
    member: Member
    #: The moments about the means, including the floors.
    moments: Moments
    #: The gradient of the objective by each component's covariance.
    gradients: Array
    #: The result of the M-step. Its covariances may be singular.
    next_mixture: Mixture

    @property
    def mixture(self) -> Mixture:
        return self.components.mixture


MixturePoint = Point[MixtureStatistics]


class _Step(NamedTuple):
    """The E-step's sums about some (k, p) centres, and the result of the M-step."""

    sums: Moments
    centres: Array
    #: (k,): the factor by which cancellation may have magnified each component's rounding errors.
    loss: Array
    mixture: Mixture
    member: Member


@dataclass
class MixtureModel(Model[MixtureStatistics]):
    blocks: Blocks
    rows: RowCounts
    parameterisation: Parameterisation
    #: (k, p): what the penalty of `Components` adds to each variance.
    floors: Array
    #: (p,): how far away the user's zero is, which sets the rounding error of the data.
    origin: Array

    def __post_init__(self) -> None:
        self._plan = make_plan(self.parameterisation, self.rows)
        self.information_cost = self._plan.information_cost
        self.accelerate_below_gain = settled_gain(self.rows.weight)
        self.exact_m_step = self.parameterisation.family.exact_m_step

    def least_variances(self, mixture: Mixture) -> Array:
        """Return the (k, p) variances that the rounding of the values alone could give."""
        return (8 * EPS * (np.abs(mixture.means) + np.abs(self.origin) + 1)) ** 2

    def evaluate(self, params: Array) -> MixturePoint | None:
        try:
            mixture, member = self.parameterisation.unpack(params)
            components = self._factorised(mixture)
        except np.linalg.LinAlgError:
            return None
        sums, centres, loss, mapped, next_member = self._em_step(components, member)
        means, objective = mixture.means, float(sums.objective)
        moments = sums.recentred(components, means - centres)
        excess = moments.second - each_times(moments.counts, mixture.covariances)
        gradients = components.sandwich(excess) / 2
        statistics = MixtureStatistics(components, member, moments, gradients, mapped)
        return Point(
            # A curved family may have moved the covariances to its nearest member.
            params=self.parameterisation.join(mixture.weights, means, member.stored),
            mapped=self.parameterisation.join(mapped.weights, mapped.means, next_member.stored),
            objective=objective,
            rounding=4 * EPS * (abs(objective) + float(sums.counts @ loss)),
            statistics=statistics,
            score=self._score(statistics),
        )

    def after_steps(self, start: Mixture, n_steps: int) -> Array:
        """Return the parameters after plain EM steps. Raise `LinAlgError` if a component collapses.

        A short run needs no scores and no stopping rule, and on a small table those cost as much
        as the steps do.
        """
        member = self.parameterisation.member_near(start)
        mixture = start._replace(covariances=member.covariances)
        for _ in range(n_steps):
            step = self._em_step(self._factorised(mixture), member)
            mixture, member = step.mixture, step.member
        return self.parameterisation.join(mixture.weights, mixture.means, member.stored)

    def information(self, point: MixturePoint) -> Information:
        components, plan = point.statistics.components, self._plan
        by_pairs = plan.by_pairs and components.cancellation().max() < _MOST_CANCELLATION_FOR_PAIRS
        calculator = MixtureInformation(
            self.parameterisation, components, self.tangent(point), by_pairs, plan.tied
        )
        return calculator.compute(self.blocks, point.statistics.moments)

    def tangent(self, point: MixturePoint) -> Tangent:
        found = point.statistics
        return self.parameterisation.family.tangent(found.member, found.components, found.gradients)

    def _factorised(self, mixture: Mixture) -> Components:
        """Raise `LinAlgError` if the mixture is not allowed, or is singular within rounding."""
        varies = mixture.variances() > self.least_variances(mixture)
        if not (mixture.weights.min() > 0 and varies.all()):
            raise np.linalg.LinAlgError("A weight or a variance is not positive.")
        components = Components.of(mixture, self.floors)
        if not components.inflation.max() < MOST_INFLATION:
            raise np.linalg.LinAlgError("A covariance is numerically singular.")
        return components

    def _em_step(self, components: Components, member: Member) -> _Step:
        means, loss = components.mixture.means, components.cancellation()
        if self._plan.by_features and loss.max() < _MOST_CANCELLATION:
            centres = np.zeros(means.shape)
            sums = self.blocks.sum(partial(feature_moments, components, self._plan.tied))
        else:
            centres, loss = means, np.sqrt(loss) + components.inflation.sum(axis=1)
            sums = self.blocks.sum(partial(direct_moments, components, centres))
        mapped, next_member = self._maximise(components, member, sums, centres)
        # The new covariances may be too tight for moments about those centres to give them.
        if ((mapped.means - centres) ** 2 >= _MOST_CANCELLATION * mapped.variances()).any():
            centres, objective = mapped.means, sums.objective
            sums = self.blocks.sum(partial(direct_moments, components, centres))
            sums = sums._replace(objective=objective)
            mapped, next_member = self._maximise(components, member, sums, centres)
        return _Step(sums, centres, loss, mapped, next_member)

    def _maximise(
        self, components: Components, member: Member, sums: Moments, centres: Array
    ) -> tuple[Mixture, Member]:
        """Make the M-step."""
        counts = np.maximum(sums.counts, _LEAST_COUNT)
        weights = counts / counts.sum() + _LEAST_WEIGHT
        frozen = self.parameterisation.frozen
        means = frozen.get("means", centres + sums.first / counts[:, None])
        scatters = sums.recentred(components, means - centres).second
        member = self.parameterisation.family.maximise(scatters, counts, member)
        weights = frozen.get("weights", weights / weights.sum())
        return Mixture(weights, means, member.covariances), member

    def _score(self, statistics: MixtureStatistics) -> Array:
        components, moments = statistics.components, statistics.moments
        ratios = moments.counts / components.mixture.weights
        for_covariances = self.parameterisation.family.score(
            statistics.member, statistics.gradients, components.precisions
        )
        return self.parameterisation.join(
            ratios - ratios[-1], components.solve(moments.first), for_covariances
        )
