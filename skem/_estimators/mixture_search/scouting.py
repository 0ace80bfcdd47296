"""Decide whether a table suits scouts, which are EM runs that share their arrays to save time.

`_models/mixture/scouts` makes them. Without scouts, a search tries its starts one at a time.
"""

import numpy as np

from skem._estimators.mixture.data import MixtureData
from skem._models.mixture.diagnosis import weight_of_a_row
from skem._models.mixture.partitions import Points
from skem._models.mixture.scouts.runs import Scouts
from skem._typing import Array

# With more columns than this, or more products of two values in the sample, an ordinary pass spends
# its time on arithmetic, and scouts would save nothing.
_MOST_COLUMNS, _MOST_PRODUCTS = 15, 2**17
# Scouts take moments about the centre of the table. So they cannot resolve a gap that is below this
# share of the values' distance from there.
_FINEST_DETAIL = 1e-6
# Chance alone puts a few values that close together. A larger share than this may be a cluster.
_MOST_CROWDED = 0.02
# Scouts do not standardise the columns, so no spread may be a smaller share of another than this.
_LEAST_SPREAD = 1e-12


def scouts_for(data: MixtureData, floors: Array) -> Scouts | None:
    """Return scouts, unless the sample is large, incomplete, or beyond their precision."""
    points = data.points
    size, n_points = points.values.shape
    if size > _MOST_COLUMNS or (size + 1) ** 2 * n_points > _MOST_PRODUCTS:
        return None
    if np.isnan(data.sample.values).any() or not _is_well_scaled(points, floors):
        return None
    limits = data.degeneracy.one_value_limits(data.template, points.spread)
    return Scouts(points, floors, np.where(floors > 0, 0.0, limits), weight_of_a_row(data.template))


def _is_well_scaled(points: Points, floors: Array) -> bool:
    if (points.spread * points.raw_factors).min() < _LEAST_SPREAD:
        return False
    return not any(map(_has_fine_detail, points.values, points.spread, floors))


def _has_fine_detail(column: Array, spread: float, floor: float) -> bool:
    """Whether a column has a very tight cluster, a very distant value, or a very low floor."""
    values = np.unique(column)
    gaps, finest = np.diff(values), _FINEST_DETAIL * (np.abs(values) + spread)
    if 0 < np.sqrt(floor) < finest.max():
        return True
    if len(gaps) == 0:
        return False
    return bool((gaps < finest[1:]).mean() > _MOST_CROWDED or np.median(gaps) < finest.max())
