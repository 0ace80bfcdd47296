"""Run the leader of a search to its maximum, and decide which fit is returned."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skem._em.settings import Settings
from skem._estimators.context import FitContext, Reporter
from skem._estimators.mixture.fit import best_start
from skem._estimators.mixture.options import MixtureOptions
from skem._estimators.mixture_search.fits import Candidate, Fit
from skem._estimators.mixture_search.fitter import Fitter
from skem._estimators.mixture_search.standings import Standings
from skem._models.mixture.floors import Run, run_once


class Winner(NamedTuple):
    #: Its scores are those that the fitted estimator gives, without any penalty.
    fit: Fit
    run: Run


def choose_winner(
    standings: Standings, fitter: Fitter, context: FitContext, stopped: bool
) -> Winner:
    """After a callback has `stopped` the search, the leader is taken as it is."""
    settings = replace(context.loop, warm=True)
    if stopped:
        settings = replace(settings, max_iter=0)
    runs: dict[Candidate, Run] = {}
    # A leader may lose its lead by collapsing. The next one is then polished too.
    while ranking := standings.ranking() or standings.comparable():
        leader = ranking[0]
        candidate = leader.candidate
        if candidate in runs:
            winner = Winner(leader, runs[candidate])
            return _without_blur(winner, fitter, settings) if fitter.blurs else winner
        assert leader.mixture is not None
        runs[candidate] = run_once(fitter.model(candidate), leader.mixture, settings)
        status = leader.status if stopped else "polished"
        standings.update([fitter.record(candidate, runs[candidate], status)])
    return _best_with_floors(standings, replace(fitter, blurs=False), context, stopped)


def _without_blur(winner: Winner, fitter: Fitter, settings: Settings) -> Winner:
    """Go on to the regular maximum beside the blurred one, if there is one with its clusters."""
    (blurred, blurred_run), plain = winner, replace(fitter, blurs=False)
    candidate = blurred.candidate
    if blurred.is_regular:
        run = run_once(plain.model(candidate), blurred_run.mixture, settings)
        fit = plain.record(candidate, run, blurred.status)
        if fit.is_regular and fit.has_clusters_of(blurred, fitter.data(candidate).points):
            return Winner(fit, run)
    assert blurred.partition is not None
    scores = plain.scores(candidate, blurred_run, blurred.partition)
    return Winner(replace(blurred, scores=scores), blurred_run)


def _best_with_floors(
    standings: Standings, fitter: Fitter, context: FitContext, stopped: bool
) -> Winner:
    """Every fit collapsed, so fit each as `GaussianMixtureEM` would, with floors."""
    quiet, best = replace(context, reporter=Reporter(context.reporter.name)), None
    for candidate in list(standings.fits)[: 1 if stopped else None]:
        name, count = candidate
        options = MixtureOptions(
            count, name, fitter.reg_covar, fitter.n_init, random_state=fitter.seed
        )
        data = fitter.data(candidate)
        run = best_start(options, data, {}, quiet)
        fit = fitter.record(candidate, run, "polished")
        if not (fit.is_regular or run.failed):
            scores = fitter.scores(candidate, run, data.sample.responsibilities(run))
            fit = replace(fit, scores=scores)
        standings.update([fit])
        # A component that collapsed onto a floor gains more likelihood than any real cluster
        # could. So the fit with the fewest such components wins, and the criterion breaks ties.
        defects = run.failed, not fit.is_regular, int(run.floored.any(axis=1).sum())
        rank = (*defects, np.nan_to_num(fit.value(standings.criterion)))
        if best is None or rank < best[0]:
            best = rank, Winner(fit, run)
    assert best is not None
    return best[1]
