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

# The blur is this many times the variance of rounding, so δ² / 6 for steps of δ. With less, it pays
# to split a cluster by three dummy columns that have nothing to do with the other columns.
_ROUNDINGS = 2


def blurred(model: MixtureModel, data: MixtureData) -> MixtureModel:
    """Return the model with the floors of the blur."""
    blur = np.where(data.degeneracy.discrete, _ROUNDINGS * data.degeneracy.rounding, 0.0)
    return replace(model, floors=np.maximum(model.floors, blur))
