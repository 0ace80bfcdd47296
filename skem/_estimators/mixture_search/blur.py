"""Keep flags and small counts from deciding which model wins.

A component whose rows nearly all have one value of a flag has a tiny variance there. That buys more
likelihood than any real cluster does, even if the fit stops short of a collapse. So the search
*blurs* the discrete columns: every component of every model gets the same floor in them. Models are
compared with the floor's penalty, which is like adding noise of that variance to the columns.
"""

from dataclasses import replace

import numpy as np

from skem._estimators.mixture.data import MixtureData
from skem._models.mixture.model import MixtureModel
from skem._typing import Array

# The blur is this many times the variance of rounding, so δ² / 6 for steps of δ. With less, it pays
# to split a cluster by three dummy columns that have nothing to do with the other columns.
_ROUNDINGS = 2
# A larger count or a rating can mislead a search too, if there are components enough to give one
# to each common value. Those values must hold this share of the rows, and their step must be at
# least this many standard deviations.
_COMMON_SHARE, _LEAST_STEP = 0.8, 0.1


def with_coarse_columns(data: MixtureData, n_components: int) -> MixtureData:
    """Count a column as discrete if this many components could cover it value by value."""
    degeneracy, points = data.degeneracy, data.points
    discrete = degeneracy.discrete.copy()
    for j in np.flatnonzero(~discrete & (degeneracy.steps >= _LEAST_STEP * points.spread)):
        shares = _shares_of_values(data.sample.values[:, j], points.weights)
        discrete[j] = np.sort(shares)[-n_components:].sum() >= _COMMON_SHARE
    return replace(data, degeneracy=replace(degeneracy, discrete=discrete))


def _shares_of_values(column: Array, weights: Array) -> Array:
    observed = ~np.isnan(column)
    totals = np.bincount(np.unique(column[observed], return_inverse=True)[1], weights[observed])
    return totals / totals.sum()


def blurred(model: MixtureModel, data: MixtureData) -> MixtureModel:
    """Return the model with the floors of the blur."""
    blur = np.where(data.degeneracy.discrete, _ROUNDINGS * data.degeneracy.rounding, 0.0)
    return replace(model, floors=np.maximum(model.floors, blur))
