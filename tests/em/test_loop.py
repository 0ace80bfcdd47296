"""The loop and its accelerators, through run_em."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from benchmarks import hasselblad
from skem import IdentifiabilityWarning, run_em
from tests import oracles
from tests.helpers import ACCELERATORS

every_accelerator = pytest.mark.parametrize("accelerate", ACCELERATORS)


def linear(rates, size=100.0):
    """The EM map θ -> J θ of a quadratic likelihood, with its information."""
    rates = np.array(rates)

    def step(params):
        return rates * params, -size * (1 - rates) @ params**2 / 2

    return step, lambda params: (size * np.eye(len(rates)), size * np.diag(rates))


def poisson_mixture(start=hasselblad.START, **options):
    options = {"information": hasselblad.information, "max_iter": 10_000} | options
    return run_em(hasselblad.step, start, feasible=hasselblad.feasible, **options)


@every_accelerator
@pytest.mark.parametrize("information", [None, hasselblad.information])
def test_hasselblad(accelerate, information):
    result = poisson_mixture(accelerate=accelerate, information=information)
    assert result.converged
    assert result.log_likelihood == pytest.approx(-1989.94586, abs=5e-6)
    assert np.diff(result.history["log_likelihood"]).min() > -1e-10
    assert ("standard_errors" in result) == (information is not None)


def test_aitken_needs_few_passes_and_counts_them_all():
    calls = []

    def counted(function):
        return lambda params: calls.append(function) or function(params)

    step, information = counted(hasselblad.step), counted(hasselblad.information)
    result = run_em(step, hasselblad.START, information=information, feasible=hasselblad.feasible)
    assert len(calls) == result.n_passes + 1  # the last call is for the standard errors
    assert len(calls) <= 25
    hessian = oracles.hessian(lambda x: hasselblad.step(x)[1], result.params, np.full(3, 1e-4))
    assert_allclose(result.standard_errors, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-3)


@every_accelerator
@pytest.mark.parametrize("informed", [False, True])
def test_a_small_step_is_not_taken_for_a_near_maximum(accelerate, informed):
    step, information = linear([0.999, 0.3])
    options = {"information": information if informed else None, "max_iter": 20_000}
    result = run_em(step, [1.0, 1.0], accelerate=accelerate, tol=1e-4, **options)
    assert result.converged
    assert -result.log_likelihood < 1e-4


@every_accelerator
def test_rounding_at_large_n_does_not_prevent_convergence(accelerate):
    step = linear([0.9, 0.5], size=1e10)[0]
    result = run_em(lambda x: (step(x)[0], step(x)[1] - 1e11), [1.0, 1.0], accelerate=accelerate)
    assert result.converged
    assert -step(result.params)[1] < 1e-6


@pytest.mark.parametrize("terms", [0, 1, 3])
def test_the_series_makes_one_more_em_step_for_each_term(terms):
    step, information = linear([0.9, 0.5], size=1e-3)
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        result = run_em(step, [1.0, 1.0], information=information, aitken_terms=terms, max_iter=2)
    assert_allclose(result.params, np.array([0.9, 0.5]) ** (terms + 2))


def test_the_series_needs_the_information():
    with pytest.raises(ValueError, match="aitken_terms needs the information"):
        run_em(linear([0.5])[0], [1.0], aitken_terms=2)


@every_accelerator
def test_zero_tol_runs_every_iteration(accelerate):
    with pytest.warns(ConvergenceWarning):
        result = poisson_mixture(accelerate=accelerate, tol=0, max_iter=60)
    assert len(result.history["step"]) == 60
    assert not result.converged


@every_accelerator
def test_an_exact_saddle_is_left(accelerate):
    mean = hasselblad.DAYS @ hasselblad.DEATHS / hasselblad.DAYS.sum()
    result = poisson_mixture([0.5, mean, mean], accelerate=accelerate)
    assert "saddle" in result.history["step"]
    assert result.log_likelihood == pytest.approx(-1989.94586, abs=5e-6)


def test_a_flat_direction_blanks_only_its_own_error():
    step, information = linear([1.0, 0.75])
    with pytest.warns(IdentifiabilityWarning, match=r"params\[0\]"):
        result = run_em(step, [1.0, 1.0], information=information)
    assert_allclose(result.standard_errors, [np.nan, 0.2])


def test_a_faulty_model_is_reported():
    step = linear([0.5])[0]
    with pytest.raises(ValueError, match="step must return"):
        run_em(lambda x: x, [1.0])
    with pytest.raises(ValueError, match="starting values"):
        run_em(step, [1.0], feasible=lambda x: False)
    with pytest.raises(ValueError, match="not feasible"):
        run_em(step, [1.0], feasible=lambda x: x[0] > 0.9)
    with pytest.warns(ConvergenceWarning, match="fell"):
        run_em(lambda x: (step(x)[0], -step(x)[1]), [1.0], accelerate=None)


def test_a_step_that_writes_to_its_argument_does_no_harm():
    def step(params):
        value = -(params @ params)
        params *= 0.5
        return params, value

    start = np.ones(2)
    assert_allclose(run_em(step, start).params, 0, atol=1e-4)
    assert_allclose(start, 1)


@every_accelerator
def test_growing_steps_are_not_taken_for_convergence(accelerate):
    def step(params):  # gradient ascent on x²/2 - x⁴/4, which has a minimum at 0
        return params + 0.2 * (params - params**3), (params**2 / 2 - params**4 / 4).sum() - 0.25

    assert run_em(step, [1e-7], accelerate=accelerate).params == pytest.approx(1, abs=1e-3)
