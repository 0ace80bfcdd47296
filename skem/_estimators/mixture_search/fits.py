"""What the search records about each model that it fits."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from skem._models.mixture.distribution import Mixture
from skem._models.mixture.families.table import COVARIANCE_TYPES, CovarianceType
from skem._models.mixture.partitions import Points
from skem._typing import Array

CRITERIA = ("bic", "aic", "icl")
# Two fits have the same clusters if they treat this share of the rows alike.
_SAME_CLUSTERS = 0.9

#: How far a regular fit was taken, or why there is none. `GaussianMixtureIC` explains each.
Status = Literal["screened", "refined", "polished", "collapsed", "too few rows", "not fitted"]


class Candidate(NamedTuple):
    """One model of the search."""

    covariance_type: str
    n_components: int

    @property
    def kind(self) -> CovarianceType:
        return COVARIANCE_TYPES[self.covariance_type]

    @property
    def code(self) -> str:
        return self.kind.code


class Scores(NamedTuple):
    """The log-likelihood of a fit in the user's units, and the criteria that follow from it."""

    log_likelihood: float = np.nan
    bic: float = np.nan
    aic: float = np.nan
    icl: float = np.nan

    @classmethod
    def of(
        cls, log_likelihood: float, log_certainty: float, n_parameters: int, n_rows: float
    ) -> "Scores":
        """`log_certainty` sums the logarithm of each row's largest responsibility."""
        bic = -2 * log_likelihood + n_parameters * float(np.log(n_rows))
        aic = -2 * log_likelihood + 2 * n_parameters
        return cls(log_likelihood, bic, aic, bic - 2 * log_certainty)

    def shifted(self, before: "Scores", after: "Scores") -> "Scores":
        """Move each score by as much as another fit's moved."""
        return Scores(*(np.array(self) + np.subtract(after, before)))


@dataclass(frozen=True)
class Fit:
    candidate: Candidate
    status: Status
    scores: Scores = Scores()  # noqa: RUF009 (a named tuple cannot be changed)
    #: Where the fit ended, in the model's units.
    mixture: Mixture | None = None
    #: The responsibilities of the sample's rows there, from which other models can start.
    partition: Array | None = None

    @property
    def is_regular(self) -> bool:
        return self.status in ("screened", "refined", "polished")

    @property
    def is_comparable(self) -> bool:
        """Whether its likelihood is bounded, being regular or resting only on the blur."""
        return self.mixture is not None

    def has_clusters_of(self, other: "Fit", points: Points) -> bool:
        """Whether two fits assign nearly all of the sample to the same clusters."""
        assert self.partition is not None and other.partition is not None
        first, second = (own == own.max(axis=0) for own in (self.partition, other.partition))
        return points.agreement(first, second) > _SAME_CLUSTERS

    def value(self, criterion: str) -> float:
        return float(getattr(self.scores, criterion))
