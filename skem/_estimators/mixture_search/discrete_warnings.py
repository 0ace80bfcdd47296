"""Warn when flags or counts have kept the best models out of a search.

A collapsed fit never wins. But if a flag has one value within each true cluster, then the fits that
find those clusters are the ones that collapse, and the winner is only the best of the rest.
"""

from collections.abc import Collection

import numpy as np

from skem._data.convert import quoted
from skem._estimators.mixture.data import MixtureData
from skem._estimators.mixture_search.fits import Fit
from skem._warnings import CollapsedComponentWarning, warn

# These families pool each column's variance, so a column collapses only if it does so in every
# component at once.
_POOLED = ("EEI", "EEE")
# These have one variance for all columns, so a single column cannot make them collapse.
_SPHERICAL = ("EII", "VII")


def report_excluded_models(fits: Collection[Fit], winner: Fit, data: MixtureData) -> None:
    discrete = np.flatnonzero(data.degeneracy.discrete)
    if not (winner.is_regular and discrete.size):
        return
    # If the fits with one more component lost fairly, a collapse of larger ones hides nothing.
    counts = [k for k in range(2, winner.candidate.n_components + 2) if _is_excluded(fits, k)]
    if counts:
        warn(
            f"Column(s) {quoted(data.labels[j] for j in discrete.tolist())} take few distinct "
            f"values, as flags and counts do, and fits with {quoted(counts)} components collapsed. "
            "A collapsed fit cannot win, so the winner may miss clusters that follow these "
            "columns. Search again without them, or fit GaussianMixtureEM, which gives them a "
            "floor.",
            CollapsedComponentWarning,
        )


def _is_excluded(fits: Collection[Fit], count: int) -> bool:
    """Return whether even the most stable families collapsed with this number of components."""
    rivals = [
        fit
        for fit in fits
        if fit.candidate.n_components == count and fit.candidate.code not in _SPHERICAL
    ]
    stable = [fit for fit in rivals if fit.candidate.code in _POOLED] or rivals
    return bool(stable) and all(fit.status == "collapsed" for fit in stable)
