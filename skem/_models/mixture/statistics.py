"""What one block adds to a mixture's E-step: by a fused fast path, or exactly."""

from typing import Any, NamedTuple

import numpy as np

from skem._data.patterns import RowBatch
from skem._models.mixture.components import Components
from skem._typing import Array

# Below this, exp is slow and its result is denormal in later products.
_LEAST_LOG_SHARE = -600.0
TILE_CELLS = 2**17
# A share so small cannot change a sum, however far its row is from the component.
_NEGLIGIBLE = 1e-30


class Statistics(NamedTuple):
    """Sums over rows, weighted by each component's share, about some centres."""

    counts: Array
    first: Array
    second: Array
    objective: float


def normalise(scores: Array) -> Array:
    """Turn weighted log densities (k, n) into shares in place, and return the log of their sums."""
    top = scores.max(axis=0)
    scores -= top
    np.maximum(scores, _LEAST_LOG_SHARE, out=scores)
    np.exp(scores, out=scores)
    totals = scores.sum(axis=0)
    scores *= 1 / totals
    top += np.log(totals, out=totals)
    return top


def memberships(components: Components, batch: RowBatch) -> tuple[list[Any], Array, Array]:
    """Each component's view of the rows, the shares (k, n), and the rows' log densities."""
    views = [components.conditional(k, batch) for k in range(len(components.log_priors))]
    shares = np.array([view.log_density() for view in views]) + components.log_priors[:, None]
    return views, shares, normalise(shares)


def exact_statistics(components: Components, centres: Array, batch: RowBatch) -> Statistics:
    views, shares, densities = memberships(components, batch)
    weights, first, second = batch.row_weights, [], []
    shifts = components.mixture.means - centres
    for view, share, shift in zip(views, shares, shifts, strict=True):
        deviations, mass = view.deviations, share * weights
        members = np.flatnonzero(share > _NEGLIGIBLE)
        if batch.n_missing == 0 and 0 < 2 * len(members) < len(share):
            deviations, mass = deviations.take(members, axis=1), mass[members]
        if shift.any():
            deviations = deviations + shift[:, None]
        first.append(deviations @ mass)
        second.append(view.scatter(mass, deviations))
    return Statistics(shares @ weights, np.array(first), np.array(second), densities @ weights)


def fused_statistics(components: Components, tied: bool, batch: RowBatch) -> Statistics:
    """About the origin. On the features (1, x, products), each step is one matrix product.

    Tied components share their quadratic term, so they need only (1, x) and one total scatter.
    """
    if batch.n_missing:
        return exact_statistics(components, np.zeros(components.floors.shape), batch)
    size, n_rows = batch.values.shape
    coefficients = components.coefficients[:, : size + 1] if tied else components.coefficients
    count, width = coefficients.shape
    step = min(max(TILE_CELLS // (width + count), 256), n_rows)
    sums, objective = np.zeros((count, width)), 0.0
    features = np.empty((width, step))
    features[0] = 1.0
    for start in range(0, n_rows, step):
        values = batch.values[:, start : start + step]
        tile = features[:, : values.shape[1]]
        tile[1 : size + 1] = values
        if not tied:
            components.products(tile[1 : size + 1], tile[size + 1 :])
        shares = coefficients @ tile
        densities = normalise(shares)
        if batch.weights is not None:
            shares *= batch.weights[start : start + step]
            densities *= batch.weights[start : start + step]
        sums += shares @ tile.T
        objective += densities.sum()
    counts, first = sums[:, 0], sums[:, 1 : size + 1]
    if not tied:
        return Statistics(counts, first, components.from_products(sums[:, size + 1 :]), objective)
    scaled = batch.values if batch.weights is None else batch.values * np.sqrt(batch.weights)
    second = np.zeros(components.precisions.shape)
    second[0] = scaled @ scaled.T  # only the sum over components is ever used
    return Statistics(
        counts, first, second, objective - (components.precisions[0] * second[0]).sum() / 2
    )
