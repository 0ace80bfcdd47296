"""Search for the best mixture, and spend the effort on the models that can win.

A *model* is a covariance family with a number of components.

1. `screening.py` gives every model a few EM steps, from k-means or Ward's clustering.
2. `standings.py` picks the *contenders*, which are the models that could still win. The best two
   are the *favourites*, and the best of all is the *leader*.
3. In `refinement.py`, each contender tries the partitions that similar models have found. The most
   promising of these starts, its *finalists*, run nearly to their maxima. The favourites also try
   to move one of their components. This is repeated while new models come to the top.
4. `winner.py` polishes the leader to the user's tolerance.

A table with one column is screened more thoroughly, by `one_column.py`, and needs no new starts.

The work of each round depends only on the rounds before, so the number of jobs changes nothing.
"""

import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from sklearn.utils.parallel import Parallel, delayed

from skem._data.threads import Threads
from skem._estimators.context import FitContext
from skem._estimators.mixture_search.borrowing import borrowed_partitions, moved_partitions
from skem._estimators.mixture_search.fits import Candidate, Fit
from skem._estimators.mixture_search.fitter import Fitter
from skem._estimators.mixture_search.one_column import screen_one_column, suits_one_column
from skem._estimators.mixture_search.refinement import refine
from skem._estimators.mixture_search.screening import screen
from skem._estimators.mixture_search.standings import Standings
from skem._models.mixture.partitions import Points
from skem._typing import Array

_T = TypeVar("_T")

# Each round refines the contenders that are new.
_MOST_ROUNDS = 4
# A contender has the first number of finalists, or the second if it is within reach of the leader.
# `refinement.py` allows more where they are cheap.
_FINALISTS, _CLOSE_FINALISTS = 2, 4
# With one column, only this many of the best fits are run further.
_CONTENDERS_IN_ONE_COLUMN = 3
# A gain of log-likelihood above this shows that a fit has moved to another maximum.
_NEW_MAXIMUM = 1.0


@dataclass
class Search:
    fitter: Fitter
    standings: Standings
    context: FitContext
    #: The arguments of joblib's `Parallel`.
    parallel: dict[str, Any]
    #: Whether a callback has asked the search to stop.
    stopped: bool = False

    def run(self, groups: Sequence[Sequence[Candidate]]) -> None:
        """Search the models, which are grouped by their number of components."""
        if suits_one_column(self.fitter, groups):
            screened = screen_one_column(self.fitter, groups, self.standings)
            explore = self._finish_contenders
        else:
            screened = self._map(screen, [(group,) for group in groups])
            explore = self._refine_contenders
        subtasks = self.context.reporter.subtasks
        with closing(screened):
            for group in groups:
                task = f"{group[0].n_components} component(s)"
                subtasks.begin(task)
                self.standings.update(next(screened))
                self._end(f"screened {task}")
                if self.stopped:
                    return
        subtasks.begin("refine")
        explore()
        self._end("refined the contenders")

    def _refine_contenders(self) -> None:
        standings = self.standings
        refined: set[Candidate] = set()
        # The log-likelihood that each favourite had when it last tried to move a component.
        examined: dict[Candidate, float] = {}
        for _ in range(_MOST_ROUNDS):
            new = [fit for fit in standings.contenders() if fit.candidate not in refined]
            refined |= {fit.candidate for fit in new}
            self._refine(new, borrowed_partitions)
            improved = [
                fit
                for fit in standings.favourites()
                if fit.scores.log_likelihood > examined.get(fit.candidate, -np.inf) + _NEW_MAXIMUM
            ]
            examined |= {fit.candidate: fit.scores.log_likelihood for fit in improved}
            self._refine(improved, moved_partitions)

    def _finish_contenders(self) -> None:
        """With one column, the screening has tried enough starts, and has run them a long way."""
        fits = self.standings.within_reach()[:_CONTENDERS_IN_ONE_COLUMN]
        self._refine(fits, new_starts=lambda *_: [])

    def _refine(
        self, fits: list[Fit], new_starts: Callable[[Fit, Standings, Points], list[Array]]
    ) -> None:
        close, tasks = {fit.candidate for fit in self.standings.within_reach()}, []
        for fit in fits:
            partitions = new_starts(fit, self.standings, self.fitter.data(fit.candidate).points)
            tasks.append(
                (fit, partitions, _CLOSE_FINALISTS if fit.candidate in close else _FINALISTS)
            )
        self.standings.update(self._map(refine, tasks))

    def _map(
        self, function: Callable[..., _T], tasks: Sequence[tuple[Any, ...]]
    ) -> Generator[_T, None, None]:
        """Call the function with the fitter and the arguments of each task."""
        parallel = Parallel(return_as="generator", **self.parallel)
        results = parallel(delayed(_on_one_thread)(function, self.fitter, *task) for task in tasks)
        try:
            for result in results:  # noqa: UP028 (`yield from` would close it with a warning)
                yield result
        finally:
            # joblib warns of the tasks that it cancels after a request to stop.
            with warnings.catch_warnings(action="ignore"):
                results.close()

    def _end(self, done: str) -> None:
        reporter, criterion = self.context.reporter, self.standings.criterion
        for fit in self.standings.ranking()[:1]:
            code, count = fit.candidate
            blurred = "blurred " if self.fitter.blurs else ""
            done += f": the best is {code} with {count}, {blurred}{criterion} "
            done += f"{fit.value(criterion):.2f}"
        reporter.say(done)
        self.stopped = reporter.subtasks.end()


def _on_one_thread(function: Callable[..., _T], *arguments: Any) -> _T:
    """Limit BLAS in a worker too, so that it rounds as this process does."""
    with Threads(1):
        return function(*arguments)
