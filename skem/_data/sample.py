"""A small sample of distinct rows that depends on neither their order nor their partitioning.

It keeps the rows with the smallest hashes, so repeating a row is the same as weighting it.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from skem._data.blocks import Blocks, Chunk
from skem._data.columns import ColumnSummary, Units
from skem._typing import Array

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
# A column's extreme this many standard deviations out is always sampled: it may need a component.
_WILD = 6.0
_WILD_HASHES = np.uint64(2**24)


@dataclass(frozen=True)
class _Sample:
    hashes: Array
    values: Array
    weights: Array
    size: int

    @classmethod
    def of(cls, hashes: Array, values: Array, weights: Array, size: int) -> "_Sample":
        distinct, first, inverse = np.unique(hashes, return_index=True, return_inverse=True)
        return cls(
            distinct[:size], values[first[:size]], np.bincount(inverse, weights)[:size], size
        )

    def __add__(self, other: "_Sample") -> "_Sample":
        return _Sample.of(
            np.concatenate([self.hashes, other.hashes]),
            np.concatenate([self.values, other.values]),
            np.concatenate([self.weights, other.weights]),
            self.size,
        )


def sample_rows(chunks: Blocks, columns: ColumnSummary, total_weight: float, size: int) -> Chunk:
    """About `size` distinct informative rows, sorted, with weights that stand for all the rows."""
    wild = [
        (j, extreme)
        for extremes in (columns.low, columns.high)
        for j, extreme in enumerate(extremes)
        if abs(extreme - columns.mean[j]) > _WILD * columns.spread[j]
    ]
    sample = chunks.sum(partial(_sample_chunk, size + 1, wild[: size // 4]))
    kept = ~np.isnan(sample.values).all(axis=1)
    values, weights, ordinary = sample.values[kept], sample.weights[kept], sample.hashes[kept]
    ordinary = ordinary >= _WILD_HASHES
    if len(sample.values) > size:
        weights[ordinary] *= (total_weight - weights[~ordinary].sum()) / weights[ordinary].sum()
    order = np.lexsort(values.T[::-1])
    return Chunk(values[order], weights[order])


def robust_units(sample: Chunk, columns: ColumnSummary) -> Units:
    """A centre and scale that an outlier cannot drag away from the bulk of the rows."""
    ordered, counts = np.sort(sample.values, axis=0), (~np.isnan(sample.values)).sum(axis=0)
    trimmed = np.minimum(counts // 20 + 1, np.maximum(counts - 2, 0) // 2)
    places = np.maximum([trimmed, counts // 2, counts - 1 - trimmed], 0)
    low, middle, high = np.take_along_axis(ordered, places, axis=0)
    usable = (high - low > 1e-30 * columns.spread) & ~columns.constant
    return Units(
        np.where(counts > 0, middle, columns.mean),
        np.where(usable, (high - low) / 3, columns.spread),
    )


def _sample_chunk(size: int, wild: list[tuple[int, float]], chunk: Chunk) -> _Sample:
    hashes = np.concatenate(
        [_hashes(chunk.values[i : i + 2**13]) for i in range(0, len(chunk.values), 2**13)]
    )
    for j, extreme in wild:
        hashes[chunk.values[:, j] == extreme] %= _WILD_HASHES
    ordered = np.sort(hashes)
    distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    rows = np.flatnonzero(hashes <= distinct[:size][-1])
    return _Sample.of(hashes[rows], chunk.values[rows], chunk.row_weights[rows], size)


def _hashes(values: Array) -> Array:
    # Adding 0 turns -0 into 0, and fmin gives every NaN one pattern of bits.
    columns = np.fmin(np.add(values.T, 0.0, order="C"), np.inf).view(np.uint64)
    hashes = np.full(len(values), _MULTIPLIER)
    for bits in [*columns, _MULTIPLIER]:
        hashes ^= bits
        hashes ^= hashes >> np.uint64(32)
        hashes *= _MULTIPLIER
    return hashes
