"""What every fit function is given besides its own options and the data."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from skem._data.threads import Threads
from skem._em.settings import Iteration, Settings
from skem._estimators.callbacks import Subtasks, fit_task
from skem._estimators.limits import AUTO_INFORMATION_SIZE, check_information_size
from skem._estimators.storage import all_or_nothing
from skem._warnings import one_warning_of_each_kind


@dataclass(frozen=True)
class Reporter:
    """Prints the progress of a fit under `verbose`, and passes it on to the callbacks."""

    #: The name of the estimator, for messages.
    name: str
    verbose: int = 0
    #: Under verbose=1, the number of iterations between printed lines.
    interval: int = 10
    subtasks: Subtasks = field(default_factory=Subtasks)

    def say(self, message: str) -> None:
        if self.verbose:
            print(f"[{self.name}] {message}")


@dataclass(frozen=True)
class FitContext:
    """The parameters that all estimators share, with the threads and the reporter of this fit."""

    #: The user's `accelerate`, `aitken_terms`, `tol` and `max_iter`.
    loop: Settings
    #: True, False or "auto".
    compute_information: bool | str
    threads: Threads
    reporter: Reporter

    def settings(
        self, offset: float = 0.0, *, warm: bool = False, near_maximum: bool = False
    ) -> Settings:
        """Return the settings for one run of the loop, whose iterations are to be reported.

        Models work on standardised data. Adding `offset` to their log-likelihood gives that of
        the data in the user's units.
        """
        monitor = _RunMonitor(self.reporter, offset)
        return replace(self.loop, warm=warm, near_maximum=near_maximum, monitor=monitor)

    def wants_information(self, n_params: int) -> bool:
        """Decide whether to compute standard errors. Call this early: it refuses a huge model."""
        if self.compute_information == "auto":
            return n_params <= AUTO_INFORMATION_SIZE
        if self.compute_information:
            check_information_size(n_params)
        return bool(self.compute_information)


@contextmanager
def fitting(
    estimator: Any,
    X: Any,
    y: Any,
    loop: Settings,
    n_threads: int | None = None,
    verbose_interval: int = 10,
    n_tasks: int | None = None,
) -> Iterator[FitContext]:
    """Start a fit. If it fails, the estimator stays as it was."""
    with (
        fit_task(estimator, X, y, n_tasks) as subtasks,
        all_or_nothing(estimator),
        one_warning_of_each_kind(),
        Threads(n_threads) as threads,
    ):
        reporter = Reporter(type(estimator).__name__, estimator.verbose, verbose_interval, subtasks)
        yield FitContext(loop, estimator.compute_information, threads, reporter)


class _RunMonitor:
    def __init__(self, reporter: Reporter, offset: float) -> None:
        self._reporter, self._offset = reporter, offset
        self._count = 0

    def before_iteration(self) -> None:
        self._reporter.subtasks.begin()

    def after_iteration(self, iteration: Iteration | None) -> bool:
        reporter = self._reporter
        if iteration is not None and reporter.verbose:
            self._count += 1
            if reporter.verbose > 1 or self._count % reporter.interval == 0:
                reporter.say(
                    f"iteration {self._count} ({iteration.kind}): log-likelihood "
                    f"{iteration.objective + self._offset:.6f} after {iteration.n_passes} passes"
                )
        return reporter.subtasks.end()
