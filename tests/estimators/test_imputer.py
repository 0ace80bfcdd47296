import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.impute import SimpleImputer

from skem import RegressionImputer, SingularCovarianceWarning, UnusedDataWarning
from tests import oracles
from tests.helpers import correlated, dataset, punched, two_clusters


def test_the_papers_regressions():
    X = [[12, 9], [9, 3], [6, 3], [9, None], [5, None], [None, 16], [None, 12]]
    filled = RegressionImputer(method="complete_case").fit_transform(X)
    assert_allclose(filled[3:], [[9, 5], [5, 1], [5.25 + 0.75 * 16, 16], [5.25 + 0.75 * 12, 12]])


def test_an_exact_sum_is_recovered():
    X = correlated(200, 3)
    X[:, 2] = X[:, 0] + X[:, 1]
    holed = np.where(np.arange(200)[:, None] % 5 == np.arange(3), np.nan, X)
    with pytest.warns(SingularCovarianceWarning, match="linearly dependent"):
        assert_allclose(RegressionImputer().fit_transform(holed), X, atol=1e-6)


def test_mammalsleep_keeps_its_sum():
    with pytest.warns(SingularCovarianceWarning):
        filled = (
            RegressionImputer().set_output(transform="pandas").fit_transform(dataset("mammalsleep"))
        )
    assert_allclose(filled.ts, filled.sws + filled.ps, atol=1e-5)


@pytest.mark.filterwarnings("ignore:Skipping features")
@pytest.mark.parametrize("keep", [False, True])
@pytest.mark.parametrize("indicator", [False, True])
def test_empty_features_and_indicators_follow_scikit_learn(keep, indicator):
    X = pd.DataFrame(correlated(30, 3), columns=["a", "b", "c"])
    X.iloc[::4, 2] = np.nan
    X.insert(1, "empty", np.nan)
    options = {"keep_empty_features": keep, "add_indicator": indicator}
    ours, theirs = (
        kind(**options).set_output(transform="pandas").fit_transform(X)
        for kind in (RegressionImputer, SimpleImputer)
    )
    pd.testing.assert_frame_equal(ours.drop(columns="c"), theirs.drop(columns="c"))
    assert_allclose(ours["c"], RegressionImputer().fit_transform(X.drop(columns="empty"))[:, 2])


def test_a_dropped_column_is_named():
    with pytest.warns(UnusedDataWarning, match="'empty'"):
        RegressionImputer().fit(pd.DataFrame({"a": [1, 2, 4], "empty": np.nan}))


@pytest.mark.parametrize(("marker", "dtype"), [(-1, float), (-999.9, np.float32), (pd.NA, object)])
def test_missing_values_and_the_way_back(marker, dtype):
    X = correlated(40, 3, missing=0.2).astype(np.float32).astype(float)
    coded = np.where(np.isnan(X), marker, X.astype(object)).astype(dtype)
    imputer = RegressionImputer(missing_values=marker, add_indicator="all")
    filled = imputer.fit_transform(coded)
    assert_allclose(filled[:, :3], RegressionImputer().fit_transform(X))
    assert_array_equal(filled[:, 3:], np.isnan(X))
    assert_array_equal(
        imputer.inverse_transform(filled),
        np.nan_to_num(X, nan=np.nan if pd.isna(marker) else marker),
    )


@pytest.mark.parametrize("structure", ["unstructured", "diagonal"])
def test_regression_within_a_mixture(structure):
    X = two_clusters(300, missing=0.2, distance=5)
    imputer = RegressionImputer(n_components=2, covariance_structure=structure, random_state=0)
    filled, mixture = imputer.fit_transform(X), imputer.estimator_
    covariances = [c if c.ndim == 2 else np.diag(c) for c in mixture.covariances_]
    parts = list(zip(mixture.means_, covariances, strict=True))
    shares = np.exp([oracles.normal_log_density(X, *part) for part in parts]).T * mixture.weights_
    within = [[oracles.conditional(row, *part)[0] for part in parts] for row in X]
    assert_allclose(filled, np.einsum("nk,nkp->np", shares / shares.sum(1, keepdims=True), within))


def test_options_that_a_mixture_cannot_take():
    with pytest.raises(ValueError, match="covariance_structure or ridge"):
        RegressionImputer(n_components=2, covariance_structure="toeplitz", ridge=1).fit(
            two_clusters()
        )


@pytest.mark.parametrize("row", [[0.5, np.nan, 1, 2], [0.5, np.nan, np.nan, np.nan]])
def test_draws_have_the_conditional_distribution(row):
    imputer = RegressionImputer(sample_posterior=True, random_state=0).fit(correlated(50_000, 4))
    draws = imputer.transform(np.tile(row, (50_000, 1)))
    mean, covariance = oracles.conditional(np.array(row), np.arange(4), np.eye(4) + 1)
    assert_allclose(draws.mean(axis=0), mean, atol=0.04)
    assert_allclose(np.cov(draws.T), covariance, atol=0.06)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"covariance_structure": "toeplitz", "mean_structure": "constant"},
        {"method": "complete_case"},
        {"n_components": 2},
        {"n_components": 2, "covariance_structure": "spherical"},
    ],
    ids=str,
)
def test_draws_carry_the_uncertainty_of_the_parameters(options):
    X = punched(two_clusters(100, distance=6), 0.1)
    imputer = RegressionImputer(sample_posterior=True, random_state=0, **options).fit(X)
    means = [imputer.transform(np.full((4000, 2), np.nan))[:, 0].mean() for _ in range(150)]
    # A mixture's overall mean is about as uncertain as the sample's.
    expected = getattr(imputer.estimator_, "location_se_", np.nanstd(X, axis=0) / 10)[0]
    assert np.std(means) == pytest.approx(expected, rel=0.2)
    again = RegressionImputer(sample_posterior=True, random_state=0, **options)
    assert_array_equal(again.fit_transform(X), imputer.fit_transform(X))
    assert_array_equal(again.transform(X)[~np.isnan(X)], X[~np.isnan(X)])


def test_draws_need_the_information():
    with pytest.raises(ValueError, match="compute_information=True"):
        RegressionImputer(sample_posterior=True, compute_information=False).fit(correlated(20, 2))
