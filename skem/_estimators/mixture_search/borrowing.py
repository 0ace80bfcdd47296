"""Make new starts for one model from the partitions that other fits have found."""

import numpy as np

from skem._estimators.mixture_search.fits import Fit
from skem._estimators.mixture_search.standings import Standings
from skem._models.mixture.partitions import Points, without
from skem._typing import Array

# A model borrows partitions from this many fits with the same number of components.
_LENDERS = 3
# It also splits, or removes, this many components of a fit that has one fewer, or one more.
_MOST_SPLITS, _MOST_REMOVALS = 4, 2
# This many of those are also split into a core and a rim, which suits clusters with heavy tails.
_MOST_PEELS = 2


def borrowed_partitions(fit: Fit, standings: Standings, points: Points) -> list[Array]:
    """Collect starts from the best fits with as many components, one fewer, or one more."""
    count = fit.candidate.n_components
    if count == 1:
        return []
    partitions = standings.partitions(count, skip=fit.candidate)[:_LENDERS]
    for fewer in standings.partitions(count - 1)[:1]:
        partitions += _splits(fewer, points)
    for more in standings.partitions(count + 1)[:1]:
        partitions += _removals(more, points)
    return partitions


def moved_partitions(fit: Fit, standings: Standings, points: Points) -> list[Array]:
    """Remove a light component of a fit, and split a heavy one in its place."""
    if fit.partition is None or len(fit.partition) == 1:
        return []
    partitions = standings.partitions(len(fit.partition), skip=fit.candidate)[:_LENDERS]
    for fewer in _removals(fit.partition, points):
        partitions += _splits(fewer, points)
    return partitions


def _splits(partition: Array, points: Points) -> list[Array]:
    heaviest = points.heaviest(partition)[:_MOST_SPLITS]
    peeled = [points.peel(partition, k) for k in heaviest[:_MOST_PEELS]]
    return peeled + [points.split(partition, k, points.standardised) for k in heaviest]


def _removals(partition: Array, points: Points) -> list[Array]:
    lightest = np.argsort(partition @ points.weights, kind="stable")[:_MOST_REMOVALS]
    return [without(partition, k) for k in lightest]
