"""Turn the tables people have into float64 matrices, with NaN for a missing value."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_array

from skem._typing import Array


def library_of(value: Any) -> str:
    """The top-level package of a value's class, found without importing that package."""
    return type(value).__module__.partition(".")[0]


def is_lazy(X: Any) -> bool:
    return library_of(X) in {"dask", "dask_expr"}


def refuse_empty(shape: tuple[int, ...]) -> None:
    for count, what in zip(shape, ("sample", "feature"), strict=True):
        if count == 0:
            raise ValueError(f"X has 0 {what}(s) (shape={shape}) while a minimum of 1 is required.")


def column_labels(X: Any) -> list[Hashable] | None:
    """The column labels of a frame, or None for an array."""
    columns = getattr(X, "column_names" if library_of(X) == "pyarrow" else "columns", None)
    if columns is None:
        return None
    labels = columns.tolist() if isinstance(columns, pd.Index) else list(columns)
    repeated = [label for label, count in Counter(labels).items() if count > 1]
    if repeated:
        raise ValueError(
            f"X has duplicate column names: {quoted(repeated)}. Rename or drop the repeats."
        )
    return labels


def are_positions(labels: Any) -> bool:
    """Whether the labels are just 0, 1, 2, ..., which is to have none."""
    return list(labels) == list(range(len(labels)))


def quoted(labels: Iterable[Any], most: int = 8) -> str:
    """Labels as they should appear in a message."""
    shown = [repr(label.item() if isinstance(label, np.generic) else label) for label in labels]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def as_matrix(X: Any, labels: Sequence[Hashable] | None = None) -> Array:
    """X as a float64 matrix. It may be a view of X, so it must never be written to."""
    if labels is None:
        labels = column_labels(X)
    if isinstance(X, pd.DataFrame) and all(_is_plain_number(dtype) for dtype in X.dtypes.tolist()):
        values = X.to_numpy(dtype=np.float64)
    elif column_labels(X) is not None:
        values = _stack(frame_columns(X), labels, len(X))
    else:
        values = _from_array(X, labels)
    _refuse_infinity(values, labels)
    return values


def frame_columns(X: Any) -> list[pd.Series]:
    """The columns of a pandas, polars or Arrow table, as pandas series."""
    if isinstance(X, pd.DataFrame):
        return [column for _, column in X.items()]
    if library_of(X) == "pyarrow":
        return frame_columns(X.to_pandas())
    return [
        pd.Series(column.to_numpy() if column.dtype.is_numeric() else column.to_list())
        for column in X.get_columns()
    ]


def as_weights(sample_weight: Any, n_rows: int) -> Array | None:
    """Frequencies, one for each row."""
    if sample_weight is None:
        return None
    try:
        weights = np.asarray(sample_weight, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"sample_weight must hold numbers: {error}") from None
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, but X has {n_rows} rows. "
            "Give one weight for each row."
        )
    valid = np.isfinite(weights) & (weights >= 0)
    if not valid.all():
        raise ValueError(
            f"sample_weight holds {weights[~valid][0]}. Weights are frequencies, so they must "
            "be finite and not negative."
        )
    return weights


def as_numbers(column: pd.Series, label: Hashable) -> Array:
    """One column as float64, or an error that shows why it cannot be."""
    kind = column.dtype.kind
    if kind == "c":
        raise ValueError(f"Complex data not supported, but column {label!r} holds it.")
    if kind in "biuf":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    present = column.notna().to_numpy()
    entries = column.to_numpy(dtype=object)[present]
    strangers = [entry for entry in entries if not isinstance(entry, Real | Decimal | np.bool_)]
    if strangers:
        raise _not_numeric(strangers, label)
    if isinstance(column.dtype, pd.CategoricalDtype) and len(entries):
        raise ValueError(
            f"Column {label!r} is categorical, with values such as {entries[0]!r}. Drop it if "
            "it holds IDs or labels, or convert it with astype(float) if it is a measurement."
        )
    numbers = np.full(len(column), np.nan)
    numbers[present] = entries.astype(np.float64)
    return numbers


def _is_plain_number(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _from_array(X: Any, labels: Sequence[Hashable] | None) -> Array:
    if isinstance(X, np.ma.MaskedArray):
        X = np.where(X.mask, np.nan, X.data if X.dtype.kind in "biuf" else X.data.astype(object))
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "US":
        X = np.array(X, dtype=object)  # or one piece of text would turn every number into text
    if type(X) is not np.ndarray or X.ndim != 2 or X.dtype.kind == "c":
        X = check_array(X, dtype=None, ensure_all_finite=False, ensure_min_samples=0)
    if X.dtype.kind in "biuf":
        return X.astype(np.float64, copy=False)
    return _stack([pd.Series(column, dtype=object) for column in X.T], labels, len(X))


def _stack(columns: list[pd.Series], labels: Sequence[Hashable] | None, n_rows: int) -> Array:
    values = np.empty((n_rows, len(columns)), order="F")
    for position, column in enumerate(columns):
        values[:, position] = as_numbers(column, labels[position] if labels else position)
    return values


def _not_numeric(strangers: list[Any], label: Hashable) -> Exception:
    # One bad entry makes a CSV reader keep the whole column as text: show that entry.
    sample = next((entry for entry in strangers if not _reads_as_number(entry)), strangers[0])
    if isinstance(sample, dict | list | set | tuple):
        return TypeError(
            f"Column {label!r} holds {sample!r}. Each entry of this argument must be a scalar: "
            "neither a string nor a collection, but a number."
        )
    if isinstance(sample, str | bytes):
        return ValueError(
            f"Column {label!r} holds text, such as {quoted([sample])}. If it is an ID, drop it "
            "or make it the index. If it is a measurement, convert it to numbers: "
            "pandas.read_csv takes na_values='.' for a missing-value code and decimal=','."
        )
    return ValueError(
        f"Column {label!r} holds {type(sample).__name__} values, such as {sample}. "
        "Drop it, make it the index, or convert it to numbers."
    )


def _reads_as_number(entry: Any) -> bool:
    try:
        float(entry)
    except (TypeError, ValueError):
        return False
    return True


def _refuse_infinity(values: Array, labels: Sequence[Hashable] | None) -> None:
    infinite = np.isinf(values)
    if infinite.any():
        row, column = np.argwhere(infinite)[0]
        raise ValueError(
            f"Column {labels[column] if labels else int(column)!r} holds infinity "
            f"({values[row, column]}). Correct the value, or replace it with NaN if it is missing."
        )
