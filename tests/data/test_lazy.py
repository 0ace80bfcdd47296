"""Dask collections, on a cluster of separate processes."""

import os
import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import skem
from skem._data.lazy import LazyBlocks
from tests.helpers import WEIGHTS, G

# One process runs this whole file, so that it starts one cluster.
pytestmark = pytest.mark.xdist_group("dask")

FRAME = skem.datasets.make_candidates(3000, random_state=0).data
FRAME.iloc[:1000] += [6, -3, 0]
ESTIMATORS = [
    skem.MissingMVNEstimator(),
    skem.MissingMVNEstimator(method="sequential"),
    skem.GaussianMixtureEM(2, random_state=0),
    skem.RegressionImputer(add_indicator=True),
    skem.SelectionIndex(WEIGHTS, G),
]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def ragged_array():
    """Unknown chunk sizes, an empty partition, and columns cut in two."""
    padded = np.vstack([FRAME[:1000], np.full((1000, 3), 1e9), FRAME[1000:]])
    array = da.from_array(padded, chunks=(1000, 2))
    return array[array[:, 0] != 1e9]


def ragged_frame():
    padded = pd.concat([FRAME, pd.DataFrame(1e9, range(3000, 4000), FRAME.columns)])
    frame = dd.from_pandas(padded, npartitions=4)
    return frame[frame["trait_1"] != 1e9]


def assert_same_fit(one, other):
    assert_allclose((one.params_ - other.params_) / other.standard_errors_, 0, atol=1e-8)
    assert_allclose(one.standard_errors_, other.standard_errors_, rtol=1e-9)
    assert one.log_likelihood_ == pytest.approx(other.log_likelihood_, abs=1e-7)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda e: type(e).__name__)
@pytest.mark.parametrize("collection", [ragged_array, ragged_frame])
def test_fit_equals_the_one_in_memory_and_output_is_lazy(client, estimator, collection):
    X, local = collection(), FRAME if collection is ragged_frame else FRAME.to_numpy()
    model = clone(estimator).fit(X)
    assert_same_fit(model, clone(estimator).fit(local))
    assert model.score(X) == pytest.approx(model.score(local))
    for method in ("predict", "transform", "predict_proba", "score_samples"):
        if hasattr(model, method):
            lazy = getattr(model, method)(X)
            assert dask.is_dask_collection(lazy)
            assert_allclose(np.asarray(lazy.compute()), getattr(model, method)(local), atol=1e-9)


@pytest.mark.parametrize("chunks", [None, 700, 1000])
def test_weights(client, chunks):
    weights = np.arange(3000) % 3
    lazy = weights if chunks is None else da.from_array(weights, chunks)
    model = skem.MissingMVNEstimator().fit(ragged_array(), sample_weight=lazy)
    assert_same_fit(model, skem.MissingMVNEstimator().fit(FRAME.to_numpy(), sample_weight=weights))


@pytest.mark.parametrize("collection", [ragged_array, ragged_frame])
def test_pipeline_and_ranking(client, collection):
    steps = skem.RegressionImputer(add_indicator="all"), skem.SelectionIndex(WEIGHTS, G)
    table = skem.rank(make_pipeline(*steps).fit(collection()), collection())
    expected = skem.SelectionIndex(WEIGHTS, G).fit(FRAME).rank(FRAME)
    assert_allclose(table.sort_index().iloc[:, 1:], expected.sort_index().iloc[:, 1:], atol=1e-3)


def test_identical_partitions_get_their_own_draws(client):
    X = da.concatenate([da.from_array(FRAME.to_numpy()[:200])] * 2)
    first, second = np.split(
        skem.RegressionImputer(sample_posterior=True).fit_transform(X).compute(), 2
    )
    assert ((first != second) == FRAME[:200].isna().to_numpy()).all()


def test_the_rows_never_travel(client, monkeypatch):
    sizes, plain_sum = [], LazyBlocks.sum

    def measured(self, function):
        result = plain_sum(self, function)
        sizes.append(len(pickle.dumps(result)))
        return result

    monkeypatch.setattr(LazyBlocks, "sum", measured)
    X = da.random.default_rng(0).normal(size=(400_000, 3), chunks=(100_000, 3))
    skem.GaussianMixtureEM().fit(X)
    skem.MissingMVNEstimator().fit(X)
    assert sum(sizes) < X.nbytes / 50


@pytest.mark.parametrize("estimator", ESTIMATORS[:3:2], ids=lambda e: type(e).__name__)
def test_a_worker_is_killed_during_the_fit(client, estimator, monkeypatch):
    client.wait_for_workers(2)
    before, calls, plain_sum = client.run(os.getpid), [], LazyBlocks.sum

    def killing(self, function):
        calls.append(function)
        if len(calls) == 5:
            held = client.has_what()
            os.kill(before[max(held, key=lambda worker: len(held[worker]))], 9)
        return plain_sum(self, function)

    monkeypatch.setattr(LazyBlocks, "sum", killing)
    model = clone(estimator).fit(ragged_frame())
    assert len(calls) > 6
    assert set(client.run(os.getpid).values()) != set(before.values())
    assert_same_fit(model, clone(estimator).fit(FRAME))
