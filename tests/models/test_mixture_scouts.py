"""Scouts make many runs of EM in the same arrays, with M-steps of their own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal, norm
from sklearn.datasets import load_iris

from skem._models.mixture.partitions import Points
from skem._models.mixture.scouts.runs import Scouts
from tests.estimators.test_mixture_families import MCLUST_ON_IRIS

IRIS, SPECIES = load_iris(return_X_y=True)
BY_SPECIES = (np.arange(3)[:, None] == SPECIES).astype(float)
# In VVE mclust stops short. That maximum is from SciPy's BFGS, on the likelihood written directly.
MAXIMA = {code: found[1] for code, found in MCLUST_ON_IRIS.items()} | {"VVE": -214.053208}


def scouts_of(X, weights=None, floors=None):
    """Return scouts whose units are those of X."""
    n_rows, size = X.shape
    ones, zeros = np.ones(size), np.zeros(size)
    weights = np.ones(n_rows) if weights is None else weights
    points = Points(X.T, weights, spread=ones, scale=ones, rounding=zeros)
    return Scouts(points, zeros if floors is None else floors, zeros, weight_of_a_row=1.0)


@pytest.mark.parametrize("code", MAXIMA)
def test_every_family_reaches_the_known_maximum(code):
    scouts = scouts_of(IRIS)
    runs = scouts.start([code], [1], [BY_SPECIES])
    for _ in range(40):
        runs = scouts.cycle(runs)
    assert runs.objectives[0] == pytest.approx(MAXIMA[code], abs=1e-4)


@pytest.mark.parametrize("floor", [0.0, 0.3])
@pytest.mark.parametrize("size", [1, 3])
def test_a_step_with_weights_and_floors_is_the_textbook_one(size, floor):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(40, size)), rng.uniform(1, 3, size=40)
    partition = softmax(3 * rng.normal(size=(2, 40)), axis=0)
    table = []
    for mass in partition * weights:
        covariance = np.cov(X.T, aweights=mass, bias=True) + floor * np.eye(size)
        normal = multivariate_normal(np.average(X, axis=0, weights=mass), covariance)
        penalty = floor * np.trace(np.linalg.inv(covariance)) / 2
        table.append(np.log(mass.sum() / weights.sum()) + normal.logpdf(X) - penalty)

    scouts = scouts_of(X, weights, np.full(size, floor))
    runs = scouts.start(["VVV"], [1], [partition])
    assert_allclose(scouts.partition(runs), softmax(table, axis=0))
    assert scouts.step(runs).objectives[0] == pytest.approx(logsumexp(table, axis=0) @ weights)


@pytest.mark.parametrize("floor", [0.0, 0.3])
def test_one_column_steps_with_equal_and_unequal_variances_together(floor):
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=40), rng.uniform(1, 3, size=40)
    partition = softmax(3 * rng.normal(size=(3, 40)), axis=0)
    mass = partition * weights
    counts = mass.sum(axis=1, keepdims=True)
    means = mass @ values[:, None] / counts
    unequal = (mass * (values - means) ** 2).sum(axis=1, keepdims=True) / counts

    scouts = scouts_of(values[:, None], weights, np.array([floor]))
    runs = scouts.start(["EII", "VII"], [1, 2], [partition] * 2)
    stepped = scouts.step(runs)
    for run, variances in enumerate([np.average(unequal, weights=counts), unequal]):
        table = np.log(counts / weights.sum()) - floor / (variances + floor) / 2
        table = table + norm.logpdf(values, means, np.sqrt(variances + floor))
        assert_allclose(scouts.partition(runs.take(np.array([run]))), softmax(table, axis=0))
        assert stepped.objectives[run] == pytest.approx(logsumexp(table, axis=0) @ weights)
    assert (scouts.cycle(runs).objectives > stepped.objectives).all()


@pytest.mark.parametrize("shape_and_axes", ["II", "EI", "VI", "EE", "VE", "EV", "VV"])
def test_a_run_ends_where_it_would_alone_even_beside_one_that_collapses(shape_and_axes):
    by_chance = softmax(np.random.default_rng(0).normal(size=(3, 150)), axis=0)
    with_an_empty_component = np.vstack([BY_SPECIES[0], 1 - BY_SPECIES[0], np.zeros(150)])
    codes = [volume + shape_and_axes for volume in "EVV"]
    scouts, partitions = scouts_of(IRIS), [BY_SPECIES, by_chance, with_an_empty_component]

    together = scouts.settle(scouts.start(codes, [1] * 3, partitions), 10)
    alone = [
        end.objectives[0]
        for code, partition in zip(codes[:2], partitions[:2], strict=True)
        for end in scouts.settle(scouts.start([code], [1], [partition]), 10)
    ]
    assert_allclose([end.objectives[0] for end in together], sorted(alone, reverse=True))


def test_the_log_likelihood_is_in_the_units_of_the_points():
    scale = np.array([1.0, 10.0, 100.0, 0.1])
    points = Points((IRIS / scale).T, np.ones(150), 3 / scale, scale, rounding=np.zeros(4))
    scouts = Scouts(points, np.zeros(4), np.zeros(4), 1.0)
    runs = scouts.start(["EEV"], [1], [BY_SPECIES])
    for _ in range(40):
        runs = scouts.cycle(runs)
    assert runs.objectives[0] == pytest.approx(MAXIMA["EEV"] + 150 * np.log(scale).sum(), abs=1e-4)


def test_only_a_run_that_cannot_reach_its_target_stops_early():
    by_chance = softmax(np.random.default_rng(0).normal(size=(3, 150)), axis=0)
    scouts = scouts_of(IRIS)
    runs = scouts.step(scouts.start(["EII"] * 2, [1, 1], [by_chance] * 2))
    hopeful, hopeless = scouts.settle(runs, 40, targets=np.array([MAXIMA["EII"] - 500, 1e6]))
    assert hopeful.objectives[0] == pytest.approx(MAXIMA["EII"], abs=0.1)
    assert hopeless.objectives[0] == pytest.approx(scouts.cycle(runs).objectives[0])


@pytest.mark.parametrize("tie", [0.0, 7.0])
def test_a_component_on_tied_values_has_collapsed(tie):
    X = np.append(np.full(10, tie), np.linspace(20, 30, 20))[:, None]
    partition, scouts = np.array([X[:, 0] < 10, X[:, 0] > 10], dtype=float), scouts_of(X)
    runs = scouts.step(scouts.start(["VII", "EII"], [2, 1], [partition] * 2))
    assert runs.ranking().tolist() == [1]
