"""Standard errors of functions of the parameters, and tests of fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc
from sklearn.utils.validation import check_is_fitted

from skem._data.table import read_table
from skem._data.threads import Threads
from skem._em.uncertainty import propagate
from skem._estimators.normal import MissingMVNEstimator
from skem._estimators.normal_options import covariance_form, is_named
from skem._models.normal.groups import pattern_groups
from skem._typing import Array


class DeltaResult(NamedTuple):
    value: Any
    standard_error: Any


class ChiSquaredTest(NamedTuple):
    statistic: float
    df: int
    pvalue: float


def delta_method(estimator: Any, function: Callable[[Array], Any]) -> DeltaResult:
    """The value and standard error of a smooth function of the parameters.

    Parameters
    ----------
    estimator : fitted estimator
        Any of skem's, fitted with standard errors.
    function : callable
        Takes an array like ``estimator.params_`` and returns a number or an array.

    Returns
    -------
    value : float or ndarray
        ``function(estimator.params_)``.
    standard_error : float or ndarray
        In the same shape. NaN where the value depends on a parameter that has none.

    Examples
    --------
    >>> from skem import MultinomialEM, delta_method
    >>> model = MultinomialEM(["1/2 + t/4", "(1-t)/4", "(1-t)/4", "t/4"]).fit([[125, 18, 20, 34]])
    >>> value, error = delta_method(model, lambda params: 1 - params[0] ** 0.5)
    >>> print(f"{value:.4f} +- {error:.4f}")
    0.2083 +- 0.0325
    """
    check_is_fitted(estimator)
    params, errors = estimator.params_, estimator.standard_errors_
    value = np.asarray(function(params.copy()), dtype=np.float64)
    jacobian = np.zeros((value.size, len(params)))
    for j, error in enumerate(errors):
        # The standard error is the scale on which the function is taken to be linear.
        step = 1e-4 * error if error > 0 else 1e-6 * (abs(params[j]) or 1.0)
        up, down = params.copy(), params.copy()
        up[j] += max(step, 16 * np.spacing(abs(params[j])))
        down[j] -= up[j] - params[j]
        with np.errstate(all="ignore"):
            change = np.asarray(function(up), np.float64) - np.asarray(function(down), np.float64)
        jacobian[:, j] = change.ravel() / (up[j] - down[j])
    error = propagate(jacobian, estimator.params_covariance_).reshape(value.shape)
    return DeltaResult(value, error) if value.ndim else DeltaResult(float(value), float(error))


def likelihood_ratio_test(null: Any, alternative: Any) -> ChiSquaredTest:
    """Test a structure of the mean or covariance against a larger one that contains it.

    Parameters
    ----------
    null, alternative : MissingMVNEstimator
        Converged maximum-likelihood fits to the same data, without a ridge.

    Returns
    -------
    statistic : float
        Twice the gain in log-likelihood.
    df : int
        The number of further parameters that the data determine.
    pvalue : float
        From the chi-squared distribution.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from skem import MissingMVNEstimator, likelihood_ratio_test
    >>> X = load_iris().data[:50]
    >>> null = MissingMVNEstimator(covariance_structure="diagonal").fit(X)
    >>> test = likelihood_ratio_test(null, MissingMVNEstimator().fit(X))
    >>> test.df, test.pvalue < 0.001
    (6, True)
    """
    for name, model in [("null", null), ("alternative", alternative)]:
        _check_testable(name, model)
    if not _same_data(null._data_signature, alternative._data_signature):
        raise ValueError(
            "null and alternative were fitted to different data. Fit both to the same rows, "
            "columns and weights."
        )
    df = _n_determined(alternative) - _n_determined(null)
    if df <= 0 or not _is_nested(null, alternative):
        raise ValueError(
            "null must be nested in alternative: every mean and covariance that it allows must be "
            "allowed by alternative, which must have more parameters. Swap them if they are in "
            "the wrong order, or compare models that are not nested by aic or bic."
        )
    statistic = 2 * (alternative.log_likelihood_ - null.log_likelihood_)
    if statistic < -1e-6 - 1e-12 * abs(null.log_likelihood_):
        raise ValueError(
            "alternative has the lower likelihood, so it stopped at a lesser maximum. Refit it "
            "with location_init and covariance_init from null."
        )
    return _chi_squared(max(statistic, 0.0), df)


def little_mcar_test(X: Any) -> ChiSquaredTest:
    """Little's (1988) test that values are missing completely at random.

    It compares the means of each pattern of missing values with the overall estimate.

    Parameters
    ----------
    X : array-like of shape (n_samples, p)
        Rows with NaN for a missing value.

    Returns
    -------
    statistic : float
        The sum of the patterns' squared Mahalanobis distances.
    df : int
        The number of pattern means less p. With one pattern it is 0, and the p-value is 1.
    pvalue : float
        A small one is evidence that the holes depend on the data.

    Examples
    --------
    >>> from skem import little_mcar_test
    >>> from skem.datasets import make_candidates
    >>> little_mcar_test(make_candidates(mechanism="mar", random_state=0).data).pvalue < 0.001
    True
    """
    table = read_table(X)
    model = MissingMVNEstimator(compute_information=False).fit(table)
    rows = model._rows()
    with Threads() as threads:
        groups = pattern_groups(table.chunks(None, threads), rows.units)
    statistic = sum(
        group.weight
        * group.mean
        @ np.linalg.solve(rows.gaussian.covariance[group.block], group.mean)
        for group in groups
    )
    return _chi_squared(statistic, sum(len(group.columns) for group in groups) - len(table.labels))


def _chi_squared(statistic: float, df: int) -> ChiSquaredTest:
    return ChiSquaredTest(float(statistic), df, float(chdtrc(df, statistic)) if df else 1.0)


def _check_testable(name: str, model: Any) -> None:
    if not isinstance(model, MissingMVNEstimator):
        raise TypeError(
            f"{name} must be a MissingMVNEstimator, not a {type(model).__name__}. "
            "Compare other models by aic or bic."
        )
    check_is_fitted(model)
    if model.ridge_ > 0:
        raise ValueError(
            f"{name} is a penalised fit (ridge_={model.ridge_:.2g}), for which the test does not "
            "hold. Refit it with ridge=0."
        )
    if not (model._structure["is_maximum"] and model.converged_):
        raise ValueError(
            f"{name} is not at a maximum of the likelihood. Refit it with method='em', and a "
            "max_iter that lets it converge."
        )


def _same_data(one: Array, other: Array) -> bool:
    if one.shape != other.shape:
        return False
    slack = 1e-9 * (np.abs(one) + [[0], [0], [0], [0], [1]])  # noqa: RUF005
    slack[0] = 1e-9 * one[1] + 1e-14 * np.abs(one[0])  # a mean is judged by the spread
    return bool((np.abs(one - other) <= slack).all())


def _n_determined(model: MissingMVNEstimator) -> int:
    return len(model.params_) - model._structure["n_undetermined"]


def _is_nested(null: MissingMVNEstimator, alternative: MissingMVNEstimator) -> bool:
    size, small, large = null.n_features_in_, null._structure, alternative._structure
    means = [np.eye(size) if model["mean"] is None else model["mean"] for model in (small, large)]
    if is_named(large["covariance"], "unstructured"):
        return _spans(means[1], means[0])
    forms = [covariance_form(model["covariance"], size) for model in (small, large)]
    return _spans(means[1], means[0]) and _spans(*(f.design().toarray() for f in forms[::-1]))


def _spans(large: Array, small: Array) -> bool:
    frame = np.linalg.qr(large)[0]
    outside = np.linalg.norm(small - frame @ (frame.T @ small), axis=0)
    return bool((outside <= 1e-8 * np.linalg.norm(small, axis=0)).all())
