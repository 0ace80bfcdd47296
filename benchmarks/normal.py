"""The normal model against R's Amelia and lavaan, and the imputer against scikit-learn's."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer

from benchmarks.common import correlated, run_r, seconds, table, timed, timed_together, times
from skem import MissingMVNEstimator, RegressionImputer

PEER_LIMIT = 40


def against_r():
    for shape in [(100_000, 10), (20_000, 30)]:
        X = correlated(*shape)[0]
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "data.csv"
            pd.DataFrame(X).add_prefix("x").to_csv(path, index=False)
            peers = [run_r(name, path, PEER_LIMIT)[0] for name in ("Amelia", "lavaan")]
        fastest = min((time for time in peers if np.isfinite(time)), default=np.nan)
        shown = [f"over {PEER_LIMIT} s" if np.isinf(time) else seconds(time) for time in peers]
        for errors in (False, True):
            models = [
                MissingMVNEstimator(compute_information=errors, n_threads=n) for n in (None, 1)
            ]
            (ours, _), (one, _) = timed_together([partial(m.fit, X) for m in models], repeats=20)
            name = "{:,} x {}".format(*shape), "yes" if errors else "no"
            yield *name, seconds(ours), *shown, times(fastest / ours), times(fastest / one)


def imputers():
    X, complete = correlated(10_000, 10)
    holes, ours = np.isnan(X), None
    for imputer in [RegressionImputer(), IterativeImputer(), KNNImputer(), SimpleImputer()]:
        with warnings.catch_warnings(action="ignore"):
            duration, filled = timed(partial(imputer.fit_transform, X), budget=4)
        ours = ours or duration
        error = np.sqrt(np.mean((filled - complete)[holes] ** 2))
        yield type(imputer).__name__, seconds(duration), f"{duration / ours:.3g}", f"{error:.4f}"


def main():
    header = ["data", "standard errors", "skem", "Amelia", "lavaan", "faster by", "on one thread"]
    table("Normal with 20% of cells missing", header, list(against_r()))
    table("Imputing 10,000 x 10", ["imputer", "time", "relative", "RMS error"], imputers())
