"""Helpers for pipelines and searches."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skem._estimators.selection.estimator import SelectionIndex

# Fits that reach one maximum by different paths still score a little differently on new data.
_TIE = 1e-5


def rank(model: Any, X: Any, select: int | float | None = None) -> pd.DataFrame:
    """Rank candidates with a fitted pipeline or search that ends in a `SelectionIndex`.

    Parameters
    ----------
    model : SelectionIndex, Pipeline or search
        Fitted. Searches and pipelines may be nested.
    X : array-like of shape (n_candidates, n_features)
        The input of the first step.
    select : int, float or None, default=None
        How many candidates, or what share of them, to select.

    Returns
    -------
    table : DataFrame
        As `SelectionIndex.rank` gives it, with the row labels of X.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> import skem
    >>> c = skem.datasets.make_candidates(random_state=0)
    >>> model = make_pipeline(
    ...     skem.RegressionImputer(add_indicator="all"),
    ...     skem.SelectionIndex(c.economic_weights, c.genetic_covariance),
    ... ).fit(c.data)
    >>> skem.rank(model, c.data).columns.tolist()
    ['rank', 'index', 'std', 'reliability', 'n_missing']
    """
    labels = X.index if isinstance(X, pd.DataFrame) else None
    while not isinstance(model, SelectionIndex):
        if isinstance(model, Pipeline):
            X = model[:-1].transform(X) if len(model) > 1 else X
            model = model[-1]
        elif hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        else:
            if hasattr(model, "refit"):
                check_is_fitted(model)
            raise TypeError(
                "model must be a SelectionIndex, or a pipeline or refitted search that ends in "
                f"one, but it ends in a {type(model).__name__}."
            )
    return model._rank(X, select, labels)


def refit_fastest(cv_results: Mapping[str, Any]) -> int:
    """A ``refit=`` for a search: of the settings that tie for the best score, the quickest.

    Accelerators reach the same maximum, so their scores differ only by noise. Scores tie when
    they are within 1e-5 of the best, or within that share of it where it is larger than 1.

    Parameters
    ----------
    cv_results : dict
        The search's ``cv_results_``, for a single metric.

    Returns
    -------
    index : int
        The position of the chosen setting.

    Examples
    --------
    >>> from skem import refit_fastest
    >>> refit_fastest({"mean_test_score": [-2.0, -2.0, -3.0], "mean_fit_time": [0.9, 0.2, 0.1]})
    1
    """
    if "mean_test_score" not in cv_results:
        raise ValueError(
            "refit_fastest needs a search with a single metric. Give scoring just one."
        )
    scores = np.asarray(cv_results["mean_test_score"], dtype=np.float64)
    if not np.isfinite(scores).any():
        raise ValueError("No setting has a finite score. Set error_score='raise' to see why.")
    best = np.nanmax(scores)
    tied = scores >= best - _TIE * max(abs(best), 1.0)
    return int(np.argmin(np.where(tied, cv_results["mean_fit_time"], np.inf)))
