"""Groups of about the same size, padded to one size, so that whole batches work as arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skem._data.blocks import LocalBlocks
from skem._data.columns import zero_holes
from skem._data.patterns import group_patterns
from skem._data.threads import Threads
from skem._models.sparsity import tally
from skem._typing import Array

_BATCH_CELLS = 2**21
_MOST_RECORDS = 8000


class Tallies(NamedTuple):
    """Weighted sums over a batch's records, by pattern of holes. They are all that a pass needs.

    The matrices are sparse if large, and their columns run over the batch's P patterns.
    """

    patterns: Array  # (P,): which they are among all
    by_pattern: Array  # (P,): counts
    by_group: Any  # (m, P)
    by_group_level: Any  # (m q, P)
    by_level_pair: Any  # (q q, P)
    values: Any  # (m + q, P t): sums of y for each group, then for each level
    squares: Array  # (P, t, t): sums of y y'


@dataclass(frozen=True)
class GroupBatch:
    """m groups of n records each, t traits, and the q fixed levels that they touch."""

    groups: Array  # (m,)
    values: Array  # (m, n, t), 0 in the holes
    weights: Array  # (m, n), 0 for padding
    patterns: Array  # (m, n), among this batch's
    levels: Array  # (m, n, factors), among this batch's
    effects: Array  # (q t,): where this batch's effects are among all, by level and then trait
    tallies: Tallies

    @property
    def size(self) -> int:
        return self.values.size * (1 + len(self.effects) // self.values.shape[1])

    @cached_property
    def columns(self) -> Array:
        """The places of the effects, then that of y, which is the last."""
        return np.append(self.effects, -1)

    @cached_property
    def group_weights(self) -> Array:
        return self.weights.sum(axis=1)


def batched(
    residuals: Array, weights: Array, groups: Array, levels: Array, threads: Threads
) -> tuple[LocalBlocks, Array]:
    """The records that hold a value, in batches, and the traits that each pattern observes."""
    observed = ~np.isnan(residuals)
    rows = np.flatnonzero(observed.any(axis=1))
    if len(rows) == 0:
        raise ValueError("X holds no observed value of any trait. Pass records that do.")
    order, edges = group_patterns(observed[rows])
    patterns = np.empty(len(rows), dtype=np.intp)
    patterns[order] = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    batches = _group_batches(
        zero_holes(residuals[rows]), weights[rows], patterns, groups[rows], levels[rows]
    )
    return LocalBlocks(batches, threads), observed[rows[order[edges[:-1]]]]


def _group_batches(
    values: Array, weights: Array, patterns: Array, groups: Array, levels: Array
) -> list[GroupBatch]:
    order = np.lexsort((levels[:, 0], groups))
    present, starts, sizes = np.unique(groups[order], return_index=True, return_counts=True)
    n_traits, n_levels = values.shape[1], int(levels.max()) + 1
    # Padding a small trial to one size costs less than a second batch would.
    small = len(sizes) * sizes.max() * n_traits**2 < 2**16
    classes = np.zeros(len(sizes)) if small else np.ceil(np.log(sizes) / np.log(1.3))
    batches = []
    for size_class in np.unique(classes):
        members = np.flatnonzero(classes == size_class)
        # Groups that share a site go together, so that a batch touches few levels.
        members = members[np.argsort(levels[order[starts[members]], 0], kind="stable")]
        width = int(sizes[members].max())
        most_records = min(_BATCH_CELLS // (n_traits**2 * min(n_levels, 200)), _MOST_RECORDS)
        for part in np.array_split(
            members, min(-(-len(members) * width // max(most_records, 1)), len(members))
        ):
            slots = np.arange(width)
            rows = order[starts[part, None] + np.minimum(slots, sizes[part, None] - 1)]
            real = weights[rows] * (slots < sizes[part, None])
            batches.append(_batch(present[part], values[rows], real, patterns[rows], levels[rows]))
    return batches


def _batch(
    groups: Array, values: Array, weights: Array, patterns: Array, levels: Array
) -> GroupBatch:
    t = values.shape[2]
    (own_patterns, patterns), (own_levels, levels) = _renumbered(patterns), _renumbered(levels)
    tallies = _tallies(values, weights, own_patterns, patterns, levels)
    effects = (own_levels[:, None] * t + np.arange(t)).ravel()
    return GroupBatch(groups, values, weights, patterns, levels, effects, tallies)


def _renumbered(codes: Array) -> tuple[Array, Array]:
    """The codes that occur, and each one's place among them."""
    occurs = np.bincount(codes.ravel()) > 0
    return occurs.nonzero()[0], (occurs.cumsum() - 1)[codes]


def _tallies(values: Array, weights: Array, own: Array, patterns: Array, levels: Array) -> Tallies:
    (m, n, t), q, count = values.shape, int(levels.max()) + 1, len(own)
    # Each array has a row for each record.
    groups, levels = np.arange(m).repeat(n)[:, None], levels.reshape(m * n, -1)
    values, weights = values.reshape(-1, t), weights.reshape(-1, 1)
    patterns, weighted = patterns.reshape(-1, 1), values * weights
    pairs = (levels[:, :, None] * q + levels[:, None]).reshape(m * n, -1)
    owners, cells = np.concatenate([groups, m + levels], axis=1), patterns * t + np.arange(t)
    return Tallies(
        own,
        np.bincount(patterns.ravel(), weights.ravel()),
        tally(groups, patterns, weights, (m, count)),
        tally(groups * q + levels, patterns, weights, (m * q, count)),
        tally(pairs, patterns, weights, (q * q, count)),
        tally(owners[:, :, None], cells[:, None], weighted[:, None], (m + q, count * t)),
        _squares(cells, weighted, values, count),
    )


def _squares(cells: Array, weighted: Array, values: Array, count: int) -> Array:
    t = values.shape[1]
    sums = [np.bincount(cells.ravel(), (weighted * values[:, [j]]).ravel()) for j in range(t)]
    return np.stack(sums, axis=1).reshape(count, t, t)
