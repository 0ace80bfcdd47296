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
    return top + np.log(_exponentiate(scores))


def summed_shares(coefficients: Array, features: Array) -> tuple[Array, float]:
    """The sums of the features by each component's share, and the sum of the log densities.

    Exponentials are most of the cost. Ratios to the first component save one of them a row.
    """
    differences = coefficients[1:] - coefficients[0]
    # A glance at a few rows spares well-separated components a wasted product.
    if (differences @ features[:, :64]).max(initial=0.0) < _MOST_LOG_RATIO / 2:
        shares = np.empty((len(coefficients), features.shape[1]))
        ratios = np.matmul(differences, features, out=shares[1:])
        if ratios.max(initial=0.0) < _MOST_LOG_RATIO:
            totals = _exp(ratios).sum(axis=0)
            totals += 1.0
            ratios *= np.divide(1.0, totals, out=shares[0])
            sums = shares @ features.T
            return sums, float(coefficients[0] @ sums.sum(axis=0)) + _summed_logs(totals)
    shares = coefficients @ features
    top = shares.max(axis=0)
    shares -= top
    log_density = float(top.sum()) + _summed_logs(_exponentiate(shares))
    return shares @ features.T, log_density


def memberships(components: Components, batch: RowBatch) -> tuple[list[Any], Array, Array]:
    """Each component's view of the rows, the shares, and the rows' log densities."""
    views = [components.conditional(k, batch) for k in range(len(components.log_priors))]
    shares = np.array([view.log_density() for view in views]) + components.log_priors[:, None]
    return views, shares, normalise(shares)


def _exponentiate(scores: Array) -> Array:
    """From scores of at most 0 to shares, in place. Returns what they were divided by."""
    totals = _exp(scores).sum(axis=0)
    scores *= 1 / totals
    return totals


def _exp(scores: Array) -> Array:
    return np.exp(np.maximum(scores, _LEAST_LOG_SHARE, out=scores), out=scores)


def _summed_logs(totals: Array) -> float:
    """Products save most of the logarithms."""
    whole = len(totals) // _GROUP * _GROUP
    products = totals[:whole].reshape(_GROUP, -1).prod(axis=0)
    return float(np.log(products).sum() + np.log(totals[whole:].prod()))
