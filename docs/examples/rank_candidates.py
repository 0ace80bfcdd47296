"""Rank simulated candidates whose records are incomplete, and compare with two shortcuts."""

import warnings

import pandas as pd

import skem

SELECTED = 0.1


def simulate(seed):
    return skem.datasets.make_candidates(1000, missing_rate=0.3, random_state=seed)


def gains(candidates):
    """The mean true merit of the selected candidates, for each way of handling the holes."""
    X, index = (
        candidates.data,
        skem.SelectionIndex(candidates.economic_weights, candidates.genetic_covariance),
    )
    tables = {
        "all records (skem)": X,
        "complete records only": X.dropna(),
        "holes filled with means": X.fillna(X.mean()),
    }
    count = int(SELECTED * len(X))
    return {
        name: candidates.merit[index.fit(table).rank(table).index[:count]].mean()
        for name, table in tables.items()
    }


candidates = simulate(seed=0)
index = skem.SelectionIndex(candidates.economic_weights, candidates.genetic_covariance)
index.fit(candidates.data)

incomplete = candidates.data.isna().any(axis=1).mean()
print(
    f"1,000 simulated candidates, {incomplete:.0%} of them with unmeasured traits. The top ten:\n"
)
print(index.rank(candidates.data, select=SELECTED).head(10).round(2).to_string())
print("\nIndex coefficients, with 95% intervals:\n")
print(index.coef_summary().round(2).to_string())

with warnings.catch_warnings(
    action="ignore", category=skem.SelectionWarning
):  # the shortcuts earn it
    gain = pd.DataFrame([gains(simulate(seed)) for seed in range(50)]).mean()
print(f"\nGain in true merit from selecting the best {SELECTED:.0%}, over 50 such simulations:\n")
for name, value in gain.items():
    more = gain.iloc[0] / value - 1
    print(f"  {name:<26}{value:5.1f}" + (f"   skem gains {more:.0%} more" if more else ""))
