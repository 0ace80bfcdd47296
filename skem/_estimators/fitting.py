"""One call of `fit`: the settings it gives the loop, and the attributes it makes of the result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skem._data.convert import quoted
from skem._data.threads import Threads
from skem._em.loop import Iteration, Result, Settings
from skem._em.model import Information, Model
from skem._em.uncertainty import Uncertainty, blank
from skem._estimators.callbacks import Tick
from skem._typing import Array
from skem._warnings import IdentifiabilityWarning, warn

AUTO_INFORMATION_SIZE = 1500
#: A fit holds about ten matrices of this order at once, which is 5 GB.
MAX_INFORMATION_SIZE = 8000

Attributes = dict[str, Any]


@dataclass(frozen=True)
class Fitting:
    estimator: Any
    threads: Threads
    tick: Tick
    previous: Attributes  # the last fit's attributes under warm_start, else empty

    def settings(self, offset: float = 0.0, warm: bool = False) -> Settings:
        """`offset` takes the model's log-likelihood to the user's units."""
        estimator, count = self.estimator, 0
        interval = 1 if estimator.verbose > 1 else getattr(estimator, "verbose_interval", 10)

        def observe(iteration: Iteration) -> bool:
            nonlocal count
            count += 1
            if estimator.verbose and count % interval == 0:
                self.say(
                    f"iteration {count} ({iteration.kind}): log-likelihood "
                    f"{iteration.objective + offset:.6f} after {iteration.n_passes} passes"
                )
            return self.tick()

        return Settings(
            estimator.accelerate,
            estimator.aitken_terms,
            estimator.tol,
            estimator.max_iter,
            warm,
            observe,
        )

    def say(self, message: str) -> None:
        if self.estimator.verbose:
            print(f"[{type(self.estimator).__name__}] {message}")

    def wants_information(self, n_params: int) -> bool:
        """Call this before allocating anything, since it refuses a size that would not fit."""
        wanted = self.estimator.compute_information
        if isinstance(wanted, str):
            return n_params <= AUTO_INFORMATION_SIZE
        if wanted and n_params > MAX_INFORMATION_SIZE:
            raise ValueError(
                f"compute_information=True needs matrices of {n_params:,} x {n_params:,} here, and "
                f"the limit is {MAX_INFORMATION_SIZE:,} parameters. Set compute_information=False, "
                "or fit a smaller model."
            )
        return bool(wanted)

    def run_attributes(self, result: Result, offset: float = 0.0) -> Attributes:
        n_iter, converged = len(result.iterations), result.status == "converged"
        log_likelihood = result.point.objective - result.point.penalty + offset
        self.say(
            f"{'converged' if converged else 'stopped'} after {n_iter} iterations and "
            f"{result.n_passes} passes: log-likelihood {log_likelihood:.6f}"
        )
        warn_if_unfinished(result, type(self.estimator).__name__)
        warn_if_fell(
            result,
            "The data are so near to degenerate that rounding spoils the fit. Drop columns that "
            "others nearly determine, or fit a smaller model.",
        )
        return {
            "log_likelihood_": log_likelihood,
            "converged_": converged,
            "n_iter_": n_iter,
            "n_passes_": result.n_passes,
            "history_": result.history(offset),
        }


def warn_if_unfinished(result: Result, who: str) -> None:
    if result.status == "max_iter" and result.iterations:
        warn(
            f"{who} did not converge in max_iter={len(result.iterations)} iterations, so the "
            "estimates may be short of the maximum. Increase max_iter or tol, or check whether "
            "the model has more parameters than the data can determine.",
            ConvergenceWarning,
        )


def warn_if_fell(result: Result, advice: str) -> None:
    values = np.array([iteration.objective for iteration in result.iterations])
    falls = values[:-1] - values[1:]
    if (falls > 1e-3 + 1e-8 * np.abs(values[1:])).any():
        warn(
            f"The log-likelihood fell by {falls.max():.3g} in one iteration, which an EM step "
            f"cannot do. {advice}",
            ConvergenceWarning,
        )


def uncertainty_at(
    model: Model, result: Result, params: Array | None = None
) -> tuple[Information, Uncertainty]:
    """The information where the run ended, or at `params` if the estimates were moved after it."""
    slack = float(np.abs(result.point.step).max(initial=0.0))
    if params is None and result.information is not None:
        return result.information, Uncertainty.of(result.information, result.spectrum, slack)
    information = model.information(result.point.params if params is None else params)
    return information, Uncertainty.of(information, slack=slack)


def louis_attributes(
    fitted: Attributes,
    complete: Array,
    missing: Array,
    uncertainty: Uncertainty,
    unknown: Array | None = None,
) -> Attributes:
    """All are for `params_` in the user's units. The `unknown` get NaN, and no warning here."""
    covariance = uncertainty.covariance()
    if unknown is not None:
        covariance = blank(covariance, unknown)
    errors = np.sqrt(covariance.diagonal())
    warn_if_undetermined(errors, fitted["param_names_"], fitted["converged_"], unknown)
    return {
        "observed_information_": complete - missing,
        "complete_information_": complete,
        "missing_information_": missing,
        "params_covariance_": covariance,
        "standard_errors_": errors,
        "fraction_missing_information_": np.where(
            np.isnan(errors), np.nan, uncertainty.fraction_missing()
        ),
        "convergence_rate_": max(uncertainty.rate, 0.0),
    }


def in_user_units(information: Information, factors: Array) -> tuple[Array, Array]:
    """The complete and the missing information, for parameters multiplied by `factors`."""
    units = np.outer(factors, factors)
    complete, missing = information.complete, information.missing
    return information.in_params(complete) / units, information.in_params(missing) / units


def warn_if_undetermined(
    errors: Array, names: Array, converged: bool, explained: Array | None = None
) -> None:
    """Warn of NaN standard errors that no other warning accounts for."""
    unknown = np.isnan(errors) if explained is None else np.isnan(errors) & ~explained
    if unknown.any() and converged:
        warn(
            f"The data do not determine {quoted(names[unknown])}: other values fit as well, and "
            "the standard errors are NaN. Simplify the model, or add data that tell these apart.",
            IdentifiabilityWarning,
        )
