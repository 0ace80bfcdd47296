"""Collections of blocks, and the one operation a model needs from them: map and sum."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol

import numpy as np

from skem._data.threads import Threads
from skem._typing import Array

# Below this many numbers in all, starting threads costs more than it saves.
_THREAD_THRESHOLD = 250_000
# Threads also need this share of it in an average block, or they queue for Python's lock.
_BLOCK_SHARE = 1 / 6


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows as the user gave them: values (n, p) and weights (n,) or None."""

    values: Array
    weights: Array | None

    @property
    def size(self) -> int:
        return self.values.size

    @property
    def row_weights(self) -> Array:
        return np.ones(len(self.values)) if self.weights is None else self.weights

    def take(self, rows: Array | slice) -> "Chunk":
        return Chunk(self.values[rows], None if self.weights is None else self.weights[rows])


class Blocks(Protocol):
    """Blocks that live in memory or on Dask workers. Each has a `size`, its count of numbers."""

    def sum(self, function: Callable[[Any], Any]) -> Any:
        """Apply a function to each block and `add` the results."""

    def split(self, function: Callable[[Any], list[Any]]) -> "Blocks":
        """Turn each block into new ones, once, and keep those."""


def add(first: Any, second: Any) -> Any:
    """Add two results: tuples item by item, lists end to end, and None as nothing."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, tuple):
        items = map(add, first, second)
        return type(first)(*items) if hasattr(first, "_fields") else tuple(items)
    return first + second


def add_all(results: Iterable[Any]) -> Any:
    return reduce(add, results, None)


class LocalBlocks:
    """Blocks in this process."""

    def __init__(self, blocks: list[Any], threads: Threads | None = None) -> None:
        self._blocks = blocks
        self._threads = threads
        least = _THREAD_THRESHOLD * max(len(blocks) * _BLOCK_SHARE, 1)
        self._large = len(blocks) > 1 and sum(block.size for block in blocks) > least

    def map(self, function: Callable[[Any], Any]) -> Iterator[Any]:
        if self._threads is not None and self._large:
            return self._threads.map(function, self._blocks)
        return map(function, self._blocks)

    def sum(self, function: Callable[[Any], Any]) -> Any:
        return add_all(self.map(function))

    def split(self, function: Callable[[Any], list[Any]]) -> "LocalBlocks":
        return LocalBlocks([new for news in self.map(function) for new in news], self._threads)
