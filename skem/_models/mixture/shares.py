"""From weighted log densities (k, n) to each component's share of each row."""

from typing import Any

import numpy as np

from skem._data.patterns import RowBatch
from skem._models.mixture.components import Components
from skem._typing import Array

# Below this, exp is slow and its result is denormal in later products.
_LEAST_LOG_SHARE = -600.0
# Sums of shares are multiplied in eights, so each must be below the largest float's 8th root.
_GROUP = 8
_MOST_LOG_RATIO = 75.0


def normalise(scores: Array) -> Array:
    """Turn the scores into shares in place, and return each row's log density."""
    top = scores.max(axis=0)
    scores -= top
    return top + np.log(_exponentiate(scores, 0))


def normalise_summed(scores: Array) -> float:
    """The same, for the sum of the log densities. Exponentials and logarithms are most of its cost.

    Ratios to the first component save one exponential a row, and products save most logarithms.
    """
    base, skipped = scores[0].copy(), 1
    if scores.max() - base.min() > _MOST_LOG_RATIO:
        base, skipped = scores.max(axis=0), 0
    scores -= base
    totals = _exponentiate(scores, skipped)
    whole = len(totals) // _GROUP * _GROUP
    products = totals[:whole].reshape(_GROUP, -1).prod(axis=0)
    return float(base.sum() + np.log(products).sum() + np.log(totals[whole:].prod()))


def memberships(components: Components, batch: RowBatch) -> tuple[list[Any], Array, Array]:
    """Each component's view of the rows, the shares, and the rows' log densities."""
    views = [components.conditional(k, batch) for k in range(len(components.log_priors))]
    shares = np.array([view.log_density() for view in views]) + components.log_priors[:, None]
    return views, shares, normalise(shares)


def _exponentiate(scores: Array, skipped: int) -> Array:
    """The first `skipped` rows are known to be 0."""
    rest = scores[skipped:]
    np.maximum(rest, _LEAST_LOG_SHARE, out=rest)
    np.exp(rest, out=rest)
    scores[:skipped] = 1.0
    totals = scores.sum(axis=0)
    scores *= 1 / totals
    return totals
