"""Recognise the columns with which an imputer marks the values it filled."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from skem._data.blocks import Chunk
from skem._data.convert import quoted
from skem._data.table import Table
from skem._data.threads import Threads
from skem._models.selection.candidates import Layout

PREFIX = "missingindicator_"


def find_layout(table: Table, setting: Any, n_traits: int | None, threads: Threads) -> Layout:
    """`n_traits` is what the weights or G fix it at, if they do."""
    labels, everything = table.labels, np.arange(len(table.labels))
    named = [j for j, label in enumerate(labels) if isinstance(label, str) and PREFIX in label]
    automatic, half = isinstance(setting, str), len(labels) // 2
    if named and setting:
        return _by_name(labels, named)
    if automatic:
        setting = n_traits == len(labels) / 2 and not table.chunks(None, threads).sum(
            partial(_count_other_values, half)
        )
    if not setting:
        return Layout(everything, everything[:0], everything[:0])
    if len(labels) % 2:
        raise ValueError(
            "missing_indicators=True needs one indicator for each trait, after the traits, but X "
            f"has {len(labels)} columns. Use RegressionImputer(add_indicator='all')."
        )
    return Layout(everything[:half], everything[half:], everything[:half])


def _by_name(labels: list[Hashable], indicators: list[int]) -> Layout:
    traits = [j for j in range(len(labels)) if j not in indicators]
    names = [labels[j] for j in traits]
    marked = [str(labels[j]).replace(PREFIX, "", 1) for j in indicators]
    orphans = [name for name in marked if name not in names]
    if orphans:
        raise ValueError(
            f"X has an indicator for {quoted(orphans)}, but no such trait. If the imputer dropped "
            "a column with no values, drop it before the imputer."
        )
    return Layout(np.array(traits), np.array(indicators), np.array(list(map(names.index, marked))))


def _count_other_values(first: int, chunk: Chunk) -> int:
    flags = chunk.values[:, first:]
    return int(((flags != 0) & (flags != 1)).sum())
