"""Starting values for G and E, by the analysis of variance of each pair of traits."""

from functools import partial

import numpy as np

from skem._data.blocks import LocalBlocks
from skem._models import small
from skem._models.gaussian import Gaussian
from skem._models.symmetric import identity, with_eigenvalues_above
from skem._models.trial.batches import GroupBatch
from skem._models.trial.groups import flip
from skem._typing import Array

# EM is slow to leave a boundary, so the eigenvalues of E⁻¹G and of E's correlations start off it.
_LEAST_RATIO = 0.05
_LEAST_EIGENVALUE = 0.03


def moment_estimates(batches: LocalBlocks, masks: Array) -> tuple[Array, Array]:
    """A factor of G, and E, for traits of mean 0 and variance 1."""
    within, degrees, between, leak, n_groups = batches.sum(partial(_sums, masks))
    # A trait with no replicates has its variance split in half.
    residual = np.where(degrees >= 1, within / np.maximum(degrees, 1), identity(len(within)) / 2)
    np.fill_diagonal(residual, np.maximum(residual.diagonal(), 1e-4))
    residual = with_eigenvalues_above(residual, _LEAST_EIGENVALUE)
    genetic = (between - leak * residual) / np.maximum(n_groups - 1, 1)
    gaussian = Gaussian.of(np.zeros(len(residual)), residual)
    ratios, vectors = small.eigh(gaussian.whitener @ genetic @ gaussian.whitener.T)
    return gaussian.root @ vectors * np.sqrt(np.maximum(ratios, _LEAST_RATIO)), residual


def _sums(masks: Array, batch: GroupBatch) -> Array:
    """For each pair of traits, sums of products and their expected multiples of E and G."""
    seen = masks[batch.tallies.patterns].astype(float).take(batch.patterns, axis=0)
    weighted = seen * batch.weights[:, :, None]
    together = flip(weighted) @ seen
    counts = together.diagonal(0, 1, 2)
    present = (counts > 0).astype(float)
    shares = present / np.where(counts > 0, counts, 1)
    means = (batch.weights[:, None] @ batch.values)[:, 0] * shares
    deviations = batch.values - means[:, None]
    within = (deviations * weighted).reshape(-1, len(masks.T)).T
    within = within @ (deviations * seen).reshape(-1, len(masks.T))
    leaks = together * shares[:, :, None] * shares[:, None]  # of E into a group's means
    degrees = (together * (1 - shares[:, :, None] - shares[:, None] + leaks)).sum(axis=0)
    return np.array([within, degrees, means.T @ means, leaks.sum(axis=0), present.T @ present])
