"""How often 95% intervals hold the true value, on simulated data with values missing at random."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from scipy.special import expit

import skem
from benchmarks.common import table
from skem.datasets import make_candidates, make_trial

REPLICATES = 2000
IMPUTATIONS = 20
LOWER = np.tril_indices(3)
P = make_candidates(1, random_state=0).phenotypic_covariance


def holds(summary, truth):
    return ((summary.lower <= truth) & (truth <= summary.upper)).to_numpy()


def candidates(n_rows, seed, mechanism="mar", **options):
    return make_candidates(
        n_rows, missing_rate=0.3, mechanism=mechanism, random_state=seed, **options
    )


def normal(n_rows, seed, method="em", mechanism="mar"):
    model = skem.MissingMVNEstimator(method=method).fit(candidates(n_rows, seed, mechanism).data)
    return holds(model.summary(), [0, 0, 0, *P[LOWER]])


def toeplitz(n_rows, seed):
    covariance = np.array([[4, 2, 1], [2, 4, 2], [1, 2, 4]])
    X = candidates(
        n_rows, seed, phenotypic_covariance=covariance, genetic_covariance=covariance / 2
    ).data
    model = skem.MissingMVNEstimator(covariance_structure="toeplitz", mean_structure="constant")
    return holds(model.fit(X).summary(), [0, 4, 2, 1])


def index(n_rows, seed):
    c = candidates(n_rows, seed)
    model = skem.SelectionIndex(c.economic_weights, c.genetic_covariance).fit(c.data)
    return holds(
        model.coef_summary(), np.linalg.solve(P, c.genetic_covariance @ c.economic_weights)
    )


def mixture(n_rows, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows, 2)) + np.outer(rng.uniform(size=n_rows) > 0.4, [4, 2])
    X[rng.uniform(size=n_rows) < 0.5 * expit(X[:, 0] - 2), 1] = np.nan
    model = skem.GaussianMixtureEM(2, random_state=0).fit(X)  # k-means starts are sorted by mean
    return holds(model.summary(), [0.4, 0, 0, 4, 2, 1, 0, 1, 1, 0, 1])


def multinomial(n_rows, seed):
    rng, truth = np.random.default_rng(seed), [0.4, 0.1, 0.2, 0.3]
    first, second = np.divmod(rng.choice(4, n_rows, p=truth), 2)
    lost = rng.uniform(size=n_rows) < np.where(first, 0.5, 0.15)
    X, compatibility, _ = skem.partial_table(
        pd.DataFrame({"a": first, "b": np.where(lost, np.nan, second)})
    )
    return holds(skem.MultinomialEM(compatibility=compatibility).fit(X).summary(), truth[:3])


def trial(n_groups, seed):
    simulated = make_trial(n_groups, missing_rate=0, random_state=seed)
    data, genetic, residual = (
        simulated.data,
        simulated.genetic_covariance,
        simulated.residual_covariance,
    )
    low = expit(-stats.zscore(data.trait_1.to_numpy()))
    data[simulated.traits[1:]] = data[simulated.traits[1:]].mask(
        np.random.default_rng(seed).uniform(size=(len(data), 2)) < 0.6 * low[:, None]
    )
    model = skem.VarianceComponentsEM("genotype", fixed_effects="site").fit(data)
    miss = np.abs(model.heritability_ - genetic.diagonal() / (genetic + residual).diagonal())
    components = holds(model.summary(), [*genetic[LOWER], *residual[LOWER]])
    return [*components, *(miss < 1.96 * model.heritability_se_)]


def pooled(n_rows, seed):
    """Rubin's rules for the mean of the third trait and its regression on the first."""
    X, fits = candidates(n_rows, seed).data.to_numpy(), []
    imputer = skem.RegressionImputer(sample_posterior=True, random_state=seed).fit(X)
    for _ in range(IMPUTATIONS):
        first, _, third = imputer.transform(X).T
        line = stats.linregress(first, third)
        fits.append([[third.mean(), line.slope], [third.var(ddof=1) / n_rows, line.stderr**2]])
    values, variances = np.swapaxes(fits, 0, 1)
    between = (1 + 1 / IMPUTATIONS) * values.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    reach = stats.t.ppf(0.975, (IMPUTATIONS - 1) * (total / between) ** 2) * np.sqrt(total)
    return np.abs(values.mean(axis=0) - [0, P[0, 2] / P[0, 0]]) < reach


STUDIES = [
    ("normal", normal, 400),
    ("normal, Toeplitz with one mean", toeplitz, 400),
    ("index coefficients", index, 400),
    ("mixture of two", mixture, 800),
    ("partly classified table", multinomial, 400),
    ("trial: G, E and heritabilities (n is groups)", trial, 200),
    (f"{IMPUTATIONS} pooled imputations", pooled, 400),
    (
        "sequential, missing completely at random",
        partial(normal, method="sequential", mechanism="mcar"),
        400,
    ),
    (
        "complete case, missing completely at random",
        partial(normal, method="complete_case", mechanism="mcar"),
        800,
    ),
    ("normal, small sample", normal, 40),
    ("trial, few groups", trial, 25),
    ("sequential, missing at random", partial(normal, method="sequential"), 400),
    ("complete case, missing at random", partial(normal, method="complete_case"), 400),
]


def coverage(study, size, seeds):
    with warnings.catch_warnings(action="ignore"):
        return [study(size, int(seed)) for seed in seeds]


def rows():
    for name, study, size in STUDIES:
        parts = np.array_split(range(REPLICATES), 8)
        hits = np.concatenate(
            Parallel(n_jobs=-1)(delayed(coverage)(study, size, part) for part in parts)
        )
        shares = 100 * hits.mean(axis=0)
        yield (
            name,
            size,
            len(shares),
            f"{shares.mean():.1f}",
            f"{shares.min():.1f} to {shares.max():.1f}",
        )


def main():
    table(
        "Coverage of 95% intervals", ["estimator", "n", "quantities", "mean, %", "range, %"], rows()
    )
