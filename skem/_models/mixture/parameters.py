"""Where each part of a mixture lies in the parameter vector.

The vector holds the first k - 1 weights, then the means, then the covariance family's stored
vector. A part that is frozen is left out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from skem._models.mixture.distribution import Mixture, each_times
from skem._models.mixture.families.base import Family, Frozen, Member
from skem._typing import Array


@dataclass(frozen=True)
class Parameterisation:
    family: Family
    #: The value of each part that is held fixed, by its name in `PARTS`.
    frozen: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, family: Family, frozen: Mapping[str, Array]) -> "Parameterisation":
        if "covariances" in frozen:
            family = Frozen(family, frozen["covariances"])
        return cls(family, frozen)

    @property
    def n_components(self) -> int:
        return self.family.n_components

    @property
    def n_features(self) -> int:
        return self.family.n_features

    @cached_property
    def n_weights(self) -> int:
        """The number of free weights."""
        return 0 if "weights" in self.frozen else self.n_components - 1

    @cached_property
    def n_means(self) -> int:
        """The number of free entries in the means."""
        return 0 if "means" in self.frozen else self.n_components * self.n_features

    @property
    def n_free(self) -> int:
        return self.n_weights + self.n_means + self.family.n_free

    def join(self, weights: Array, means: Array, covariance_part: Array) -> Array:
        """Make one vector from a value for each weight, each mean and the family's entries."""
        parts = [weights[: self.n_weights], means.ravel()[: self.n_means], covariance_part]
        return np.concatenate(parts)

    def split(self, vector: Array) -> tuple[Array, Array, Array]:
        """Return the free weights, the free means as a vector, and the family's part."""
        end = self.n_weights + self.n_means
        return vector[: self.n_weights], vector[self.n_weights : end], vector[end:]

    def member_near(self, mixture: Mixture) -> Member:
        """Return the member of the family that best imitates a mixture's covariances."""
        weights, _, covariances = mixture
        return self.family.maximise(each_times(weights, covariances), weights)

    def pack(self, mixture: Mixture) -> Array:
        """Return the vector of a mixture, with its covariances moved into the family."""
        return self.join(mixture.weights, mixture.means, self.member_near(mixture).stored)

    def unpack(self, params: Array) -> tuple[Mixture, Member]:
        """Raise `LinAlgError` if the vector is near no member of the family."""
        weights, means, stored = self.split(params)
        member = self.family.member(stored)
        weights = self.frozen.get("weights", np.array([*weights, 1 - weights.sum()]))
        means = self.frozen.get("means", means.reshape(-1, self.n_features))
        return Mixture(weights, means, member.covariances), member
