"""Find out from the data why a covariance is heading for singularity."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.linalg

from skem._data.blocks import Blocks, Chunk
from skem._data.columns import Units
from skem._typing import Array

_MOST_SETS = 200
_EXACT = 1e-10


@dataclass(frozen=True)
class Causes:
    """Sets of columns, by what is wrong with them."""

    constant: frozenset[int] = field(default_factory=frozenset)
    dependent: frozenset[int] = field(default_factory=frozenset)
    sparse: frozenset[int] = field(default_factory=frozenset)  # too few rows observe them all

    def __bool__(self) -> bool:
        return bool(self.constant or self.dependent or self.sparse)

    def __or__(self, other: "Causes") -> "Causes":
        return Causes(
            self.constant | other.constant,
            self.dependent | other.dependent,
            self.sparse | other.sparse,
        )

    def ridge(self, weight: float) -> float:
        """Just enough for floating point if the relation is real, and a row if it is chance."""
        return max(1e-8 * weight, 1.0 if self.sparse else 0.0)


def diagnose(
    chunks: Blocks, units: Units, correlation: Array, floor: float, certain: bool = False
) -> Causes:
    """Examine the directions whose variance is near `floor`, on the rows that observe them.

    With `certain`, the matrix is singular to working precision, so a near relation counts too.
    """
    relations = _relations(correlation, floor)
    causes = Causes()
    if not relations:
        return causes
    for columns, moments in zip(
        relations, chunks.sum(partial(_joint_moments, units, relations)), strict=True
    ):
        weight, named = moments[-1, -1], frozenset(columns.tolist())
        if len(columns) > 1 and weight <= len(columns):
            causes |= Causes(sparse=named)
        elif certain or _least_variance(moments) < _EXACT:
            causes |= Causes(dependent=named) if len(columns) > 1 else Causes(constant=named)
    return causes


def _relations(correlation: Array, floor: float) -> list[Array]:
    """The columns of each minimal near-dependence."""
    values, vectors = np.linalg.eigh(correlation)
    null = vectors[:, values < 2 * floor].T
    if len(null) == 0:
        return []
    pivots = scipy.linalg.qr(null, pivoting=True, mode="r")[1][: len(null)]
    reduced = np.abs(np.linalg.solve(null[:, pivots], null))
    return [np.flatnonzero(row > np.sqrt(floor)) for row in reduced[:_MOST_SETS]]


def _joint_moments(units: Units, relations: list[Array], chunk: Chunk) -> tuple[Array, ...]:
    moments = []
    for columns in relations:
        values = (chunk.values[:, columns] - units.centre[columns]) / units.scale[columns]
        whole = ~np.isnan(values).any(axis=1)
        rows = np.column_stack([values[whole], np.ones(whole.sum())])
        weights = 1.0 if chunk.weights is None else chunk.weights[whole]
        moments.append((rows.T * weights) @ rows)
    return tuple(moments)


def _least_variance(moments: Array) -> float:
    moments = moments / moments[-1, -1]
    mean = moments[-1, :-1]
    return float(np.linalg.eigvalsh(moments[:-1, :-1] - np.outer(mean, mean))[0])
