"""Run blocks on threads, with BLAS held to one thread meanwhile."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, Self

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _BlasHold:
    """BLAS's thread count is global, so concurrent fits share one hold on it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._counts: list[int] = []

    @contextmanager
    def __call__(self) -> Iterator[int]:
        """Hold BLAS to one thread, and yield how many it was allowed before."""
        with self._lock:
            if self._holders == 0:
                self._counts = [library.get_num_threads() for library in _libraries()]
                for library in _libraries():
                    library.set_num_threads(1)
            self._holders += 1
        try:
            yield min(self._counts or [os.cpu_count() or 1])
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    for library, count in zip(_libraries(), self._counts, strict=True):
                        library.set_num_threads(count)


single_threaded_blas = _BlasHold()


class Threads:
    """A context in which `map` spreads work over threads. They start only when first needed."""

    def __init__(self, n_threads: int | None = None) -> None:
        self._requested = n_threads
        self._count = 1
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> Self:
        self._hold = single_threaded_blas()
        allowed = self._hold.__enter__()
        self._count = self._requested or allowed
        return self

    def __exit__(self, *exception: Any) -> None:
        try:
            if self._pool is not None:
                self._pool.shutdown(cancel_futures=True)
        finally:
            self._pool, self._count = None, 1
            self._hold.__exit__(None, None, None)

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Results in the order of the items, so that sums do not depend on the threads."""
        if self._count == 1:
            yield from map(function, items)
            return
        if self._pool is None:
            self._pool = ThreadPoolExecutor(self._count)
        pending: deque[Future[Any]] = deque()
        for item in items:
            pending.append(self._pool.submit(function, item))
            if len(pending) > 4 * self._count:  # bounds the memory held by waiting results
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
