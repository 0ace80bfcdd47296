"""Many small positive definite matrices at once, with the batch axis last.

A packed stack (entries, n) holds their distinct entries. A loop over the order of the matrices, of
operations on the whole batch, beats one LAPACK call for each matrix.
"""

import numpy as np

from skem._models.symmetric import entries, factorise, n_entries, positions
from skem._typing import Array

# For fewer matrices than this, LAPACK is quicker than the loop.
_FEW = 24


def pack(stack: Array) -> Array:
    return stack[entries(len(stack))]


def unpack(packed: Array) -> Array:
    return packed.take(positions(_order(packed)), axis=0)


def inverse_roots(packed: Array) -> Array:
    """(m, m, n): L⁻¹, where L L' is each matrix."""
    size, count = _order(packed), packed.shape[1]
    if size > 24 or (size > 1 and count < _FEW):
        matrices = unpack(packed).transpose(2, 0, 1)
        roots = factorise(matrices)[1] if size > 24 else np.linalg.inv(np.linalg.cholesky(matrices))
        return np.ascontiguousarray(roots.transpose(1, 2, 0))
    inverse = np.zeros((size, size, count))
    if size:
        inverse[0, 0] = 1 / np.sqrt(packed[0])
    for j in range(1, size):
        corner, start = inverse[:j, :j], n_entries(j)
        row = np.einsum("abn,bn->an", corner, packed[start : start + j])
        pivot = packed[start + j] - np.einsum("an,an->n", row, row)
        np.divide(1.0, np.sqrt(pivot, out=pivot), out=inverse[j, j])
        row *= -inverse[j, j]
        np.einsum("an,abn->bn", row, corner, out=inverse[j, :j])
    return inverse


def whiten(matrices: Array) -> tuple[Array, Array]:
    """L⁻¹ and the log determinant of each of the matrices (n, m, m), with the batch axis first."""
    if len(matrices) >= _FEW:
        roots = inverse_roots(pack(matrices.transpose(1, 2, 0)))
        return np.ascontiguousarray(roots.transpose(2, 0, 1)), log_dets(roots)
    roots = np.linalg.cholesky(matrices)
    return np.linalg.inv(roots), 2 * np.log(roots.diagonal(0, 1, 2)).sum(axis=1)


def log_dets(roots: Array) -> Array:
    """Of the matrices that have these inverse roots."""
    diagonals = roots.diagonal().T
    if len(roots) <= 8:  # so short a product cannot overflow, and it saves most logarithms
        return -2 * np.log(diagonals.prod(axis=0))
    return -2 * np.log(diagonals).sum(axis=0)


def inverses(roots: Array) -> Array:
    """The packed inverses of the matrices that have these inverse roots."""
    size, _, count = roots.shape
    if count < 100:
        return pack(np.einsum("kan,kbn->abn", roots, roots))
    packed = np.empty((n_entries(size), count))
    for j in range(size):  # skips the zeros of the triangle
        row = packed[n_entries(j) : n_entries(j + 1)]
        np.einsum("kn,kbn->bn", roots[j:, j], roots[j:, : j + 1], out=row)
    return packed


def solve(roots: Array, vectors: Array) -> Array:
    """The inverse of each matrix times its vector (m, n)."""
    return np.einsum("kan,kn->an", roots, np.einsum("kbn,bn->kn", roots, vectors))


def _order(packed: Array) -> int:
    return int((2 * len(packed)) ** 0.5)
