"""From categorical columns with missing entries to a partially classified table."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skem._data.labels import encode, mixed_columns

_MAX_CELLS = 1_000_000
_MAX_NONZEROS = 50_000_000


def partial_table(frame: Any) -> tuple[sparse.csr_array, sparse.csr_array, pd.MultiIndex]:
    """State categorical columns with missing entries as a model for `MultinomialEM`.

    Parameters
    ----------
    frame : DataFrame or array-like of shape (n_samples, n_factors)
        Labels, with None, NaN or a blank for a missing one.

    Returns
    -------
    X : sparse array of shape (n_samples, n_categories)
        One count in each row. A category is a combination of labels and holes that occurs.
    compatibility : sparse array of shape (n_categories, n_cells)
        The cells of the full table that each category may be.
    cells : MultiIndex of length n_cells
        Every combination of the labels that occur, with the last column varying fastest.

    Examples
    --------
    >>> import pandas as pd
    >>> from skem import MultinomialEM, partial_table
    >>> frame = pd.DataFrame({"a": list("xxyyx"), "b": ["u", "v", "u", "v", None]})
    >>> X, compatibility, cells = partial_table(frame)
    >>> model = MultinomialEM(compatibility=compatibility).fit(X)
    >>> float(pd.Series(model.cell_probabilities_, cells)["x", "u"].round(3))
    0.3
    """
    labels, columns = mixed_columns(frame)
    codes, levels = zip(*map(encode, columns), strict=True)
    sizes = np.array([len(level) for level in levels])
    if not sizes.all():
        raise ValueError(f"Column {labels[int(sizes.argmin())]!r} has no labels. Drop it.")
    n_cells = math.prod(sizes.tolist())
    categories, row_category = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    if (
        n_cells > _MAX_CELLS
        or np.where(categories < 0, sizes, 1).prod(axis=1).sum() > _MAX_NONZEROS
    ):
        raise ValueError(
            f"The table is too large: it has {n_cells:,} cells, and column "
            f"{labels[int(sizes.argmax())]!r} has {sizes.max():,} labels. Drop any ID or "
            "continuous column, or merge labels."
        )
    owner, cell = np.arange(len(categories)), np.zeros(len(categories), dtype=np.intp)
    for column, size in zip(categories.T, sizes, strict=True):
        # A hole stands for every label of its column.
        repeats = np.where(column[owner] < 0, size, 1)
        offsets = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        owner = np.repeat(owner, repeats)
        cell = np.repeat(cell, repeats) * size + np.maximum(column[owner], 0) + offsets
    n_rows = len(columns[0])
    return (
        sparse.csr_array((np.ones(n_rows), (np.arange(n_rows), row_category.ravel()))),
        sparse.csr_array((np.ones(len(cell)), (owner, cell)), (len(categories), n_cells)),
        pd.MultiIndex.from_product(levels, names=labels),
    )
