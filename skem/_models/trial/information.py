"""The observed information about G and E, in the notation of `groups`.

With V_a the derivative of V by a parameter, and H = V⁻¹ X, the restricted likelihood has

    I_ab = tr(V_a V⁻¹ V_b (P y y' P + H Φ H' - V⁻¹ / 2)) - t_a' Φ t_b - tr(Φ T_a Φ T_b) / 2,

where t_a = H' V_a P y and T_a = H' V_a H. The profile likelihood of ML lacks the terms in H Φ H'
and T. The first term is a sum over groups, and t and T are sums that are combined at the end.
"""

from typing import NamedTuple

import numpy as np

from skem._models.symmetric import entries, multiplicity
from skem._models.trial.groups import Groups, flip, restricted_to
from skem._typing import Array

_SLICE_CELLS = 2**19


class Share(NamedTuple):
    """What one batch adds. Parameters run over the entries of G and then those of E."""

    effects: Array
    direct: Array  # the first term
    vectors: Array  # t_a, for the batch's own effects
    matrices: Array | None  # T_a


def batch_share(effects: Array, phi: Array, restricted: bool, groups: Groups) -> Share:
    weights, inverses = groups.batch.weights, groups.W.take(groups.batch.patterns, axis=0)
    columns = _columns(groups, inverses, effects)
    totals = _summed(weights, columns)
    rooted = columns * np.sqrt(weights)[:, :, None, None]
    forms = np.concatenate([_forms(totals, restricted), _forms(rooted, restricted)])
    factors = columns[..., :1]
    if restricted:  # with F F' = P y y' P + H Φ H'
        local = restricted_to(phi, groups.batch.effects)
        kept = np.flatnonzero(local.diagonal())
        root = np.zeros((len(local) + 1, len(kept) + 1))
        root[0, 0], root[1 + kept, 1:] = 1.0, np.linalg.cholesky(local[np.ix_(kept, kept)])
        factors = (columns.reshape(-1, len(root)) @ root).reshape(*columns.shape[:3], -1)
    matrices = forms[:, 1:, 1:] if restricted else None
    direct = _direct(groups, inverses, factors)
    return Share(groups.batch.effects, direct, forms[:, 0, 1:], matrices)


def combine(direct: Array, vectors: Array, matrices: Array | None, phi: Array) -> Array:
    information = direct - vectors @ phi @ vectors.T
    if matrices is not None:
        kept = np.flatnonzero(phi.diagonal())
        root = np.zeros(phi.shape)
        root[np.ix_(kept, kept)] = np.linalg.cholesky(phi[np.ix_(kept, kept)])
        for matrix in matrices:  # in place: these are the largest arrays of a fit
            matrix[:] = root.T @ matrix @ root
        flat = matrices.reshape(len(matrices), -1)
        information -= flat @ flat.T / 2
    return (information + information.T) / 2


def _summed(weights: Array, by_record: Array) -> Array:
    """The weighted sum over each group's records."""
    total = weights[:, None, :] @ by_record.reshape(*weights.shape, -1)
    return total.reshape(len(weights), *by_record.shape[2:])


def _columns(groups: Groups, W: Array, effects: Array) -> Array:
    """(m, n, t, 1 + effects): each record's rows of P y and of H. W is by record from here on."""
    batch, (m, n, t) = groups.batch, groups.batch.values.shape
    columns = np.empty((m, n, t, 1 + len(batch.effects)))
    fixed = effects[batch.effects].reshape(-1, t)[batch.levels].sum(axis=2)
    residuals = batch.values - fixed - groups.predictions(effects)[:, None]
    columns[..., 0] = np.einsum("mnab,mnb->mna", W, residuals)
    shrunk = -groups.C @ groups.couplings()[:, :, :-1]
    columns[..., 1:] = (W.reshape(m, n * t, t) @ shrunk).reshape(m, n, t, -1)
    by_record = columns.reshape(m * n, t, -1)
    for levels in batch.levels.reshape(m * n, -1).T:
        places = 1 + levels[:, None] * t + np.arange(t)
        by_record[np.arange(m * n)[:, None], :, places] += W.reshape(-1, t, t)
    return columns


def _forms(stack: Array, whole: bool) -> Array:
    """The sum of F' G_a F over a stack (..., t, c), for each entry a. Or just its first row."""
    t, width = stack.shape[-2:]
    flat = stack.reshape(-1, t * width)
    products = (flat if whole else stack[..., 0].reshape(-1, t)).T @ flat
    return _by_entry(products.reshape(t, -1, t, width).transpose(0, 2, 1, 3))


def _by_entry(tensor: Array) -> Array:
    """Contract the first two axes with each basis matrix G_a."""
    rows, columns = entries(len(tensor))
    both = tensor[rows, columns] + tensor[columns, rows]
    both[rows == columns] /= 2
    return both


def _traces(left: Array, right: Array) -> Array:
    """The sum of tr(G_a L G_b R) over two stacks of t x t matrices."""
    t = left.shape[-1]
    products = (left.reshape(-1, t * t).T @ right.reshape(-1, t * t)).reshape(t, t, t, t)
    return _by_entry(_by_entry(products.transpose(3, 0, 1, 2)).transpose(1, 2, 0)).T


def _direct(groups: Groups, W: Array, factors: Array) -> Array:
    A, C, weights = groups.A, groups.C, groups.batch.weights
    m, n, t, _ = factors.shape
    totals, weighted = _summed(weights, factors), W * weights[:, :, None, None]
    rest = np.eye(t) - A @ C
    between = rest @ A
    genetic = _traces(between, totals @ flip(totals) - between / 2)
    shared = (factors.reshape(m, n * t, -1) @ flip(totals)).reshape(W.shape)
    cross = _traces(rest[:, None] @ weighted, shared - W @ flip(rest)[:, None] / 2)
    residual = _traces(weighted, factors @ flip(factors) - W / 2 + W @ C[:, None] @ W)
    return np.block([[genetic, cross], [cross.T, residual - _within_groups(groups, W, factors)]])


def _within_groups(groups: Groups, W: Array, factors: Array) -> Array:
    """The part of the block for E that joins different records of one group."""
    m, n, t, width = factors.shape
    reduced = groups.T[:, None] @ W
    left = (reduced * groups.batch.weights[:, :, None, None]).transpose(0, 3, 2, 1)
    step = max(_SLICE_CELLS // (t**3 * (width + t)), 1)
    total = np.zeros((len(multiplicity(t)),) * 2)
    for start in range(0, m, step):
        part = slice(start, start + step)
        right = np.concatenate([factors[part], flip(reduced[part]) / np.sqrt(2)], axis=3)
        sums = left[part].reshape(-1, t * t, n) @ right.reshape(len(right), n, -1)
        by_entry = _by_entry(sums.reshape(len(right), t, t, t, -1).transpose(1, 3, 0, 2, 4))
        flat = by_entry.reshape(len(total), -1)
        total += flat @ flat.T
    return total
