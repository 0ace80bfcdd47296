"""The eigenproblem I_X|Y v = λ I_X v, whose λ are the rates of EM (Louis 1982, section 5)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from skem._em.model import Information, Point
from skem._typing import Array

#: A direction that keeps less than this share of its information is taken to be flat.
FLAT = 1e-10


@dataclass(frozen=True)
class Spectrum:
    """J = vectors @ diag(rates) @ coordinates, where each vector has unit length under I_X."""

    rates: Array  # ascending
    vectors: Array
    coordinates: Array
    use_score: bool = False

    @cached_property
    def gaps(self) -> Array:
        """|1 - λ|, the share of each direction's information that is observed.

        It is 1 where the likelihood is flat, so that rounding is not stretched there.
        """
        gaps = np.abs(1 - self.rates)
        return np.where(gaps > FLAT, gaps, 1.0)

    def loads(self, point: Point) -> Array:
        """The EM step along each vector."""
        if self.use_score:
            return self.vectors.T @ point.score
        return self.coordinates @ point.step

    def still_to_gain(self, point: Point) -> float:
        """Half the squared Newton decrement."""
        return float(self.loads(point) ** 2 @ (1 / self.gaps)) / 2


def decompose(information: Information, use_score: bool = False) -> Spectrum | None:
    """Solve the eigenproblem, or return None where I_X is not positive definite."""
    diagonal = information.complete.diagonal()
    finite = np.isfinite(information.complete).all() and np.isfinite(information.missing).all()
    if not (finite and len(diagonal) and (diagonal > 0).all()):
        return None
    scale = np.sqrt(diagonal)
    root, failed = lapack.dpotrf(information.complete / (scale[:, None] * scale), lower=True)
    if failed or root.diagonal().min() < 1e-7:
        return None
    whitener = lapack.dtrtri(root, lower=True)[0] / scale
    rates, rotation, failed = lapack.dsyevd(whitener @ information.missing @ whitener.T, lower=True)
    if failed:
        return None
    vectors, coordinates = whitener.T @ rotation, rotation.T @ (root.T * scale)
    if information.basis is not None:
        vectors, coordinates = information.basis @ vectors, coordinates @ information.coordinates
    return Spectrum(rates, vectors, coordinates, use_score)
