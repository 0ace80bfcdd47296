import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skem.datasets import make_candidates, make_trial
from tests.helpers import WEIGHTS, G, P


def test_candidates_have_the_papers_moments():
    simulated = make_candidates(100_000, missing_rate=[0, 0.1, 0.6], random_state=0)
    assert_allclose(simulated.complete.cov(), P, atol=0.1)
    assert_allclose(np.cov(simulated.breeding_values.T), G, atol=0.05)
    assert_allclose(simulated.merit, simulated.breeding_values @ WEIGHTS)
    assert_allclose(simulated.data.isna().mean(), [0, 0.1, 0.6], atol=0.005)


def test_missing_at_random_depends_on_the_first_trait():
    data = make_candidates(20_000, mechanism="mar", missing_rate=0.3, random_state=0).data
    assert_allclose(data.isna().mean(), [0, 0.3, 0.3], atol=0.01)
    assert data.trait_1[data.trait_3.isna()].mean() < -1


def test_a_trial_is_sites_plus_genotypes_plus_residuals():
    trial = make_trial(5000, random_state=0)
    data = trial.data
    explained = (
        trial.site_effects.loc[data.site].to_numpy()
        + trial.breeding_values.loc[data.genotype].to_numpy()
    )
    assert_allclose((data[trial.traits] - explained).cov(), P - G, atol=0.15)
    assert len(data) == pytest.approx(0.9 * 30_000, rel=0.01)
    pd.testing.assert_frame_equal(data, make_trial(5000, random_state=0).data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing_rate": 1}, "missing_rate"),
        ({"mechanism": "mnar"}, "mechanism"),
        ({"genetic_covariance": 3 * G}, "negative eigenvalue"),
        ({"genetic_covariance": np.eye(2)}, "Give both"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        make_candidates(**options)
