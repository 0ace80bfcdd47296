"""Bases for patterned covariance matrices.

Each function returns an array (m, p, p) to pass as ``covariance_structure``. The covariance is a
weighted sum of the m matrices, and the weights are the parameters. With ``block_size=f`` the
columns come in runs of f, one run for each exchangeable unit.
"""

from collections.abc import Callable, Hashable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from skem._typing import Array

__all__ = [
    "banded",
    "circular",
    "complete_symmetry",
    "compound_symmetry",
    "from_labels",
    "toeplitz",
]


def from_labels(matrix: Any) -> Array:
    """The basis in which entries with equal labels are equal.

    Parameters
    ----------
    matrix : array-like of shape (p, p)
        Symmetric labels, such as strings or integers. None or NaN holds an entry at zero; 0 is a
        label like any other.

    Returns
    -------
    basis : ndarray of shape (m, p, p)
        One matrix of zeros and ones for each label, in the order in which the labels first appear
        among p11, p12, p22, p13, ...

    Examples
    --------
    >>> from skem.structures import from_labels
    >>> from_labels([["a", "b"], ["b", "a"]])[1]
    array([[0., 1.],
           [1., 0.]])
    """
    labels = np.array(matrix, dtype=object)
    if labels.ndim != 2 or len(labels) != labels.shape[1]:
        raise ValueError(f"matrix must be a square table of labels, not of shape {labels.shape}.")
    codes = pd.factorize(labels.ravel())[0].reshape(labels.shape)
    if (codes != codes.T).any():
        row, column = np.argwhere(codes != codes.T)[0]
        raise ValueError(
            f"matrix must be symmetric, but has {labels[row, column]!r} at ({row}, {column}) and "
            f"{labels[column, row]!r} at ({column}, {row})."
        )
    order = pd.unique(codes[np.tril_indices(len(codes))])
    order = order[order >= 0]
    if len(order) == 0:
        raise ValueError("matrix holds no label. Label at least its diagonal.")
    return (codes == order[:, None, None]).astype(np.float64)


def compound_symmetry(sizes: int | Sequence[int], block_size: int = 1) -> Array:
    """Variables, or blocks of them, that are exchangeable within groups (Votaw 1948).

    Parameters
    ----------
    sizes : int or sequence of int
        The number of exchangeable units in each group.
    block_size : int, default=1
        The number of variables in a unit. Blocks within a group are symmetric.

    Returns
    -------
    basis : ndarray of shape (m, p, p)
        With p = ``sum(sizes) * block_size``.

    Examples
    --------
    >>> from skem.structures import compound_symmetry
    >>> compound_symmetry([3, 2]).shape  # two variances, two covariances within, one between
    (5, 5, 5)
    """
    counts = [_count("sizes", size) for size in np.atleast_1d(sizes).tolist() or [0]]
    group = np.repeat(np.arange(len(counts)), counts)

    def label(first: int, second: int, a: int, b: int) -> Hashable:
        if group[first] != group[second]:
            return group[first], group[second], a, b
        return group[first], group[first], first == second, min(a, b), max(a, b)

    return _from_rule(len(group), block_size, label)


def complete_symmetry(size: int, block_size: int = 1) -> Array:
    """One variance and one covariance, or one block of each (Wilks 1946).

    Parameters
    ----------
    size : int
        The number of exchangeable units.
    block_size : int, default=1
        The number of variables in a unit.

    Returns
    -------
    basis : ndarray of shape (m, p, p)
        That of `compound_symmetry` with one group.

    Examples
    --------
    >>> from skem.structures import complete_symmetry
    >>> complete_symmetry(3, block_size=2).shape
    (6, 6, 6)
    """
    return compound_symmetry(_count("size", size), block_size)


def circular(size: int, block_size: int = 1) -> Array:
    """Covariances that depend on the distance around a circle (Olkin and Press 1969).

    Parameters
    ----------
    size : int
        The number of units on the circle.
    block_size : int, default=1
        The number of variables in a unit. Each block is symmetric.

    Returns
    -------
    basis : ndarray of shape (m, p, p)
        With p = ``size * block_size``.

    Examples
    --------
    >>> from skem.structures import circular
    >>> circular(4)[1][0]
    array([0., 1., 0., 1.])
    """

    def label(first: int, second: int, a: int, b: int) -> Hashable:
        return min(second - first, size - second + first), min(a, b), max(a, b)

    return _from_rule(_count("size", size), block_size, label)


def toeplitz(size: int) -> Array:
    """Covariances that depend on the lag alone.

    Parameters
    ----------
    size : int
        The number of variables.

    Returns
    -------
    basis : ndarray of shape (size, size, size)
        One matrix for each lag. The first q + 1 of them make a Toeplitz band of width q.

    Examples
    --------
    >>> from skem.structures import toeplitz
    >>> toeplitz(4)[1][1]
    array([1., 0., 1., 0.])
    """
    return _from_rule(_count("size", size), 1, lambda first, second, a, b: second - first)


def banded(size: int, bandwidth: int) -> Array:
    """Free entries near the diagonal, and zeros beyond.

    Parameters
    ----------
    size : int
        The number of variables.
    bandwidth : int
        The largest lag with a free covariance: 0 is diagonal and 1 is tridiagonal.

    Returns
    -------
    basis : ndarray of shape (m, size, size)
        One matrix for each free entry.

    Examples
    --------
    >>> from skem.structures import banded
    >>> banded(3, 1).sum(axis=0)
    array([[1., 1., 0.],
           [1., 1., 1.],
           [0., 1., 1.]])
    """
    _count("bandwidth", bandwidth, least=0)

    def label(first: int, second: int, a: int, b: int) -> Hashable:
        return (first, second) if second - first <= bandwidth else None

    return _from_rule(_count("size", size), 1, label)


def _from_rule(
    n_units: int, block_size: int, label: Callable[[int, int, int, int], Hashable]
) -> Array:
    """`label(first, second, a, b)` labels variable a of one unit with variable b of a later one."""
    size = n_units * _count("block_size", block_size)
    labels = np.empty((size, size), dtype=object)
    for j in range(size):
        for i in range(j + 1):
            (first, a), (second, b) = divmod(i, block_size), divmod(j, block_size)
            labels[i, j] = labels[j, i] = label(first, second, a, b)
    return from_labels(labels)


def _count(name: str, value: Any, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)
