"""From information matrices to covariances, with NaN for what the data do not determine."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skem._em.model import Information
from skem._em.spectrum import FLAT, Spectrum, decompose
from skem._typing import Array


@dataclass(frozen=True)
class Uncertainty:
    """Some quantities (rows of `vectors`) in terms of independent directions (its columns)."""

    vectors: Array  # each direction has complete-data variance 1
    shares: Array  # the share of each direction's information that is observed; 0 if none is
    rate: float  # the largest eigenvalue of J

    @classmethod
    def of(
        cls, information: Information, spectrum: Spectrum | None = None, slack: float = 0.0
    ) -> "Uncertainty":
        """`slack` is the size of the EM step left: a ridge looks flat only to that order."""
        spectrum = spectrum or decompose(information)
        if spectrum is None:
            vectors, shares = _without_complete(information)
            rate = np.nan if len(shares) else 0.0
        else:
            vectors, shares, rate = spectrum.vectors, 1 - spectrum.rates, spectrum.rates[-1]
        flat = max(10 * FLAT, min(10 * slack, 1e-5))
        return cls(vectors, np.where(shares > flat, shares, 0.0), float(rate))

    def mapped(self, jacobian: Any) -> "Uncertainty":
        """The uncertainty of a function of these quantities, by the delta method."""
        return replace(self, vectors=jacobian @ self.vectors)

    def scaled(self, factors: Array) -> "Uncertainty":
        return replace(self, vectors=factors[:, None] * self.vectors)

    def take(self, rows: Array | slice) -> "Uncertainty":
        return replace(self, vectors=self.vectors[rows])

    def covariance(self) -> Array:
        """Inverting on the other directions alone leaves every determined quantity valid."""
        root = self.vectors * np.sqrt(self._variances)
        return blank(root @ root.T, np.isnan(self.standard_errors()))

    def standard_errors(self) -> Array:
        """NaN for a quantity that leans on a direction with no information."""
        squares = self.vectors**2
        determined = squares @ (self.shares == 0) <= 1e-6 * squares.sum(axis=1)
        return np.where(determined, np.sqrt(squares @ self._variances), np.nan)

    def fraction_missing(self) -> Array:
        if np.isnan(self.rate):
            return np.full(len(self.vectors), np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            fraction = 1 - (self.vectors**2).sum(axis=1) / self.standard_errors() ** 2
        return np.clip(fraction, 0.0, 1.0)

    @property
    def _variances(self) -> Array:
        """Along each direction, with 0 for those that have no information."""
        return 1 / np.where(self.shares > 0, self.shares, np.inf)


def blank(covariance: Array, unknown: Array) -> Array:
    """A copy with NaN in the rows and columns of the `unknown` quantities."""
    return np.where(unknown[:, None] | unknown, np.nan, covariance)


def propagate(jacobian: Array, covariance: Array) -> Array:
    """Standard errors by the delta method: NaN only for a result that leans on a NaN variance."""
    unknown = np.isnan(np.diag(covariance))
    known = jacobian[:, ~unknown]
    variances = np.einsum("ij,ij->i", known @ covariance[np.ix_(~unknown, ~unknown)], known)
    return np.where(jacobian[:, unknown].any(axis=1), np.nan, np.sqrt(np.maximum(variances, 0)))


def _without_complete(information: Information) -> tuple[Array, Array]:
    """Directions and their information from I_Y alone, scaled to unit diagonal."""
    observed = information.observed
    if not np.isfinite(observed).all():
        observed = np.zeros_like(observed)
    diagonal = np.maximum(np.abs(np.diag(observed)), np.abs(np.diag(information.complete)))
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    shares, rotation = np.linalg.eigh(observed / np.outer(scale, scale))
    vectors = rotation / scale[:, None]
    return (vectors if information.basis is None else information.basis @ vectors), shares
