"""One small problem for each model and variant, with its likelihood written independently."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from skem import GaussianMixtureEM, MissingMVNEstimator, MultinomialEM, VarianceComponentsEM
from skem.datasets import make_trial
from tests import oracles
from tests.helpers import correlated, fit_unfinished, two_clusters


class Case:
    scale_free = True

    def fit(self, X=None, sample_weight=None, **options):
        X = self.X if X is None else X
        return self.make(**options).fit(X, sample_weight=sample_weight)

    def em_step(self, params):
        model = self.make(accelerate=None, max_iter=1, tol=0, **self.start_at(params))
        return fit_unfinished(model, self.X).params_

    def moved(self, shift, scale):
        """The data in other units, and by how much that changes the log-likelihood."""
        return self.X * scale + shift, -(~np.isnan(self.X)).sum(axis=0) @ np.log(scale)


@dataclass
class Normal(Case):
    missing: float
    structure: str = "unstructured"
    linear_mean: bool = False
    ridge: float = 0.0

    @property
    def scale_free(self):
        return self.structure in ("unstructured", "diagonal") and not self.linear_mean

    @cached_property
    def X(self):
        return correlated(80, 3, self.missing)

    @property
    def design(self):
        return np.vander(np.arange(3.0), 2) if self.linear_mean else np.eye(3)

    def make(self, **options):
        return MissingMVNEstimator(
            covariance_structure=self.structure,
            mean_structure=self.design if self.linear_mean else None,
            ridge=self.ridge or "auto",
            **options,
        )

    def start_at(self, params):
        entries = params[self.design.shape[1] :]
        covariance = {
            "unstructured": oracles.symmetric,
            "diagonal": np.diag,
            "toeplitz": lambda lags: lags[np.abs(np.subtract.outer(range(3), range(3)))],
            "compound_symmetry": lambda two: two[1] + (two[0] - two[1]) * np.eye(3),
        }[self.structure](entries)
        mean = self.design @ params[: self.design.shape[1]]
        return {"location_init": mean, "covariance_init": covariance}

    def objective(self, params):
        mean, covariance = self.start_at(params).values()
        relative = covariance / np.nanvar(self.X, axis=0)
        prior = np.linalg.slogdet(relative)[1] + np.trace(np.linalg.inv(relative))
        return oracles.normal_log_density(self.X, mean, covariance).sum() - self.ridge * prior / 2


@dataclass
class Mixture(Case):
    missing: float
    type: str
    frozen: tuple = ()
    floor: float = 0.0

    @property
    def scale_free(self):
        return self.type != "spherical" and not self.frozen and not self.floor

    @cached_property
    def X(self):
        return two_clusters(120, self.missing)

    def make(self, **options):
        held = self._inits(*self._held()) if self.frozen else {}
        return GaussianMixtureEM(
            2,
            covariance_type=self.type,
            frozen=self.frozen,
            reg_covar=self.floor or "auto",
            random_state=0,
            **(held | options),
        )

    def _held(self):
        return np.array([0.6, 0.4]), np.array([[0.1, 0], [2.9, -1.4]]), np.array([np.eye(2)] * 2)

    def _parts(self, params):
        (weights, means, covariances), rest = self._held(), list(params)
        if "weights" not in self.frozen:
            weights = np.array([rest[0], 1 - rest.pop(0)])
        if "means" not in self.frozen:
            means, rest = np.reshape(rest[:4], (2, 2)), rest[4:]
        if "covariances" not in self.frozen:
            own = [rest, rest] if self.type == "tied" else np.reshape(rest, (2, -1))
            dense = self.type in ("full", "tied")
            covariances = np.array([oracles.symmetric(e) if dense else np.eye(2) * e for e in own])
        return weights, means, covariances

    def _inits(self, weights, means, covariances):
        inverses = np.linalg.inv(covariances)
        precisions = {
            "full": inverses,
            "tied": inverses[0],
            "diag": np.einsum("kjj->kj", inverses),
            "spherical": inverses[:, 0, 0],
        }[self.type]
        return {"weights_init": weights, "means_init": means, "precisions_init": precisions}

    def start_at(self, params):
        return self._inits(*self._parts(params))

    def objective(self, params):
        weights, means, covariances = self._parts(params)
        factors = np.exp(-self.floor * np.einsum("kjj->k", np.linalg.inv(covariances)) / 2)
        informative = self.X[~np.isnan(self.X).all(axis=1)]
        return oracles.mixture_log_density(informative, weights * factors, means, covariances).sum()


@dataclass
class Multinomial(Case):
    """Blood groups with a test that fails at rate s for group B, and optionally untyped samples."""

    overlapping: bool
    pseudo_count: float = 0.0
    scale_free = False

    @cached_property
    def X(self):
        rates = [6, 1.5, 0.7, 0.6, 9, 1][: 5 + self.overlapping]
        return np.random.default_rng(0).poisson(rates, (20, len(rates))).astype(float)

    def make(self, **options):
        b = "(q**2 + 2*q*r)"
        formulas = ["p**2 + 2*p*r", f"{b}*(1-s)", f"{b}*s", "2*p*q", "r**2", "2*p*q + r**2"]
        return MultinomialEM(
            formulas[: 5 + self.overlapping],
            simplices=[("p", "q", "r")],
            pseudo_count=self.pseudo_count,
            **options,
        )

    def start_at(self, params):
        p, q, s = params
        return {"probabilities_init": {"p": p, "q": q, "r": 1 - p - q, "s": s}}

    def objective(self, params):
        p, q, s = params
        r, b = 1 - p - q, q * (2 - 2 * p - q)
        chances = [p * (p + 2 * r), b * (1 - s), b * s, 2 * p * q, r**2, 2 * p * q + r**2]
        prior = self.pseudo_count * np.log([p, q, r, s, 1 - s]).sum()
        return self.X.sum(axis=0) @ np.log(chances[: self.X.shape[1]]) + prior


@dataclass
class Trial(Case):
    missing: float
    method: str

    @cached_property
    def X(self):
        covariances = {
            "genetic_covariance": [[2, 0.5], [0.5, 2]],
            "residual_covariance": np.eye(2) + 1,
        }
        data = make_trial(
            14,
            n_sites=2,
            missing_rate=self.missing,
            lost_plot_rate=0.25,
            random_state=1,
            **covariances,
        ).data
        blocks = np.random.default_rng(0).integers(3, size=len(data))
        codes = [pd.factorize(data[name])[0] for name in ("genotype", "site")]
        return np.column_stack([*codes, blocks, data.iloc[:, 2:]])

    def make(self, **options):
        return VarianceComponentsEM(0, fixed_effects=[1, 2], method=self.method, **options)

    def em_step(self, params):
        model = self.fit(warm_start=True).set_params(accelerate=None, max_iter=1, tol=0)
        model.genetic_covariance_, model.residual_covariance_ = map(
            oracles.symmetric, np.split(params, 2)
        )
        return fit_unfinished(model, self.X).params_

    def objective(self, params):
        genetic, residual = map(oracles.symmetric, np.split(params, 2))
        parts = self.X[:, 3:], self.X[:, 0], self.X[:, 1:3].T
        y, fixed, _, covariance = oracles.mixed_model(*parts, genetic, residual)
        return oracles.mixed_log_likelihood(y, fixed, covariance, self.method == "reml")

    def moved(self, shift, scale):
        X, traits = self.X.copy(), self.X[:, 3:]
        X[:, 3:] = traits * scale[-2:] + shift[-2:]
        degrees = (~np.isnan(traits)).sum(axis=0) - 4 * (self.method == "reml")
        return X, -degrees @ np.log(scale[-2:])


TYPES = ["full", "tied", "diag", "spherical"]
CASES = [
    Normal(0.0),
    Normal(0.3),
    Normal(0.3, ridge=2.0),
    Normal(0.3, "diagonal"),
    Normal(0.3, "compound_symmetry"),
    Normal(0.3, "toeplitz", linear_mean=True),
    Normal(0.3, linear_mean=True),
    *(Mixture(missing, type) for type in TYPES for missing in (0.0, 0.2)),
    *(Mixture(0.2, type, floor=0.05) for type in TYPES),
    Mixture(0.0, "full", frozen=("means",)),
    Mixture(0.2, "tied", frozen=("covariances",)),
    Mixture(0.2, "diag", frozen=("weights", "means")),
    Mixture(0.2, "spherical", frozen=("weights", "covariances")),
    Multinomial(False),
    Multinomial(True),
    Multinomial(True, pseudo_count=0.5),
    Trial(0.0, "reml"),
    Trial(0.2, "reml"),
    Trial(0.2, "ml"),
]
