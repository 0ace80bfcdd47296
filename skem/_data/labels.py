"""Columns of labels: groups, factors and categories."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skem._data.convert import column_labels, frame_columns, is_lazy, refuse_empty
from skem._typing import Array


def mixed_columns(X: Any) -> tuple[list[Hashable], list[pd.Series]]:
    """The labels and columns of a table whose columns need not be numbers."""
    if sparse.issparse(X) or is_lazy(X):
        raise TypeError("X must be a dense table in memory here, and neither sparse nor Dask.")
    labels = column_labels(X)
    if labels is not None:
        columns = frame_columns(X)
    else:
        array = X if isinstance(X, np.ndarray) else np.array(X, dtype=object)
        if isinstance(array, np.ma.MaskedArray):
            array = np.where(array.mask, None, array.data.astype(object))  # type: ignore[call-overload]
        if array.ndim != 2:
            raise ValueError(
                f"Expected a 2D table, but X has {array.ndim} dimension(s). Reshape your data."
            )
        labels, columns = list(range(array.shape[1])), [pd.Series(c) for c in np.asarray(array).T]
    refuse_empty((len(columns[0]) if columns else len(X), len(columns)))
    return labels, columns


def encode(column: pd.Series) -> tuple[Array, Array]:
    """Each entry's position among the distinct labels (-1 if missing or blank), and the labels.

    They are sorted, or in a categorical's own order.
    """
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    codes, levels = pd.factorize(column, sort=categorical)
    levels = np.asarray(levels, dtype=None if levels.dtype.kind in "biuf" else object)
    order = np.arange(len(levels))
    if not categorical:
        try:
            order = np.argsort(levels, kind="stable")
        except TypeError:  # numbers beside strings
            order = np.argsort([str(level) for level in levels], kind="stable")
    if levels.dtype == object:
        order = order[[not (isinstance(x, str) and not x.strip()) for x in levels[order]]]
    places = np.full(len(levels) + 1, -1)
    places[order] = np.arange(len(order))
    return places[codes], levels[order]
