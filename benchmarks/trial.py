"""Variance components against R's nlme, and on large trials."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import SHARED, run_r, seconds, table, timed, times
from skem import VarianceComponentsEM
from skem.datasets import make_trial


def real_trials():
    if not SHARED.is_dir():
        print("\nSkipping the potato and barley trials: ../shared is absent.")
        return
    potato = pd.read_csv(SHARED / "data/potato_cip_ptfs.csv")
    cells = potato.reset_index(names="plot").melt(["plot", "geno", "loc"], ["ttya", "dm"], "trait")
    cells = (
        cells.dropna()
        .rename(columns={"geno": "group", "loc": "site"})
        .sort_values(["plot", "trait"])
    )
    with tempfile.TemporaryDirectory() as folder:
        cells.to_csv(Path(folder) / "cells.csv", index=False)
        theirs, reported = run_r("nlme", Path(folder) / "cells.csv")
    model = VarianceComponentsEM("geno", fixed_effects="loc", traits=["ttya", "dm"])
    ours = timed(partial(model.fit, potato), 15)[0]
    assert np.allclose(reported, model.log_likelihood_, atol=1e-3), "nlme fitted another model"
    yield "potato, 382 plots, 2 traits", seconds(ours), seconds(theirs), times(theirs / ours)
    barley = pd.read_csv(SHARED / "data/barley_steptoe_morex.csv")
    ours = timed(partial(VarianceComponentsEM("gen", fixed_effects="env").fit, barley))[0]
    yield "barley, 2,432 plots, 8 traits", seconds(ours), "", ""


def simulated_trials():
    for n_traits, n_groups, n_sites, n_replicates in [
        (5, 1000, 5, 2),
        (5, 10_000, 5, 2),
        (5, 50_000, 2, 1),
        (5, 2000, 50, 1),
        (20, 200, 3, 3),
    ]:
        genetic = (np.eye(n_traits) + 1) / 2
        data = make_trial(
            n_groups,
            n_sites=n_sites,
            n_replicates=n_replicates,
            genetic_covariance=genetic,
            residual_covariance=2 * genetic,
            lost_plot_rate=0,
            random_state=0,
        ).data
        model = VarianceComponentsEM("genotype", fixed_effects="site")
        name = f"{len(data):,} plots, {n_traits} traits, {n_groups:,} groups, {n_sites} sites"
        yield name, seconds(timed(partial(model.fit, data), 3)[0]), "", ""


def main():
    rows = [*real_trials(), *simulated_trials()]
    table("REML with standard errors", ["trial", "skem", "nlme", "faster by"], rows)
