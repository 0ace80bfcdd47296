"""Read the table, run the search, and describe every fit and the winner."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from skem._data.blocks import Chunk, LocalBlocks
from skem._data.table import Table
from skem._data.threads import Threads
from skem._estimators.context import FitContext
from skem._estimators.mixture.collapse_warnings import report_failure
from skem._estimators.mixture.data import MixtureData, Rows
from skem._estimators.mixture.fit import describe_run
from skem._estimators.mixture.options import MixtureOptions
from skem._estimators.mixture.result import MixtureResult
from skem._estimators.mixture_search.blur import with_coarse_columns
from skem._estimators.mixture_search.discrete_warnings import report_discrete_columns
from skem._estimators.mixture_search.fits import Candidate, Fit, Scores
from skem._estimators.mixture_search.fitter import Fitter
from skem._estimators.mixture_search.search import Search
from skem._estimators.mixture_search.standings import Standings
from skem._estimators.mixture_search.winner import choose_winner
from skem._models.mixture.families.table import COVARIANCE_TYPES
from skem._models.mixture.parameters import Parameterisation
from skem._typing import Array


@dataclass(frozen=True)
class SearchOptions:
    """The fields have the meanings of `GaussianMixtureIC`'s parameters."""

    #: Distinct, and in ascending order.
    n_components: tuple[int, ...]
    covariance_types: tuple[str, ...]
    criterion: str
    reg_covar: float | str
    n_init: int
    n_jobs: int | None
    random_state: int | np.random.RandomState | None

    @property
    def n_tasks(self) -> int:
        """The callbacks hear of each number of components, and then of the refinement."""
        return len(self.n_components) + 1


@dataclass(frozen=True)
class SearchResult:
    #: The columns of `results_`.
    table: dict[str, Array]
    #: The winner's row in it.
    best_index: int
    best: MixtureResult


def fit_search(
    options: SearchOptions, table: Table, sample_weight: Any, context: FitContext
) -> SearchResult:
    size = len(table.labels)
    models = [(name, count) for count in options.n_components for name in options.covariance_types]
    for name in options.covariance_types:
        MixtureOptions(options.n_components[-1], name).check_size(size)
    # Some types are the same model when there is one component or one column. The first is fitted.
    first: dict[tuple[str, int], Candidate] = {}
    candidates = [first.setdefault(_identity(*model, size), Candidate(*model)) for model in models]
    rows = _read(options, table, sample_weight)
    possible = [own for own in dict.fromkeys(candidates) if rows.can_hold(own.n_components)]
    groups = [[own for own in possible if own.n_components == k] for k in options.n_components]

    fitter = _fitter(options, rows, possible)
    # Rows that stay on Dask's workers cannot be sent to other processes.
    shared = None if isinstance(rows.chunks, LocalBlocks) else "sharedmem"
    parallel = {"n_jobs": options.n_jobs, "require": shared}
    standings = Standings(options.criterion)
    search = Search(fitter, standings, context, parallel)
    search.run([group for group in groups if group])
    winner = choose_winner(standings, fitter, context, search.stopped)
    chosen, data = winner.fit.candidate, fitter.data(winner.fit.candidate)
    if winner.run.failed:
        report_failure(data, covariances_given=False)
    report_discrete_columns(winner, standings, fitter)

    name, count = chosen
    alone = MixtureOptions(count, name, options.reg_covar, defer_errors=True)
    best = describe_run(alone, data, winner.run, context, frozen={})
    reported = _as_reported(standings, winner.fit)
    fits = [
        reported.get(own, Fit(own, "not fitted" if own in possible else "too few rows"))
        for own in candidates
    ]
    results = _tabulate(models, fits, size) | {"blurred": np.full(len(fits), fitter.blurs)}
    return SearchResult(results, candidates.index(chosen), best)


def _identity(name: str, count: int, size: int) -> tuple[str, int]:
    return COVARIANCE_TYPES[name].effective_code(count, size), count


def _read(options: SearchOptions, table: Table, sample_weight: Any) -> Rows:
    # Running threads cannot be sent to other processes, so each fit of the search has only one.
    chunks = table.chunks(sample_weight, Threads())
    rows = Rows.read(chunks, table.labels, options.n_components[-1])
    rows.check_count(options.n_components[0])
    if not rows.sample_is_whole:
        return rows
    # The sample then serves for the table, which spares Dask thousands of small passes.
    weights = rows.sample.row_weights
    whole = Chunk(rows.sample.values, None if (weights == 1).all() else weights)
    return replace(rows, chunks=LocalBlocks([whole]))


def _fitter(options: SearchOptions, rows: Rows, candidates: list[Candidate]) -> Fitter:
    scale = np.ones(len(rows.labels))
    families = [own.kind.family(own.n_components, scale) for own in candidates]
    diagonal = all(family.diagonal for family in families)
    # The pilot families of the screening need columns with scales of their own.
    scales = {False, *(family.needs_common_scale for family in families)}
    most = candidates[-1].n_components
    tables = {
        common: with_coarse_columns(MixtureData.of(rows, common, diagonal), most)
        for common in sorted(scales)
    }
    own_scales = tables[False]
    seed = check_random_state(options.random_state).randint(np.iinfo(np.int32).max)
    tree = own_scales.points.ward_tree(diagonal)
    blurs = isinstance(options.reg_covar, str) and bool(own_scales.degeneracy.discrete.any())
    return Fitter(tables, options.reg_covar, options.n_init, int(seed), tree, blurs)


def _as_reported(standings: Standings, winner: Fit) -> dict[Candidate, Fit]:
    """Put the fits on the winner's scale, and hide the scores of those that could not win.

    Giving every fit back what the blur cost the winner keeps their differences, and makes the
    winner's row agree with its own methods.
    """
    as_compared, fits = standings.fits[winner.candidate].scores, {}
    for candidate, fit in standings.fits.items():
        scores = fit.scores.shifted(as_compared, winner.scores)
        is_hidden = winner.is_regular and not fit.is_regular
        fits[candidate] = replace(fit, scores=Scores() if is_hidden else scores)
    return fits


def _tabulate(models: list[tuple[str, int]], fits: list[Fit], size: int) -> dict[str, Array]:
    families = [
        fit.candidate.kind.family(fit.candidate.n_components, np.ones(size)) for fit in fits
    ]
    scores = np.array([fit.scores for fit in fits])
    statuses = np.array([fit.status for fit in fits], dtype=str)
    return {
        "covariance_type": np.array([name for name, _ in models], dtype=str),
        "n_components": np.array([count for _, count in models]),
        "n_parameters": np.array([Parameterisation(family).n_free for family in families]),
        **dict(zip(Scores._fields, scores.T, strict=True)),
        "collapsed": statuses == "collapsed",
        "status": statuses,
    }
