"""Szatrowski's (1978) theorem and counter-examples."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from skem import MissingMVNEstimator, structures
from tests.helpers import correlated, exact_sample, fit_unfinished

SYMMETRIES = {
    "complete": structures.complete_symmetry(4),
    "block complete": structures.complete_symmetry(3, block_size=2),
    "compound": structures.compound_symmetry([3, 2, 1]),
    "block compound": structures.compound_symmetry([2, 3], block_size=2),
    "circular": structures.circular(5),
    "block circular": structures.circular(4, block_size=2),
}


def random_start(size, seed):
    noise = np.random.default_rng(seed).standard_normal((size, size + 2))
    return {"covariance_init": noise @ noise.T, "location_init": noise[:, 0]}


def plain_averages(basis, X):
    sample = np.cov(X.T, bias=True)
    return sum(sample[matrix == 1].mean() * matrix for matrix in basis)


@pytest.mark.parametrize("name", SYMMETRIES)
@pytest.mark.parametrize("seed", range(4))
def test_one_step_and_averaging_reach_the_maximum(name, seed):
    basis = SYMMETRIES[name]
    X = correlated(30, basis.shape[1], seed=seed) * np.arange(1, basis.shape[1] + 1)
    start = random_start(basis.shape[1], seed)
    scoring = MissingMVNEstimator(method="scoring", covariance_structure=basis, **start).fit(X)
    averaging = MissingMVNEstimator(method="averaging", covariance_structure=basis).fit(X)
    assert scoring.explicit_mle_
    assert (scoring.n_iter_, averaging.n_iter_) == (1, 0)
    for model in (scoring, averaging):
        assert_allclose(model.covariance_, plain_averages(basis, X), rtol=1e-9)
    assert_allclose(averaging.params_covariance_, scoring.params_covariance_, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_toeplitz_has_neither_property(seed):
    X = correlated(30, 4, seed=seed) * [1, 1.2, 1.5, 1]
    options = {"covariance_structure": "toeplitz"}
    scoring = MissingMVNEstimator(method="scoring", **options, **random_start(4, seed)).fit(X)
    averaging = MissingMVNEstimator(method="averaging", **options).fit(X)
    assert not scoring.explicit_mle_
    assert scoring.n_iter_ > 1
    assert_allclose(averaging.covariance_, plain_averages(structures.toeplitz(4), X))
    assert averaging.log_likelihood_ < scoring.log_likelihood_ - 1e-3


def test_averaging_misses_the_maximum_of_a_scaled_diagonal():
    X, basis = exact_sample(20, [[3.0, 1], [1, 5]]), [np.diag([1.0, 2])]
    averaging = MissingMVNEstimator(method="averaging", covariance_structure=basis).fit(X)
    scoring = MissingMVNEstimator(method="scoring", covariance_structure=basis).fit(X)
    assert averaging.params_[-1] == pytest.approx((3 + 2 * 5) / 5)
    assert scoring.params_[-1] == pytest.approx((2 * 3 + 5) / 4)
    assert (scoring.explicit_mle_, scoring.n_iter_) == (True, 1)
    # The variance of (c11 + 2 c22) / 5, where c_jj has variance 2 σ_jj² / n.
    assert averaging.standard_errors_[-1] == pytest.approx(2.6 * np.sqrt(2 * 17 / 20) / 5)


def test_averaging_can_be_indefinite_where_scoring_is_not():
    X = exact_sample(20, [[9.0, 8, 0], [8, 9, 0], [0, 0, 3]])
    basis = structures.from_labels([list("abc"), list("bac"), list("cca")])
    with pytest.raises(ValueError, match=r"averaging.*not positive definite"):
        MissingMVNEstimator(method="averaging", covariance_structure=basis).fit(X)
    model = MissingMVNEstimator(method="scoring", covariance_structure=basis).fit(X)
    assert np.linalg.eigvalsh(model.covariance_)[0] > 0


def test_a_scoring_step_solves_andersons_equations():
    X, basis, start = correlated(50, 4), structures.toeplitz(4), np.eye(4) + 0.7
    model = MissingMVNEstimator(
        method="scoring", covariance_structure=basis, covariance_init=start, max_iter=1
    )
    weighted = np.linalg.inv(start) @ basis @ np.linalg.inv(start)
    left = np.einsum("gab,hab->gh", weighted, basis)
    right = np.einsum("gab,ab->g", weighted, np.cov(X.T, bias=True))
    assert_allclose(fit_unfinished(model, X).params_[4:], np.linalg.solve(left, right))


def test_averaging_as_an_m_step():
    X = correlated(60, 4, missing=0.2)
    fits = [
        MissingMVNEstimator(method=m, covariance_structure="circular").fit(X)
        for m in ("averaging", "em")
    ]
    assert_allclose(fits[0].params_, fits[1].params_)
    for structure in ("toeplitz", [np.diag([1.0, 2, 3, 4])]):
        with pytest.raises(ValueError, match="not a valid M-step"):
            MissingMVNEstimator(method="averaging", covariance_structure=structure).fit(X)


MIXING = np.random.default_rng(0).standard_normal((4, 4))
LINE = np.vander(np.arange(4.0), 2)


@pytest.mark.parametrize(
    ("structure", "mean", "explicit"),
    [
        ("unstructured", None, True),
        ("unstructured", "constant", False),
        ("unstructured", MIXING, True),
        ("diagonal", None, True),
        ("diagonal", "constant", False),
        ("spherical", LINE, True),
        ("compound_symmetry", "constant", True),
        ("compound_symmetry", LINE, True),
        ("compound_symmetry", LINE[:, :1], False),
        ("circular", "constant", True),
        ("circular", LINE, False),
        (structures.banded(4, 1), None, False),
        (structures.banded(4, 3), None, True),
        (MIXING @ structures.circular(4) @ MIXING.T, None, True),
        ([block_diag(G, G) for G in structures.toeplitz(2)], None, True),
    ],
)
def test_explicit_mle_follows_from_the_basis_and_design(structure, mean, explicit):
    model = MissingMVNEstimator(
        method="scoring", covariance_structure=structure, mean_structure=mean, **random_start(4, 1)
    )
    assert model.fit(correlated(40, 4)).explicit_mle_ is explicit
    assert (model.n_iter_ == 1) is explicit


def test_a_basis_whose_definite_members_are_far_from_the_identity():
    basis = np.array([np.diag([1.0, 1e-3, 1e3]), np.diag([1.0, -1, 0.0])])
    X = np.random.default_rng(0).standard_normal((200, 3)) * np.sqrt([1, 1e-3, 1e3])
    model = MissingMVNEstimator(covariance_structure=basis).fit(X)
    assert_allclose(model.covariance_.diagonal(), [1, 1e-3, 1e3], rtol=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"covariance_structure": [np.eye(3), np.ones((3, 3)), np.eye(3) + 1]},
            "dependent: matrix 2",
        ),
        ({"covariance_structure": [np.ones((3, 3)), np.diag([1, -1, 0])]}, "positive definite"),
        ({"covariance_structure": [np.diag([1, 1, 0])]}, "positive definite"),
        ({"covariance_structure": structures.toeplitz(4)}, r"wrong size.*\(m, 3, 3\)"),
        ({"covariance_structure": [np.tri(3)]}, "not symmetric"),
        ({"covariance_structure": "banded"}, "'covariance_structure' parameter"),
        ({"mean_structure": np.ones((3, 2))}, "mean_structure are linearly dependent"),
        ({"mean_structure": np.ones((2, 1))}, "mean_structure.*wrong size"),
        ({"mean_structure": "constant", "method": "sequential"}, "takes no"),
    ],
)
def test_a_bad_structure_says_what_is_wrong(options, message):
    with pytest.raises(ValueError, match=message):
        MissingMVNEstimator(**options).fit(correlated(20, 3))


@pytest.mark.parametrize("size", [1e-20, 1e-5, 1e5, 1e20])
def test_one_step_from_a_start_of_any_size(size):
    X, start = correlated(30, 5), size * random_start(5, 0)["covariance_init"]
    model = MissingMVNEstimator(
        method="scoring", covariance_structure="circular", covariance_init=start
    )
    assert model.fit(X).n_iter_ == 1
    assert_allclose(model.covariance_, plain_averages(structures.circular(5), X), rtol=1e-8)
