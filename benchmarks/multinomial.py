"""A large sparse multinomial, as in transcript quantification."""

import warnings
from functools import partial

import numpy as np
from scipy import sparse

from benchmarks.common import seconds, table, timed
from skem import MultinomialEM


def transcripts(n_cells, n_categories, seed=0):
    """Simulated reads. Each category is 1 to 5 of a gene's 10 transcripts, a third unexpressed."""
    rng = np.random.default_rng(seed)
    members = rng.integers(n_cells // 10, size=(n_categories, 1)) * 10 + rng.integers(
        10, size=(n_categories, 5)
    )
    rows, slots = np.nonzero(np.arange(5) < rng.integers(1, 6, size=(n_categories, 1)))
    compatibility = sparse.csr_array(
        (np.ones(len(rows)), (rows, members[rows, slots])), (n_categories, n_cells)
    )
    compatibility.data[:] = 1.0
    abundance = rng.lognormal(0, 1.5, n_cells) * (rng.uniform(size=n_cells) > 1 / 3)
    rates = compatibility @ (abundance / np.maximum(compatibility.sum(axis=0), 1))
    return compatibility, sparse.csr_array(
        rng.poisson(rates * 5e6 / rates.sum())[None].astype(float)
    )


def main():
    compatibility, counts = transcripts(50_000, 200_000)
    rows = []
    for name in (None, "squarem", "anderson", "aitken"):
        model = MultinomialEM(compatibility=compatibility, accelerate=name)
        with warnings.catch_warnings(action="ignore"):
            rows.append((name or "plain EM", *timed(partial(model.fit, counts), 1)))
    best = max(model.log_likelihood_ for *_, model in rows)
    table(
        "Multinomial with 50,000 cells and 200,000 categories",
        ["accelerator", "passes", "time", "converged", "short of the best"],
        [
            (
                name,
                f"{m.n_passes_:,}",
                seconds(duration),
                "yes" if m.converged_ else "no",
                f"{best - m.log_likelihood_:.0e}",
            )
            for name, duration, m in rows
        ],
    )
