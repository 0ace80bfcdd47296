"""The unstructured normal: other software's results, the hard cases, and predictions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skem import IdentifiabilityWarning, MissingMVNEstimator, SingularCovarianceWarning
from skem.structures import from_labels
from tests import oracles
from tests.helpers import (
    ACCELERATORS,
    correlated,
    dataset,
    fit_unfinished,
    only_warning,
    punched,
    reference,
    references,
)

every_accelerator = pytest.mark.parametrize("accelerate", ACCELERATORS)
TWO_BLOCKS = [[f"{i // 3 + j // 3}{i % 3 == j % 3}" for j in range(6)] for i in range(6)]


@pytest.mark.parametrize("name", references("normal"))
@pytest.mark.parametrize(
    "options", [{"accelerate": a} for a in ACCELERATORS] + [{"method": "scoring"}], ids=str
)
def test_matches_lavaan(name, options):
    case = reference(name)
    X, structure = dataset(case["data"])[case["columns"]], case["structure"]
    model = MissingMVNEstimator(
        covariance_structure=from_labels(TWO_BLOCKS) if "block" in structure else structure,
        mean_structure=np.vander(np.arange(X.shape[1]), 2) if "linear_mean" in name else None,
        **options,
    ).fit(X)
    covariance = np.abs(model.covariance_) if "murray" in name else model.covariance_
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"], abs=1e-5)
    assert_allclose((model.location_ - case["mean"]) / case["mean_se"], 0, atol=0.002)
    assert_allclose((covariance - case["covariance"]) / case["covariance_se"], 0, atol=0.002)
    assert_allclose(model.location_se_, case["mean_se"], rtol=0.005)
    assert_allclose(model.covariance_se_, case["covariance_se"], rtol=0.005)


def test_published_rates():
    for name, rate, digits in [("cholesterol", 0.4658, 4), ("milk", 0.982, 3)]:
        assert round(MissingMVNEstimator().fit(dataset(name)).convergence_rate_, digits) == rate


@every_accelerator
@pytest.mark.parametrize("start", [None, np.eye(2)])
@pytest.mark.parametrize("information", [True, False])
def test_murray_leaves_the_saddle(accelerate, start, information):
    X = [[a, b] for a in (1, -1) for b in (1, -1)]
    X += [[a, None] for a in (2, 2, -2, -2)] + [[None, b] for b in (2, 2, -2, -2)]
    model = MissingMVNEstimator(
        accelerate=accelerate, covariance_init=start, compute_information=information
    )
    assert model.fit(X).log_likelihood_ == pytest.approx(-29.974286, abs=1e-6)


def never_together():
    X = pd.DataFrame(correlated(200, 3), columns=["a", "b", "c"])
    X.iloc[:100, 1] = X.iloc[100:, 2] = np.nan
    return X


@every_accelerator
@pytest.mark.parametrize("ridge", ["auto", 2.0])
def test_a_pair_never_observed_together(accelerate, ridge):
    model = MissingMVNEstimator(accelerate=accelerate, ridge=ridge)
    assert "('b', 'c')" in only_warning(IdentifiabilityWarning, model, never_together())
    assert model.precision_[1, 2] == pytest.approx(0, abs=1e-10)
    assert_array_equal(np.argwhere(np.isnan(model.covariance_se_)), [[1, 2], [2, 1]])
    if ridge == "auto":  # the likelihood factorises, so the other errors are those without c
        pair = MissingMVNEstimator().fit(never_together()[["a", "b"]])
        assert_allclose(model.covariance_se_[:2, :2], pair.covariance_se_, rtol=1e-4)


@pytest.mark.parametrize("method", ["em", "sequential"])
def test_known_covariances(method):
    X = never_together()
    model = MissingMVNEstimator(method=method, known_covariances={("c", "b"): 1.2}).fit(X)
    with pytest.warns(IdentifiabilityWarning):
        free = MissingMVNEstimator(method=method).fit(X)
    assert (model.covariance_[1, 2], model.covariance_se_[2, 1]) == (1.2, 0)
    assert list(model.param_names_) == [name for name in free.param_names_ if name != "cov[b,c]"]
    assert_allclose(model.params_, np.delete(free.params_, 7))
    assert_allclose(model.standard_errors_, np.delete(free.standard_errors_, 7), rtol=1e-6)
    for known, message in [
        ({("b", "c"): 50.0}, "No positive definite"),
        ({("a", "b"): 1.0}, r"\('a', 'b'\), but the data observe"),
        ({("b", "cc"): 1.0}, "'cc'.*Did you mean 'c'"),
        ({("b", "c"): 1.0, ("c", "b"): 0.5}, "two values"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.set_params(known_covariances=known).fit(X)


def test_empty_rows_count_for_nothing():
    X = correlated(40, 3)
    X[::4, 1] = np.nan
    padded = np.vstack([X, np.full((400, 3), np.nan)])
    model, plain = MissingMVNEstimator().fit(padded), MissingMVNEstimator().fit(X)
    assert_allclose(model.params_, plain.params_)
    assert_allclose(model.standard_errors_, plain.standard_errors_)
    assert_allclose(model.predict(padded)[-1], model.location_)
    assert model.bic(padded) == pytest.approx(-2 * plain.log_likelihood_ + 9 * np.log(40))


def test_wild_scales():
    X, scale, shift = correlated(100, 3, 0.2), np.array([0.1, 1e10, 1]), np.array([2, 1e11, 1e9])
    model, plain = MissingMVNEstimator().fit(X * scale + shift), MissingMVNEstimator().fit(X)
    units = np.outer(scale, scale)
    assert_allclose((model.location_ - shift) / scale, plain.location_, atol=1e-6)
    assert_allclose(model.covariance_ / units, plain.covariance_, rtol=1e-6)
    assert_allclose(model.covariance_se_ / units, plain.covariance_se_, rtol=1e-6)
    assert_allclose(model.precision_ * units, plain.precision_, rtol=1e-5)


@every_accelerator
def test_a_sum_and_its_parts(accelerate):
    X, model = dataset("mammalsleep"), MissingMVNEstimator(accelerate=accelerate)
    message = only_warning(SingularCovarianceWarning, model, X)
    assert "columns 'sws', 'ps', 'ts' are linearly dependent" in message
    assert 0 < model.ridge_ < 1e-5
    assert np.isfinite(model.standard_errors_).all()


@every_accelerator
def test_too_few_complete_rows(accelerate):
    model = MissingMVNEstimator(accelerate=accelerate)
    assert "too few rows" in only_warning(SingularCovarianceWarning, model, dataset("marijuana"))
    assert model.ridge_ == 1
    assert np.isfinite(model.standard_errors_).all()


@every_accelerator
@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_more_columns_than_rows(accelerate, missing):
    X, model = correlated(10, 25, missing), MissingMVNEstimator(accelerate=accelerate)
    assert "too few rows" in only_warning(SingularCovarianceWarning, model, X)
    assert model.ridge_ == 1
    assert np.isfinite(model.predict(X)).all()


@pytest.mark.parametrize("method", ["em", "complete_case"])
@pytest.mark.parametrize("value", [0.1, 3e12])
def test_a_constant_column(method, value):
    X = pd.DataFrame(correlated(60, 2, 0.2), columns=["a", "b"]).dropna(how="all")
    flat = X.assign(flat=np.where(np.arange(len(X)) % 5 + (method != "em"), value, np.nan))
    model, plain = MissingMVNEstimator(method=method), MissingMVNEstimator(method=method).fit(X)
    assert "'flat' are constant" in only_warning(SingularCovarianceWarning, model, flat)
    assert_allclose(model.covariance_[:2, :2], plain.covariance_, rtol=1e-4)
    assert_allclose(model.predict(flat)[:, 2], value, rtol=1e-14)
    with pytest.raises(ValueError, match=r"'flat' are constant.*ridge='auto'"):
        model.set_params(ridge=0).fit(flat)


def test_a_near_dependence_is_not_ridged_and_keeps_its_errors():
    X = correlated(200, 3)
    X[:, 2] = X[:, 0] + X[:, 1] + 1e-4 * X[:, 2]
    model = MissingMVNEstimator().fit(X)
    sample = np.cov(X.T, bias=True)
    assert model.ridge_ == 0
    variances = (sample**2 + np.outer(sample.diagonal(), sample.diagonal())) / 200
    assert_allclose(model.covariance_se_, np.sqrt(variances), rtol=1e-5)


def test_a_column_with_no_values():
    X = pd.DataFrame(correlated(20, 2), columns=["a", "b"]).assign(empty=np.nan)
    with pytest.raises(ValueError, match=r"no observed values.*'empty'"):
        MissingMVNEstimator().fit(X)


def test_ridge_is_worth_rows_of_uncorrelated_data():
    X = correlated(30, 3)
    model, sample = MissingMVNEstimator(ridge=5).fit(X), np.cov(X.T, bias=True)
    assert_allclose(model.covariance_, (30 * sample + 5 * np.diag(sample.diagonal())) / 35)
    expected = oracles.normal_log_density(X, model.location_, model.covariance_).sum()
    assert model.log_likelihood_ == pytest.approx(expected)


def test_complete_case():
    X = correlated(80, 3, 0.2)
    whole, model = X[~np.isnan(X).any(axis=1)], MissingMVNEstimator(method="complete_case").fit(X)
    assert_allclose(model.covariance_, np.cov(whole.T))
    assert_allclose(model.location_se_, whole.std(axis=0, ddof=1) / np.sqrt(len(whole)))
    assert_allclose(
        model.covariance_se_.diagonal(), whole.var(axis=0, ddof=1) * np.sqrt(2 / len(whole))
    )
    assert model.n_iter_ == 0
    assert model.summary()["fraction_missing_information"].isna().all()
    with pytest.raises(AttributeError, match="method='em'"):
        _ = model.observed_information_
    with pytest.raises(ValueError, match="no missing value"):
        model.fit(never_together())


@pytest.mark.parametrize(("size", "missing"), [(4, 0.4), (14, 0.3), (14, 0.6), (60, 0.45)])
def test_rows_match_plain_conditioning(size, missing):
    """With rare patterns, rows that are mostly missing, and columns that were complete in fit."""
    model = MissingMVNEstimator(compute_information=False).fit(correlated(300, size))
    X, moments = correlated(900, size, missing, seed=1), (model.location_, model.covariance_)
    rows = [oracles.conditional(row, *moments) for row in X]
    filled, std = model.predict(X, return_std=True)
    assert_array_equal(filled[~np.isnan(X)], X[~np.isnan(X)])
    assert_allclose(filled, [row for row, _ in rows], atol=1e-10)
    assert_allclose(std**2, [spread.diagonal() for _, spread in rows], atol=1e-10)
    assert_allclose(model.score_samples(X), oracles.normal_log_density(X, *moments), atol=1e-10)
    centred = filled - model.location_
    assert_allclose(
        model.mahalanobis(X), np.sum(centred @ model.precision_ * centred, axis=1), atol=1e-9
    )
    if size < 60:
        start = {"location_init": moments[0], "covariance_init": moments[1]}
        step = fit_unfinished(MissingMVNEstimator(max_iter=1, **start), X)
        informative = ~np.isnan(X).all(axis=1)
        spread = np.mean([spread for _, spread in rows], axis=0, where=informative[:, None, None])
        assert_allclose(step.covariance_, np.cov(filled[informative].T, bias=True) + spread)


@pytest.mark.parametrize("noise", [1.0, 0.03])
def test_information_from_rare_patterns(noise):
    X = correlated(1500, 14)
    X[:, 0] = X[:, 1] + noise * X[:, 0]
    X = punched(X, np.resize([0.2, 0.6], (1500, 1)))
    model, direction = MissingMVNEstimator().fit(X), np.random.default_rng(0).normal(size=119)
    direction = np.linalg.cholesky(model.params_covariance_) @ direction

    def along(t):
        params = model.params_ + t[0] * direction
        return oracles.normal_log_density(X, params[:14], oracles.symmetric(params[14:])).sum()

    curvature = -oracles.hessian(along, np.zeros(1), [0.002])[0, 0]
    assert direction @ model.observed_information_ @ direction == pytest.approx(curvature, rel=1e-5)


def test_sample():
    model = MissingMVNEstimator().fit(correlated(50, 3))
    draws = model.sample(100_000, random_state=0)
    assert_allclose(draws.mean(axis=0), model.location_, atol=0.02)
    assert_allclose(np.cov(draws.T), model.covariance_, atol=0.04)


def test_size_limits():
    X = correlated(200, 60)
    assert not hasattr(MissingMVNEstimator().fit(X), "location_se_")
    with pytest.raises(ValueError, match="limit is 8,000"):
        MissingMVNEstimator(compute_information=True).fit(np.zeros((2, 800)))
