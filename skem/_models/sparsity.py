"""Matrices that may be sparse or dense, whichever is quicker."""

from typing import Any

from scipy import sparse

from skem._typing import Array


def quickest(matrix: Any) -> Any:
    """For a small matrix, the overhead of a sparse product is most of its cost."""
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= 60_000 else matrix


def dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
