"""Warn when flags or counts may have kept a search from the true clusters."""

import numpy as np

from skem._data.convert import quoted
from skem._estimators.mixture.data import MixtureData
from skem._estimators.mixture_search.fitter import Fitter
from skem._estimators.mixture_search.standings import Standings
from skem._estimators.mixture_search.winner import Winner
from skem._typing import Array
from skem._warnings import CollapsedComponentWarning, warn

# A criterion that is lower by less than this does not show that the winner has missed clusters.
_CLEAR_GAIN = 10.0


def report_discrete_columns(winner: Winner, standings: Standings, fitter: Fitter) -> None:
    if not winner.fit.is_regular:
        return  # The warning about its floors names the columns.
    data = fitter.data(winner.fit.candidate)
    if fitter.blurs:
        _report_excluded_model(winner, standings, fitter)
    elif winner.fit.candidate.n_components > 1 and not isinstance(fitter.reg_covar, str):
        _report_thin_columns(winner, data)


def _report_excluded_model(winner: Winner, standings: Standings, fitter: Fitter) -> None:
    """Recommend a better fit that could not win because it rests on the blur.

    That happens when a flag has only one value in a true cluster.
    """
    chosen, criterion = standings.fits[winner.fit.candidate], standings.criterion
    for best in standings.comparable()[:1]:
        data, gain = fitter.data(best.candidate), chosen.value(criterion) - best.value(criterion)
        if gain < _CLEAR_GAIN or best.has_clusters_of(winner.fit, data.points):
            return
        name, count = best.candidate
        warn(
            f"The winner may miss clusters. {name!r} with {count} components is better by "
            f"{gain:,.0f} in {criterion.upper()}, but it counts as collapsed and cannot win. Its "
            "components lie on single values of some of column(s) "
            f"{_names(data, data.degeneracy.discrete)}, which take few distinct values. To see "
            f"that model, fit GaussianMixtureEM({count}, covariance_type={name!r}), whose maximum "
            "may depend on its start. Or search again without these columns.",
            CollapsedComponentWarning,
        )


def _report_thin_columns(winner: Winner, data: MixtureData) -> None:
    """Without the blur, a fit can win by a variance that is smaller than that of rounding."""
    degeneracy = data.degeneracy
    thin = degeneracy.discrete & (winner.run.mixture.variances() < degeneracy.rounding).any(axis=0)
    if thin.any():
        warn(
            f"Column(s) {_names(data, thin)} take few distinct values, and a component lies "
            "almost wholly on one of them. So the winner may follow these columns and miss the "
            "clusters. Use reg_covar='auto', which allows for such columns.",
            CollapsedComponentWarning,
        )


def _names(data: MixtureData, mask: Array) -> str:
    return quoted(data.labels[j] for j in np.flatnonzero(mask).tolist())
