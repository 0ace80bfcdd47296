"""The base class of the estimators, and the contract that a subclass must meet.

Every `fit` has the same three steps, inside `with self._fitting(X, y) as context`:

1. It reads X, and builds a frozen options object from the estimator's parameters.
2. It calls `fit_<model>(options, data, context)`, which returns a frozen result.
3. It assigns the attributes from that result by name, the shared ones by `_set_shared`.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from skem._data.convert import quoted
from skem._em.settings import Settings
from skem._estimators.callbacks import CallbackSupport
from skem._estimators.context import FitContext, fitting
from skem._estimators.hypothesis import Hypothesis
from skem._estimators.limits import AUTO_INFORMATION_SIZE
from skem._estimators.results import EMResult
from skem._estimators.rules import Rule, check_all
from skem._estimators.storage import Stored, fitted_attributes
from skem._estimators.summary import interval_table
from skem._typing import Array

_LOUIS_ATTRIBUTES = (
    "observed_information_",
    "complete_information_",
    "missing_information_",
    "fraction_missing_information_",
    "convergence_rate_",
)


class Totals(NamedTuple):
    """The sums over a table from which `score`, `aic` and `bic` follow."""

    log_likelihood: float
    #: The total weight of the rows, by which `score` divides.
    weight: float
    #: The total weight of the rows that hold a value, which is the n of BIC.
    informative_weight: float


class EMEstimator(Stored, CallbackSupport, BaseEstimator, ABC):
    """A subclass implements the three abstract methods, and takes the parameters listed here."""

    accelerate: str | None
    aitken_terms: int | None
    tol: float
    max_iter: int
    compute_information: bool | str
    warm_start: bool
    verbose: int
    n_threads: int | None

    #: The subclass's own attributes that exist only if standard errors were computed. Asking for
    #: an absent one gives advice.
    _standard_errors: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the model in the three steps that this module's docstring describes."""

    @abstractmethod
    def _parameter_rules(self) -> dict[str, Rule]:
        """Return the allowed values of the parameters, including `EM_RULES` for the shared ones."""

    @abstractmethod
    def _totals(self, X: Any, sample_weight: Any) -> Totals:
        """Sum the log-likelihood of X under the fitted model."""

    def _n_parameters(self) -> int:
        """Return the number of parameters that `aic` and `bic` charge for."""
        return len(self.params_)

    def _hypothesis(self) -> Hypothesis | None:
        """Describe the fitted model to `likelihood_ratio_test`, or return None to be refused."""
        return None

    def _score_products(self, X: Any, sample_weight: Any) -> Array:
        """Sum weight x score x score' over the rows, for `robust_summary`, or refuse to."""
        raise TypeError(
            f"robust_summary needs independent rows, which {type(self).__name__} does not have. "
            "Use its own summaries."
        )

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Compute the mean log-likelihood of X under the fitted model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Data of the kind that `fit` takes.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequencies: a weight of 2 counts a row twice.

        Returns
        -------
        score : float
            The log-likelihood for each observation, without any penalty. Higher is better.
        """
        totals = self._totals(X, sample_weight)
        return float(totals.log_likelihood / totals.weight)

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Compute Akaike's information criterion.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Data of the kind that `fit` takes.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequencies: a weight of 2 counts a row twice.

        Returns
        -------
        aic : float
            Minus twice the log-likelihood, plus 2 for each parameter. Lower is better.
        """
        return float(-2 * self._totals(X, sample_weight).log_likelihood + 2 * self._n_parameters())

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """Compute the Bayesian information criterion.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Data of the kind that `fit` takes.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequencies: a weight of 2 counts a row twice.

        Returns
        -------
        bic : float
            Minus twice the log-likelihood, plus log n for each parameter, where n counts the
            observations that hold at least one value. Lower is better.
        """
        totals = self._totals(X, sample_weight)
        if totals.informative_weight <= 0:
            raise ValueError("X holds no observed value, so it has no BIC.")
        charge = np.log(totals.informative_weight) * self._n_parameters()
        return float(-2 * totals.log_likelihood + charge)

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the parameters with their uncertainty.

        Parameters
        ----------
        alpha : float, default=0.05
            The intervals have level 1 - alpha. Those of variances and probabilities stay in range.

        Returns
        -------
        table : DataFrame
            It has the columns ``estimate``, ``standard_error``, ``lower``, ``upper`` and
            ``fraction_missing_information``.
        """
        check_is_fitted(self)
        table = interval_table(
            self.param_names_, self.params_, self.standard_errors_, self._param_ranges, alpha
        )
        fractions = getattr(self, "fraction_missing_information_", np.nan)
        table["fraction_missing_information"] = fractions
        return table

    def _previous_fit(self) -> Self | None:
        """Return a copy of the last fit under `warm_start`. Call this before `_fitting`."""
        return copy.copy(self) if self.warm_start and fitted_attributes(self) else None

    @contextmanager
    def _fitting(self, X: Any, y: Any, verbose_interval: int = 10) -> Iterator[FitContext]:
        """Check the parameters and start a fit. If it fails, the estimator stays as it was."""
        check_all(self._parameter_rules(), vars(self))
        loop = Settings(self.accelerate, self.aitken_terms, self.tol, self.max_iter)
        with fitting(self, X, y, loop, self.n_threads, verbose_interval) as context:
            yield context

    def _set_shared(self, result: EMResult) -> None:
        """Assign the attributes that every estimator has."""
        self.params_: Array = result.parameters.values
        self.param_names_: Array = result.parameters.names
        self._param_ranges = result.parameters.ranges
        self.log_likelihood_ = result.run.log_likelihood
        self.converged_ = result.run.converged
        self.n_iter_ = result.run.n_iter
        self.n_passes_ = result.run.n_passes
        self.history_ = result.run.history
        if result.inference is None:
            return
        self.params_covariance_ = result.inference.covariance
        self.standard_errors_ = result.inference.standard_errors
        louis = result.inference.louis
        if louis is not None:
            self.observed_information_ = louis.observed
            self.complete_information_ = louis.complete
            self.missing_information_ = louis.missing
            self.fraction_missing_information_ = louis.fraction_missing
            self.convergence_rate_ = louis.convergence_rate

    def _check_columns(self, header: Any, labels: list[Hashable], reset: bool) -> None:
        """Record the columns of X if `reset`, and otherwise compare them with those of `fit`."""
        validate_data(self, header, skip_check_array=True, reset=reset)
        if reset:
            self._labels = labels
        # scikit-learn compares only labels that are strings.
        fitted = getattr(self, "_labels", labels)
        if hasattr(header, "columns") and labels != fitted and set(labels) == set(fitted):
            raise ValueError(
                f"X has its columns in the order {quoted(labels)}, but fit saw {quoted(fitted)}. "
                "Put them in that order."
            )

    def _explain_absence(self, name: str) -> str:
        """Say why an attribute does not exist, and how to get it."""
        optional = (*_LOUIS_ATTRIBUTES, "params_covariance_", "standard_errors_")
        if "params_" not in vars(self) or name not in (*optional, *self._standard_errors):
            return f"{type(self).__name__!r} object has no attribute {name!r}"
        if name in _LOUIS_ATTRIBUTES and "standard_errors_" in vars(self):
            return f"{name} needs a fit by maximum likelihood. Refit with method='em'."
        return (
            f"{name} was not computed. Refit with compute_information=True: the default "
            f"stops at {AUTO_INFORMATION_SIZE:,} parameters."
        )

    if not TYPE_CHECKING:  # A type checker would take this to mean that every attribute exists.

        def __getattr__(self, name: str) -> Any:
            descriptor = getattr(type(self), name, None)
            if hasattr(descriptor, "__get__"):  # It raised, so let it give its own message.
                return descriptor.__get__(self, type(self))
            raise AttributeError(self._explain_absence(name))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
