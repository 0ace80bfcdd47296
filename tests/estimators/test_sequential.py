"""Hocking and Smith's estimator, as Smith and Pfaffenberger (1970) state it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skem import MissingMVNEstimator, SingularCovarianceWarning, UnusedDataWarning
from tests.helpers import P, correlated, exact_sample, only_warning

EXAMPLE_4 = [[12, 9], [9, 3], [6, 3], [9, None], [5, None], [None, 16], [None, 12]]


def sequential(X):
    return MissingMVNEstimator(method="sequential").fit(X)


def test_example_4():
    model = sequential(EXAMPLE_4)
    assert_allclose(model.params_, [10.2045, 7.3182, 8.0659, 7.7692, 10.3736], atol=5e-5)
    assert model.n_iter_ == 0


def test_example_4_after_its_second_group():
    model = sequential(EXAMPLE_4[:5])
    assert_allclose(model.params_, [8.2, 4.2, 8.6, 8.6, 11.6])
    assert_allclose(model.params_covariance_[:2, :2], [[1.8, 1.8], [1.8, 2.8]])
    printed = [[32.4, 32.4, 32.4], [32.4, 41.4, 50.4], [32.4, 50.4, 74.4]]
    assert_allclose(model.params_covariance_[2:, 2:], printed)


def adjoin_one_by_one(groups, pilot):
    """Equations A2 to A9, written out."""
    pairs = list(zip(*np.tril_indices(len(pilot)), strict=True))
    u = np.array(
        [
            [pilot[i, k] * pilot[j, m] + pilot[i, m] * pilot[j, k] for k, m in pairs]
            for i, j in pairs
        ]
    )
    size, estimate, variance = len(pilot), None, None
    unit = np.block([[pilot, np.zeros((size, len(u)))], [np.zeros((len(u), size)), u]])
    for rows in groups:
        own = np.concatenate([rows.mean(axis=0), np.cov(rows.T)[np.tril_indices(size)]])
        if estimate is None:
            estimate, variance = own, unit / len(rows)
            continue
        pick = np.eye(len(own))[~np.isnan(own)]
        gain = -variance @ pick.T @ np.linalg.inv(pick @ (variance + unit / len(rows)) @ pick.T)
        estimate = estimate + gain @ pick @ (estimate - np.nan_to_num(own))
        variance = variance + gain @ pick @ variance
    return estimate, variance


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 3, 1, 2)])
def test_equals_the_recursion_in_any_order(order):
    groups = np.split(correlated(100, 3), [40, 65, 85])
    groups[1][:, 2] = groups[2][:, 0] = groups[3][:, 1:] = np.nan
    estimate, variance = adjoin_one_by_one([groups[i] for i in order], np.cov(groups[0].T))
    model = sequential(np.vstack(groups))
    assert_allclose(model.params_, estimate)
    assert_allclose(model.params_covariance_, variance, atol=1e-12)


def test_no_complete_records_follow_a10():
    first, second = exact_sample(60, P) + 1, exact_sample(40, P, seed=1)
    first[:, 2] = second[:, 1] = np.nan
    model = MissingMVNEstimator(method="sequential", known_covariances={(1, 2): 3.5})
    model.fit(np.vstack([first, second]))
    # The groups share only the first trait. Each other mean follows it by its regression.
    assert_allclose(model.location_, [0.6, 1 - 0.4 * 2 / 7, 0.6 * 6 / 7], atol=0.003)
    assert model.covariance_[0, 0] == pytest.approx(7 * (0.6 * 60 / 59 + 0.4 * 40 / 39))
    assert model.covariance_[1, 2] == 3.5


def test_a_group_of_one_row_counts_towards_the_means_alone():
    model = MissingMVNEstimator(method="sequential")
    assert "1 pattern(s)" in only_warning(UnusedDataWarning, model, EXAMPLE_4[:4])
    assert_allclose(model.covariance_, [[9, 9], [9, 12]])
    assert_allclose(model.location_se_[0], 3 / 2)


def test_an_indefinite_result_is_repaired_and_reported():
    whole = exact_sample(4, [[1, 0.98], [0.98, 1]])
    rest = np.vstack(
        [exact_sample(200, np.eye(2) * s) * m for s, m in [(30, [1, np.nan]), (0.01, [np.nan, 1])]]
    )
    model = MissingMVNEstimator(method="sequential")
    assert "not positive definite" in only_warning(
        SingularCovarianceWarning, model, np.vstack([whole, rest])
    )
    assert np.linalg.eigvalsh(model.covariance_)[0] > 0


def test_a_variance_that_no_group_has():
    with pytest.raises(ValueError, match=r"no variance for 1.*method='em'"):
        sequential([[1, 2], [2, None], [4, None]])
