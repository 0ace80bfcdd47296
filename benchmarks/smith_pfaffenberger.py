"""The simulations of Smith and Pfaffenberger (1970), tables 1 to 3, beside the printed results."""

import warnings

import numpy as np
from joblib import Parallel, delayed

from benchmarks.common import table
from skem import RegressionImputer, SelectionIndex
from skem.datasets import make_candidates

REPLICATES = 10_000
METHODS = ["complete_case", "sequential", "em"]
PAPER = make_candidates(1, random_state=0)
TRUE = np.linalg.solve(
    PAPER.phenotypic_covariance, PAPER.genetic_covariance @ PAPER.economic_weights
)

# Groups beyond the 100 complete records, as (rows, missing traits), and the printed figures.
DESIGNS = {
    "100 complete": ([], "-2.17, 4.05, 9.45", "4.03, 2.17, 4.09", "3.40, 2.03, 4.44"),
    "+ 50 of traits 1, 2": (
        [(50, [2])],
        "-2.26, 4.01, 9.45",
        "3.16, 1.71, 4.09",
        "3.01, 1.49, 4.44",
    ),
    "+ 25 of trait 1 (table 1)": (
        [(50, [2]), (25, [1, 2])],
        "-2.32, 4.00, 9.45",
        "2.90, 1.71, 4.09",
        "2.92, 1.49, 4.44",
    ),
    "+ 50 of traits 2, 3 (table 2)": (
        [(50, [2]), (50, [0])],
        "-2.41, 4.23, 9.47",
        "3.33, 1.39, 4.72",
        "2.98, 1.11, 3.78",
    ),
}


def sample(groups, seed):
    root = np.linalg.cholesky(PAPER.phenotypic_covariance)
    complete = (
        np.random.default_rng(seed).standard_normal((100 + sum(n for n, _ in groups), 3)) @ root.T
    )
    X, start = complete.copy(), 100
    for count, missing in groups:
        X[start : start + count, missing] = np.nan
        start += count
    return X, complete


def coefficients(X, method):
    options = {"method": method, "compute_information": False}
    return SelectionIndex(PAPER.economic_weights, PAPER.genetic_covariance, **options).fit(X).coef_


def replicate(function, *arguments):
    def some(seeds):
        with warnings.catch_warnings(action="ignore"):  # G is near P, so some samples warn
            return [function(*arguments, seed) for seed in seeds]

    return np.concatenate(
        Parallel(n_jobs=-1)(map(delayed(some), np.array_split(range(REPLICATES), 20)))
    )


def estimates(groups, methods, seed):
    return [coefficients(sample(groups, seed)[0], method) for method in methods]


def listed(values):
    return ", ".join(f"{value:.2f}" for value in values)


def coefficient_rows():
    for name, (groups, means, errors, bound) in DESIGNS.items():
        methods = METHODS[1:] if groups else METHODS[::2]
        yield name, "printed (100 runs)", means, errors, bound
        for method, found in zip(
            methods, replicate(estimates, groups, methods).swapaxes(0, 1), strict=True
        ):
            yield (
                "",
                f"`{method}`",
                listed(found.mean(axis=0)),
                listed(((found - TRUE) ** 2).mean(axis=0)),
                "",
            )


def index_errors(seed):
    """For each method, the squared error of the 50 partial records' index under each filling."""
    X, complete = sample([(50, [2])], seed)
    by_mean = np.where(np.isnan(X), np.nanmean(X, axis=0), X)
    errors = []
    for method in METHODS:
        regressed = RegressionImputer(method=method, compute_information=False).fit_transform(X)
        fillings = np.array([complete, regressed, by_mean])[:, 100:]
        errors.append(
            ((fillings @ coefficients(X, method) - complete[100:] @ TRUE) ** 2).mean(axis=1)
        )
    return errors


def main():
    header = ["records", "estimator", "mean of b", "mean square error", "Cramér-Rao bound"]
    table("Tables 1 and 2", header, coefficient_rows())
    errors = replicate(index_errors).mean(axis=0).T
    names = [("its true value", 209.20), ("regression", 357.39), ("the mean", 500.62)]
    rows = [
        (name, f"{printed:.1f}", *(f"{e:.1f}" for e in row))
        for (name, printed), row in zip(names, errors, strict=True)
    ]
    table("Table 3", ["third trait filled by", "printed", *(f"`{m}`" for m in METHODS)], rows)
