"""Growth with the rows, peak memory, and the rate of a normal pass."""

import tracemalloc
import warnings
from functools import partial

import numpy as np

import skem
from benchmarks.common import (
    clusters,
    correlated,
    seconds,
    share_of_peak,
    table,
    timed_together,
)


def peak_memory(function, X):
    tracemalloc.start()
    function(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / X.nbytes:.1f}"


def growth():
    holed, mixed = correlated(1_000_000, 30)[0], clusters(1_000_000, 30, 3, 8)[0]
    imputer, index = (
        skem.RegressionImputer().fit(holed[:20_000]),
        skem.SelectionIndex(None, 0.1 * np.eye(30)),
    )
    tasks = [
        ("normal fit", skem.MissingMVNEstimator().fit, holed),
        ("mixture fit, k = 3", skem.GaussianMixtureEM(3, random_state=0).fit, mixed),
        ("imputer transform", imputer.transform, holed),
        ("index rank", index.fit(holed[:20_000]).rank, holed),
    ]
    for name, function, X in tasks:
        (tenth, _), (whole, _) = timed_together(
            [partial(function, X[:100_000]), partial(function, X)], 3, 20
        )
        yield name, seconds(tenth), seconds(whole), f"{whole / tenth:.1f}", peak_memory(function, X)


def normal_passes():
    for n_rows, size in [(100_000, 10), (20_000, 30)]:
        X = correlated(n_rows, size)[0]
        model = partial(skem.MissingMVNEstimator, accelerate=None, tol=0, compute_information=False)
        (short, _), (long, _) = timed_together([partial(model(max_iter=n).fit, X) for n in (1, 21)])
        patterns, counts = np.unique(np.isnan(X), axis=0, return_counts=True)
        # An inverse for each pattern, then three products for its moments or two for each row.
        products = 6 * size**3 * len(patterns) if size == 10 else 3 * size**2 * counts.sum()
        operations = products + (patterns.sum(axis=1) ** 3).sum()
        duration = (long - short) / 20
        yield (
            f"{n_rows:,} x {size}",
            f"{len(patterns):,}",
            seconds(duration),
            share_of_peak(operations, duration),
        )


def main():
    with warnings.catch_warnings(action="ignore"):
        table(
            "One pass of the normal model",
            ["data", "patterns", "time", "share of peak"],
            normal_passes(),
        )
        header = [
            "task, 30 columns",
            "100,000 rows",
            "1,000,000 rows",
            "ratio",
            "peak memory / input",
        ]
        table("Growth", header, growth())
