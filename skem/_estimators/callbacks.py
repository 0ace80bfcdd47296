"""scikit-learn's experimental callbacks (1.9 and later). On older versions this does nothing."""

from collections.abc import Callable
from typing import Any

#: Told of each finished iteration. It returns True if a callback asks the fit to stop.
Tick = Callable[[], bool]

try:
    from sklearn.callback import CallbackSupportMixin as CallbackSupport
    from sklearn.callback import with_callbacks
except ImportError:
    CallbackSupport = type("CallbackSupport", (), {})
    with_callbacks = None


def run_with_callbacks(estimator: Any, fit: Callable[[Tick], None], X: Any, y: Any) -> None:
    if with_callbacks is None:
        fit(lambda: False)
    else:
        with_callbacks(_run)(estimator, fit, X, y)


def _run(estimator: Any, fit: Callable[[Tick], None], X: Any, y: Any) -> None:
    context = estimator._init_callback_context(max_subtasks=None)
    context.call_on_fit_task_begin(estimator=estimator, X=X, y=y)

    def tick() -> bool:
        iteration = context.subcontext(task_name="iteration")
        iteration.call_on_fit_task_begin(estimator=estimator, X=X, y=y)
        return bool(iteration.call_on_fit_task_end(estimator=estimator, X=X, y=y))

    fit(tick)
    context.call_on_fit_task_end(estimator=estimator, X=X, y=y, reconstruction_attributes={})
