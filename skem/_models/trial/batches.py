"""Groups of about the same size, padded to one size, so that whole batches work as arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skem._data.blocks import LocalBlocks
from skem._data.patterns import group_patterns
from skem._data.threads import Threads
from skem._models.sparsity import quickest
from skem._typing import Array

_BATCH_CELLS = 2**21
_MOST_RECORDS = 8000


@dataclass(frozen=True)
class GroupBatch:
    """m groups of n records each, t traits, and the q fixed levels that they touch."""

    groups: Array  # (m,)
    values: Array  # (m, n, t), 0 in the holes
    weights: Array  # (m, n), 0 for padding
    patterns: Array  # (m, n)
    levels: Array  # (m, n, factors), among this batch's
    effects: Array  # (q t,): where this batch's effects are among all, by level and then trait
    by_group_level: Any  # (m q, m n): weighted sums over records, sparse if large
    by_level_pair: Any  # (q q, m n)

    @property
    def size(self) -> int:
        return self.values.size * (1 + len(self.effects) // self.values.shape[1])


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
        np.nan_to_num(residuals[rows]), weights[rows], patterns, groups[rows], levels[rows]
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
    m, n, t = values.shape
    used, local = np.unique(levels, return_inverse=True)
    local, q = local.reshape(levels.shape), len(used)

    def summing(rows: Array, n_rows: int) -> Any:
        each = rows.size // (m * n)
        places = rows.ravel(), np.repeat(np.arange(m * n), each)
        return quickest(
            sparse.coo_array((np.repeat(weights.ravel(), each), places), (n_rows, m * n)).tocsr()
        )

    return GroupBatch(
        groups,
        values,
        weights,
        patterns,
        local,
        (used[:, None] * t + np.arange(t)).ravel(),
        summing(np.arange(m)[:, None, None] * q + local, m * q),
        summing(local[..., :, None] * q + local[..., None, :], q * q),
    )
