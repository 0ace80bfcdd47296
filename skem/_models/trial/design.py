"""The fixed factors of a trial: which levels each trait can estimate, and a first fit of them."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from skem._typing import Array


class TraitDesign(NamedTuple):
    kept: Array  # the levels whose effects are estimated; the others are held at 0
    aliases: Array  # (levels, dropped): combinations of effects that change no observed record
    effects: Array  # by least squares


def incidence(levels: Array, n_levels: int, weights: Array | float = 1.0) -> sparse.csr_array:
    """(records, levels), from each record's level of each factor."""
    n_records, n_factors = levels.shape
    data = np.repeat(np.broadcast_to(weights, n_records).astype(float), n_factors)
    starts = np.arange(n_records + 1) * n_factors
    return sparse.csr_array((data, levels.ravel(), starts), (n_records, n_levels))


def trait_design(levels: Array, sizes: list[int], values: Array, weights: Array) -> TraitDesign:
    """For the records that observe one trait. `sizes` counts the levels of each factor."""
    n_levels = sum(sizes)
    weighted = incidence(levels, n_levels, weights).T
    gram = (weighted @ incidence(levels, n_levels)).toarray()
    # Offering each later factor's first level last makes it the baseline, as R does.
    baselines = np.cumsum(sizes)[:-1]
    order = np.concatenate([np.delete(np.arange(n_levels), baselines), baselines])
    kept = np.sort(_independent(gram, order))
    dropped = np.delete(np.arange(n_levels), kept)
    factor = scipy.linalg.cho_factor(gram[np.ix_(kept, kept)])
    aliases = np.zeros((n_levels, len(dropped)))
    aliases[dropped] = np.eye(len(dropped))
    aliases[kept] = -scipy.linalg.cho_solve(factor, gram[np.ix_(kept, dropped)])
    centre = np.average(values, weights=weights)
    effects = np.zeros(n_levels)
    effects[kept] = scipy.linalg.cho_solve(factor, (weighted @ (values - centre))[kept])
    # The first factor's levels come first, so those observed are all kept. They carry the mean.
    effects[kept[kept < sizes[0]]] += centre
    return TraitDesign(kept, aliases, effects)


def _independent(gram: Array, order: Array) -> Array:
    """Take each column that is no combination of those already taken, by Cholesky's elimination."""
    factor: Array = np.zeros(gram.shape)
    kept: list[int] = []
    for j in order:
        rest = gram[j] - factor[: len(kept), j] @ factor[: len(kept)]
        if rest[j] > 1e-9 * gram[j, j]:
            factor[len(kept)] = rest / np.sqrt(rest[j])
            kept.append(j)
    return np.array(kept, dtype=np.intp)
