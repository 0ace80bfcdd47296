"""Chi-squared tests of fit."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc
from sklearn.utils.validation import check_is_fitted

from skem._data.table import read_table
from skem._data.threads import Threads
from skem._estimators.normal.estimator import MissingMVNEstimator
from skem._estimators.normal.options import covariance_form, is_named
from skem._models.normal.groups import pattern_groups
from skem._typing import Array


class ChiSquaredTest(NamedTuple):
    statistic: float
    df: int
    pvalue: float


def likelihood_ratio_test(null: Any, alternative: Any) -> ChiSquaredTest:
    """Test a model against a larger one that contains it.

    Parameters
    ----------
    null, alternative : fitted estimators
        Converged maximum-likelihood fits to the same data, without a penalty: two normal models,
        two mixtures with equally many components, or two multinomials. Structures and covariance
        types are checked for nesting. That multinomials are nested and identified is up to you.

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
    small, large = _facts("null", null), _facts("alternative", alternative)
    if small["family"] != large["family"]:
        raise ValueError(
            f"null is a {small['family']} and alternative a {large['family']}, for which the test "
            "does not hold. Compare them by aic or bic."
        )
    if not _same_data(small["data"], large["data"]):
        raise ValueError(
            "null and alternative were fitted to different data. Fit both to the same rows, "
            "columns and weights."
        )
    df = large["n_free"] - small["n_free"]
    if df <= 0 or not _is_nested(small, large):
        raise ValueError(
            "null must be nested in alternative: whatever it allows must be allowed by "
            "alternative, which must have more parameters. Swap them if they are in the wrong "
            "order, or compare models that are not nested by aic or bic."
        )
    statistic = 2 * (alternative.log_likelihood_ - null.log_likelihood_)
    if statistic < -1e-6 - 1e-12 * abs(null.log_likelihood_):
        raise ValueError(
            "alternative has the lower likelihood, so it stopped at a lesser maximum or does not "
            "contain null. Refit it from the estimates of null, or with more starts."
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
    return _chi_squared(
        float(statistic), sum(len(group.columns) for group in groups) - len(table.labels)
    )


def _chi_squared(statistic: float, df: int) -> ChiSquaredTest:
    return ChiSquaredTest(statistic, df, float(chdtrc(df, statistic)) if df else 1.0)


def _facts(name: str, model: Any) -> dict[str, Any]:
    """What the fit recorded about itself, if it is one that the test holds for."""
    check_is_fitted(model)
    facts = getattr(getattr(model, "estimator_", model), "_facts", None)
    if facts is None:
        raise TypeError(
            f"{name} is a {type(model).__name__}, which this test does not take. "
            "Compare such models by aic or bic."
        )
    if facts["penalised"]:
        raise ValueError(
            f"{name} is a penalised fit, for which the test does not hold. Refit it with no ridge, "
            "reg_covar or pseudo_count."
        )
    if not (facts.get("is_maximum", True) and model.converged_):
        raise ValueError(
            f"{name} is not at a maximum of the likelihood. Refit it with method='em', and a "
            "max_iter that lets it converge."
        )
    return facts


def _same_data(one: tuple[Array, Array], other: tuple[Array, Array]) -> bool:
    """Each holds some sums over the data, and by how much rounding may move them."""
    return one[0].shape == other[0].shape and bool((np.abs(one[0] - other[0]) <= one[1]).all())


def _is_nested(small: dict[str, Any], large: dict[str, Any]) -> bool:
    if "covariance_type" in small:
        kinds = small["covariance_type"], large["covariance_type"]
        within = kinds[1] in (kinds[0], "full") or kinds == ("spherical", "diag")
        return within and set(large["frozen"]) <= set(small["frozen"])
    if "covariance" not in small:
        return True
    size = small["size"]
    means = [np.eye(size) if model["mean"] is None else model["mean"] for model in (large, small)]
    if is_named(large["covariance"], "unstructured"):
        return _spans(*means)
    forms = [covariance_form(model["covariance"], size) for model in (large, small)]
    return _spans(*means) and _spans(*(form.design().toarray() for form in forms))


def _spans(large: Array, small: Array) -> bool:
    frame = np.linalg.qr(large)[0]
    outside = np.linalg.norm(small - frame @ (frame.T @ small), axis=0)
    return bool((outside <= 1e-8 * np.linalg.norm(small, axis=0)).all())
