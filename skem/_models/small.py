"""LAPACK for one small matrix, where NumPy's checks would cost more than the arithmetic."""

import numpy as np
from scipy.linalg import lapack

from skem._typing import Array


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and eigenvectors as columns."""
    values, vectors, failed = lapack.dsyevd(matrix)
    _check(failed)
    return values, vectors


def left_svd(matrix: Array) -> tuple[Array, Array]:
    """The left singular vectors, and the descending singular values."""
    vectors, values, _, failed = lapack.dgesdd(matrix)
    _check(failed)
    return vectors, values


def cholesky(matrix: Array) -> Array:
    root, failed = lapack.dpotrf(matrix, lower=True)
    _check(failed)
    return root


def solve(matrix: Array, right: Array) -> Array:
    *_, solution, failed = lapack.dgesv(matrix, right)
    _check(failed)
    return solution


def solve_by_root(root: Array, right: Array) -> Array:
    """For the matrix with this lower Cholesky factor."""
    return lapack.dpotrs(root, right, lower=True)[0]


def _check(failed: int) -> None:
    if failed:
        raise np.linalg.LinAlgError("A matrix is singular or not finite.")
