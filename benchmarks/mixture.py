"""The mixture against scikit-learn's: one iteration, and a whole default fit."""

import warnings
from functools import partial

import numpy as np
from sklearn.datasets import make_blobs
from sklearn.mixture import GaussianMixture

from benchmarks.common import clusters, seconds, share_of_peak, table, timed_together, times
from skem import GaussianMixtureEM

SHAPES = [(1_000_000, 2, 3), (200_000, 10, 5), (100_000, 30, 10), (20_000, 100, 10)]


def unit_precisions(kind, count, size):
    shapes = {
        "full": (count, size, size),
        "tied": (size, size),
        "diag": (count, size),
        "spherical": (count,),
    }
    return np.ones(shapes[kind]) * (np.eye(size) if kind in ("full", "tied") else 1)


def iteration_times(X, centres, kind):
    """Ours and theirs. Each is a long fit less a short one, which leaves out the set-up."""
    count, size = centres.shape
    options = {
        "covariance_type": kind,
        "weights_init": np.full(count, 1 / count),
        "means_init": centres,
        "precisions_init": unit_precisions(kind, count, size),
        "init_params": "random_from_data",
        "tol": 0,
    }
    ours = partial(GaussianMixtureEM, count, accelerate=None, compute_information=False, **options)
    theirs = partial(GaussianMixture, count, **options)
    models = [ours(max_iter=1), ours(max_iter=17), theirs(max_iter=1), theirs(max_iter=5)]
    durations = [d for d, _ in timed_together([partial(m.fit, X) for m in models], 5, budget=8)]
    return (durations[1] - durations[0]) / 16, (durations[3] - durations[2]) / 4


def iterations():
    for n_rows, size, count in SHAPES:
        X, centres = clusters(n_rows, size, count, distance=3)
        ours, theirs = iteration_times(X, centres, "full")
        others = [iteration_times(X, centres, kind) for kind in ("tied", "diag", "spherical")]
        # Two products, for the densities and the sums, with each distinct feature of (1, x, xx').
        operations = 2 * n_rows * count * (size + 1) * (size + 2)
        yield (
            f"{n_rows:,} x {size}, k = {count}",
            seconds(ours),
            share_of_peak(operations, ours),
            seconds(theirs),
            times(theirs / ours),
            *(times(slow / fast) for fast, slow in others),
        )


def whole_fits():
    problems = [
        ("200,000 x 10, 5 far clusters", make_blobs(200_000, 10, centers=5, random_state=0)[0], 5),
        ("200,000 x 10, 5 clusters 8 apart", clusters(200_000, 10, 5, 8)[0], 5),
        ("20,000 x 10, 8 components for 5 clusters", clusters(20_000, 10, 5, 8)[0], 8),
        ("200,000 x 10, 8 components for 5 clusters", clusters(200_000, 10, 5, 8)[0], 8),
    ]
    for name, X, count in problems:
        fits = [
            partial(kind(count, random_state=0).fit, X)
            for kind in (GaussianMixtureEM, GaussianMixture)
        ]
        (ours, model), (theirs, peer) = timed_together(fits, budget=5)
        short = model.log_likelihood_ - peer.score(X) * len(X)
        passes = f"{model.n_passes_}" + ("" if model.converged_ else ", not converged")
        yield name, seconds(ours), passes, seconds(theirs), f"{ours / theirs:.2f}", f"{short:.2f}"


def main():
    with warnings.catch_warnings(action="ignore"):
        header = [
            "data",
            "skem",
            "share of peak",
            "scikit-learn",
            "full",
            "tied",
            "diag",
            "spherical",
        ]
        table("One mixture iteration", header, iterations())
        header = ["data", "skem", "passes", "scikit-learn", "ratio", "scikit-learn falls short by"]
        table("A default mixture fit", header, whole_fits())
