import threading
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_info, threadpool_limits

from skem import MissingMVNEstimator
from skem._data.threads import Threads
from tests.helpers import correlated


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_is_held_to_one_thread_and_restored_after_overlapping_fits():
    with threadpool_limits(2, user_api="blas"):
        with Threads():
            assert blas_threads() == {1}
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda _: MissingMVNEstimator().fit(correlated(50, 3, 0.2)), range(12)))
        assert blas_threads() == {2}


def test_the_default_follows_what_blas_may_use():
    with threadpool_limits(1, user_api="blas"), Threads() as threads:
        assert set(threads.map(lambda _: threading.get_ident(), range(8))) == {
            threading.get_ident()
        }


def test_a_small_fit_starts_no_thread(monkeypatch):
    monkeypatch.setattr("skem._data.threads.ThreadPoolExecutor", None)
    assert MissingMVNEstimator(n_threads=4).fit(correlated(300, 12, 0.2)).converged_
