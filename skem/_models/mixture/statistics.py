"""What one block adds to a mixture's E-step: by a fused fast path, or exactly."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skem._data.patterns import RowBatch
from skem._models.mixture.components import Components
from skem._models.mixture.shares import memberships, normalise, summed_shares
from skem._typing import Array

# Larger than the inner cache: with small tiles, threads queue for Python's lock between operations.
_TILE_CELLS, _MOST_TILE_ROWS = 2**19, 2**15
# A share so small cannot change a sum, however far its row is from the component.
_NEGLIGIBLE = 1e-30


class Statistics(NamedTuple):
    """Sums over rows, weighted by each component's share, about some centres."""

    counts: Array
    first: Array
    second: Array
    objective: float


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
        second.append(view.scatter(mass, deviations) + view.summed_covariance(mass))
    objective = float(densities @ weights)
    return Statistics(shares @ weights, np.array(first), np.array(second), objective)


def coefficients_of(components: Components, tied: bool) -> Array:
    """Tied components share their quadratic term, so it is left out of their scores."""
    size = components.floors.shape[1]
    return components.coefficients[:, : size + 1] if tied else components.coefficients


def tiles(
    components: Components, tied: bool, batch: RowBatch
) -> Iterator[tuple[Array, Array | None]]:
    """For each tile of complete rows: the features (1, x, products unless tied) and weights."""
    (size, n_rows), (count, width) = batch.values.shape, coefficients_of(components, tied).shape
    most_rows = min(max(_TILE_CELLS // (width + 2 * count), 1024), _MOST_TILE_ROWS)
    step = -(-n_rows // -(-n_rows // most_rows))
    features = np.empty((width, step))
    features[0] = 1.0
    for start in range(0, n_rows, step):
        rows = slice(start, start + step)
        tile = features[:, : min(step, n_rows - start)]
        tile[1 : size + 1] = batch.values[:, rows]
        if not tied:
            components.products(tile[1 : size + 1], tile[size + 1 :])
        yield tile, None if batch.weights is None else batch.weights[rows]


def fused_statistics(components: Components, tied: bool, batch: RowBatch) -> Statistics:
    """About the origin. On the features, the densities and the sums are one matrix product each."""
    if batch.n_missing:
        return exact_statistics(components, np.zeros(components.floors.shape), batch)
    sums, objective, size = np.zeros(1), 0.0, len(batch.values)
    coefficients = coefficients_of(components, tied)
    for features, weights in tiles(components, tied, batch):
        if weights is None:
            own, log_density = summed_shares(coefficients, features)
        else:
            shares = coefficients @ features
            log_density = float(normalise(shares) @ weights)
            shares *= weights
            own = shares @ features.T
        sums, objective = sums + own, objective + log_density
    counts, first = sums[:, 0], sums[:, 1 : size + 1]
    if not tied:
        return Statistics(counts, first, components.from_products(sums[:, size + 1 :]), objective)
    scaled = batch.values if batch.weights is None else batch.values * np.sqrt(batch.weights)
    second = np.zeros(components.precisions.shape)
    second[0] = scaled @ scaled.T  # only the sum over components is ever used
    objective -= float((components.precisions[0] * second[0]).sum()) / 2
    return Statistics(counts, first, second, objective)
