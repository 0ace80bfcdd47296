import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from skem._models.selection.top_group import top_probabilities


def test_two_candidates():
    first = norm.cdf(1 / np.hypot(1, 2))
    assert_allclose(
        top_probabilities(np.array([1.0, 0]), np.array([1.0, 2]), 1), [first, 1 - first], atol=1e-3
    )


@pytest.mark.parametrize(
    ("n", "k"), [(5, 1), (30, 6), (30, 27), (30, 30), (400, 40), (5000, 2), (2000, 300)]
)
@pytest.mark.parametrize("noise", [0.05, 1.0])
def test_against_simulation(n, k, noise):
    rng = np.random.default_rng(0)
    means, stds = rng.standard_normal(n), noise * rng.uniform(0.3, 1.5, n)
    draws = min(4_000_000 // n, 40_000)
    merits = means + stds * rng.standard_normal((draws, n))
    simulated = (merits >= np.partition(merits, -k, axis=1)[:, [-k]]).mean(axis=0)
    assert_allclose(top_probabilities(means, stds, k), simulated, atol=4 * 0.5 / np.sqrt(draws))


@pytest.mark.parametrize("n", [6, 6000])
def test_certainty_and_ties(n):
    assert_allclose(
        top_probabilities(-np.arange(n) * 1.0, np.zeros(n), 2), np.arange(n) < 2, atol=1e-6
    )
    assert_allclose(top_probabilities(np.zeros(n), np.ones(n), n // 3), 1 / 3, atol=1e-3)
