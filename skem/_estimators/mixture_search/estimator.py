"""Choose a Gaussian mixture's number of components and covariance family."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from skem._data.table import read_table
from skem._em.settings import Settings
from skem._estimators.callbacks import CallbackSupport
from skem._estimators.context import fitting
from skem._estimators.mixture.estimator import COVARIANCE_TYPE, GaussianMixtureEM
from skem._estimators.mixture_search.fit import SearchOptions, fit_search
from skem._estimators.mixture_search.fits import CRITERIA
from skem._estimators.rules import (
    EM_RULES,
    NON_NEGATIVE,
    NONE,
    SEED,
    Rule,
    check_all,
    integer,
    is_number,
    one_of,
)
from skem._estimators.storage import Stored
from skem._models.mixture.families.table import COVARIANCE_TYPES
from skem._typing import Array

_ALL_FAMILIES = tuple(name for name, kind in COVARIANCE_TYPES.items() if name == kind.code)
_DEFAULT_COUNTS = tuple(range(1, 10))
# The winner is given these parameters of the search.
_SHARED = ("reg_covar", "n_init", "random_state", "tol", "max_iter", "compute_information")


def _as_list(value: Any) -> list[Any]:
    is_list = isinstance(value, list | tuple | range | pd.Series | pd.Index)
    return list(value) if is_list or (isinstance(value, np.ndarray) and value.ndim) else [value]


def _one_or_more(rule: Rule) -> Rule:
    return Rule(
        lambda value: bool(_as_list(value)) and all(map(rule.allows, _as_list(value))),
        f"{rule.description}, or a list of them",
    )


_RULES = {
    "n_components": _one_or_more(integer(1)),
    "covariance_type": one_of("all") | _one_or_more(COVARIANCE_TYPE),
    "criterion": one_of(*CRITERIA),
    "reg_covar": one_of("auto") | NON_NEGATIVE,
    "n_init": integer(1),
    "n_jobs": NONE
    | Rule(lambda n: is_number(n) and integer(1).allows(abs(n)), "an integer other than 0"),
    "random_state": SEED,
    **{name: EM_RULES[name] for name in ("tol", "max_iter", "compute_information", "verbose")},
}


class GaussianMixtureIC(Stored, CallbackSupport, BaseEstimator):
    """Find the Gaussian mixture that is best by an information criterion, such as BIC.

    It fits every combination of a number of components and a covariance family, as R's ``Mclust``
    does, and then predicts with the winner. It takes missing values, weights and Dask input. A fit
    in which a component collapsed never wins over a regular one.

    Flags and small counts would mislead the criteria. So models are compared as if such columns had
    a little noise added, with a variance of the step squared over 6. The winner is then fitted
    without it. A warning says when these columns may still have cost the search its clusters.

    Parameters
    ----------
    n_components : int or list of int, default=(1, 2, 3, 4, 5, 6, 7, 8, 9)
        The numbers of components to try. A range is allowed too.
    covariance_type : str or list of str, default="all"
        The types of `GaussianMixtureEM` to try. "all" means the 14 families from "EII" to "VVV".
    criterion : {"bic", "aic", "icl"}, default="bic"
        What to minimise. AIC charges less for each parameter than BIC does. ICL adds to BIC a
        charge for clusters that overlap.
    reg_covar : float or "auto", default="auto"
        As in `GaussianMixtureEM`. With a number, flags and counts get no noise.
    n_init : int, default=1
        The number of sets of random starts for each number of components.
    n_jobs : int or None, default=None
        The number of fits to run at once. -1 uses all processors. It does not change the result.
        Each fit uses one thread.
    random_state : int, RandomState or None, default=None
        The seed for the starts and for `sample`.
    tol : float, default=1e-8
        The winner runs until the log-likelihood still to gain is below this.
    max_iter : int, default=1000
        The limit on the iterations of that last run.
    compute_information : bool or "auto", default="auto"
        Whether the winner has standard errors. No other fit computes them.
    verbose : int, default=0
        Above 0, print the best model so far after each step of the search.

    Attributes
    ----------
    best_estimator_ : GaussianMixtureEM
        The winner. Its `history_` and `n_iter_` describe only its last run.
    n_components_ : int
        Its number of components.
    covariance_type_ : str
        Its covariance type.
    best_index_ : int
        Its row in `results_`.
    n_iter_ : int
        The iterations of its last run.
    results_ : DataFrame
        A row for each combination, with ``covariance_type``, ``n_components``, ``n_parameters``,
        ``log_likelihood``, ``bic``, ``aic``, ``icl``, ``collapsed``, ``status`` and ``blurred``.
        The status is "polished" for a fit that ran to `tol`, "refined" for a contender that ran
        nearly to its maximum, and "screened" for one that was far behind after a few steps. The
        criteria of the last two could still fall. "collapsed", "too few rows" and "not fitted"
        (after a callback stopped the search) have NaN criteria, unless every fit collapsed.
        ``blurred`` is true if flags or counts had noise added. The differences between rows are
        then those with the noise, and only the winner's row agrees with a separate fit.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of str
        Their names, if X had names that are all strings.

    See Also
    --------
    GaussianMixtureEM : Fit one mixture.
    skem.plots.CriterionDisplay : Draw the criterion of every fit.
    skem.plots.MixtureDisplay : Draw the winner over the data.

    References
    ----------
    Celeux and Govaert (1995). Gaussian parsimonious clustering models.

    Biernacki, Celeux and Govaert (2000). Assessing a mixture model for clustering with the
    integrated completed likelihood.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from skem import GaussianMixtureIC
    >>> search = GaussianMixtureIC(range(1, 5), random_state=0).fit(load_iris().data)
    >>> search.covariance_type_, search.n_components_
    ('VEV', 2)
    """

    def __init__(
        self,
        n_components: int | Iterable[int] = _DEFAULT_COUNTS,
        *,
        covariance_type: str | Iterable[str] = "all",
        criterion: str = "bic",
        reg_covar: float | str = "auto",
        n_init: int = 1,
        n_jobs: int | None = None,
        random_state: Any = None,
        tol: float = 1e-8,
        max_iter: int = 1000,
        compute_information: bool | str = "auto",
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.criterion = criterion
        self.reg_covar = reg_covar
        self.n_init = n_init
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.tol = tol
        self.max_iter = max_iter
        self.compute_information = compute_information
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit every combination, and keep the best.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows with NaN for a missing value.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequencies: a weight of 2 counts a row twice.

        Returns
        -------
        self : GaussianMixtureIC
            The fitted estimator.
        """
        check_all(_RULES, vars(self))
        options = self._options()
        loop = Settings(tol=self.tol, max_iter=self.max_iter)
        with fitting(self, X, y, loop, n_tasks=options.n_tasks) as context:
            table = read_table(X)
            validate_data(self, table.header(), skip_check_array=True)
            result = fit_search(options, table, sample_weight, context)

            self.best_index_ = result.best_index
            self.n_components_ = int(result.table["n_components"][result.best_index])
            self.covariance_type_ = str(result.table["covariance_type"][result.best_index])
            self.n_iter_ = result.best.run.n_iter
            self.best_estimator_ = GaussianMixtureEM(
                self.n_components_,
                covariance_type=self.covariance_type_,
                **{name: getattr(self, name) for name in _SHARED},
            )
            self.best_estimator_._read(table, reset=True)
            self.best_estimator_._set_result(result.best)
            # A data frame need not open under another version of pandas, so arrays are stored.
            self._results, self._criterion = result.table, options.criterion
        return self

    @property
    def results_(self) -> pd.DataFrame:
        """The table of all the fits."""
        check_is_fitted(self)
        return pd.DataFrame(self._results, copy=True)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Search, and give each row's likeliest component under the winner.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows with NaN for a missing value.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequencies: a weight of 2 counts a row twice.

        Returns
        -------
        labels : ndarray of shape (n_samples,)
            The components.
        """
        return self.fit(X, sample_weight=sample_weight).predict(X)

    def predict(self, X: Any) -> Any:
        """Find each row's likeliest component under the winner.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows with NaN for a missing value.

        Returns
        -------
        labels : ndarray of shape (n_samples,)
            The components.
        """
        return self._winner().predict(X)

    def predict_proba(self, X: Any) -> Any:
        """Compute the probability of each of the winner's components.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows with NaN for a missing value.

        Returns
        -------
        responsibilities : ndarray of shape (n_samples, n_components_)
            Each row sums to 1.
        """
        return self._winner().predict_proba(X)

    def score_samples(self, X: Any) -> Any:
        """Compute the log density of each row's observed values under the winner.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows with NaN for a missing value.

        Returns
        -------
        log_density : ndarray of shape (n_samples,)
            It does not include any penalty.
        """
        return self._winner().score_samples(X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Compute the mean log-likelihood of X under the winner.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows with NaN for a missing value.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequencies: a weight of 2 counts a row twice.

        Returns
        -------
        score : float
            The log-likelihood for each row. Higher is better.
        """
        return self._winner().score(X, sample_weight=sample_weight)

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """Compute the Bayesian information criterion of the winner.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows with NaN for a missing value.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequencies: a weight of 2 counts a row twice.

        Returns
        -------
        bic : float
            Lower is better.
        """
        return self._winner().bic(X, sample_weight)

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Compute Akaike's information criterion of the winner.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows with NaN for a missing value.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequencies: a weight of 2 counts a row twice.

        Returns
        -------
        aic : float
            Lower is better.
        """
        return self._winner().aic(X, sample_weight)

    def icl(self, X: Any, sample_weight: Any = None) -> float:
        """Compute the integrated completed likelihood of the winner.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows with NaN for a missing value.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequencies: a weight of 2 counts a row twice.

        Returns
        -------
        icl : float
            Lower is better.
        """
        return self._winner().icl(X, sample_weight)

    def sample(self, n_samples: int = 1) -> tuple[Array, Array]:
        """Draw rows from the winner.

        Parameters
        ----------
        n_samples : int, default=1
            The number of rows.

        Returns
        -------
        X : ndarray of shape (n_samples, n_features)
            The draws, ordered by component.
        y : ndarray of shape (n_samples,)
            Their components.
        """
        return self._winner().sample(n_samples)

    def _winner(self) -> GaussianMixtureEM:
        check_is_fitted(self)
        return self.best_estimator_

    def _options(self) -> SearchOptions:
        names = [str(name) for name in _as_list(self.covariance_type)]
        return SearchOptions(
            n_components=tuple(sorted({int(count) for count in _as_list(self.n_components)})),
            covariance_types=_ALL_FAMILIES if names == ["all"] else tuple(dict.fromkeys(names)),
            criterion=self.criterion,
            reg_covar=self.reg_covar,
            n_init=int(self.n_init),
            n_jobs=self.n_jobs,
            random_state=self.random_state,
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.estimator_type = "density_estimator"
        return tags
