import numpy as np
import pytest
from numpy.testing import assert_allclose

from skem import VarianceComponentsEM
from skem._data.threads import Threads
from skem._models.trial.batches import batched
from skem._models.trial.model import TrialModel, root_of
from skem._models.trial.observations import Observations
from skem._models.trial.solution import Trial
from skem.datasets import make_trial
from tests import oracles

GENETIC = np.array([[1.0, 0.4], [0.4, 2.0]])
RESIDUAL = np.array([[1.5, -0.3], [-0.3, 0.8]])


def test_one_step_takes_balanced_records_to_the_maximum_from_afar():
    m, n, rng = 40, 3, np.random.default_rng(0)
    values = rng.multivariate_normal([0, 0], GENETIC, (m, 1))
    values = values + rng.multivariate_normal([0, 0], RESIDUAL, (m, n))
    groups, levels = np.arange(m).repeat(n), np.zeros((m * n, 1), dtype=int)
    records = Observations.of(values.reshape(-1, 2), np.ones(m * n), groups, levels)
    model = TrialModel(Trial(batched(records, Threads()), records.pairs, np.full(2, True), False))
    start = model.join(root_of(np.linalg.cholesky([[2, -1], [-1, 1.5]])), np.diag([0.5, 2.0]))
    root, residual = model.split(model.scoring_step(model.evaluate(start)))

    deviations = (values - values.mean(axis=1, keepdims=True)).reshape(-1, 2)
    within = deviations.T @ deviations / (m * (n - 1))
    assert_allclose(residual, within)
    assert_allclose(root @ root, np.cov(values.mean(axis=1).T, ddof=0) - within / n)


@pytest.mark.filterwarnings("ignore::skem.BoundaryWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_sites": 2, "n_replicates": 1, "missing_rate": 0.4},
        {"genetic_covariance": np.full((2, 2), 0.05), "residual_covariance": RESIDUAL},
    ],
)
def test_scoring_saves_passes_and_ends_at_the_maximum(options):
    data = make_trial(150, random_state=1, **options).data
    ours, other = (
        VarianceComponentsEM("genotype", fixed_effects="site", accelerate=a).fit(data)
        for a in ("aitken", "anderson")
    )
    values, codes = data.iloc[:, 2:].to_numpy(), data.iloc[:, :2].to_numpy(str)
    y, fixed, _, covariance = oracles.mixed_model(
        values, codes[:, 0], [codes[:, 1]], ours.genetic_covariance_, ours.residual_covariance_
    )
    assert oracles.mixed_log_likelihood(y, fixed, covariance, True) > other.log_likelihood_ - 1e-8
    assert ours.n_passes_ < 0.7 * other.n_passes_
