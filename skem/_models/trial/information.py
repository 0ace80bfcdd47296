"""The observed information about G and E, in the notation of `groups`.

With V_a the derivative of V by a parameter, and H = V⁻¹ X, the restricted likelihood has

    I_ab = tr(V_a V⁻¹ V_b (P y y' P + H Φ H' - V⁻¹ / 2)) - t_a' Φ t_b - tr(Φ T_a Φ T_b) / 2,

where t_a = H' V_a P y and T_a = H' V_a H. The profile likelihood of ML lacks the terms in H Φ H'
and T. The first term is a sum over groups, and t and T are sums that are combined at the end.

An entry of E with the basis matrix G_a lowers each W at the rate W G_a W. All that is linear in W
falls at the rate that the same tally makes of those, so here too no record is visited. Arrays
have the K entries of a covariance on their last axis.
"""

from typing import NamedTuple

import numpy as np

from skem._data.blocks import add_all
from skem._models.sparsity import dense
from skem._models.symmetric import (
    congruence,
    entries,
    identity,
    multiplicity,
    n_entries,
    positions,
    sandwich_form,
    symmetrised,
    vech,
)
from skem._models.trial.groups import Groups, flip, restricted_to, times
from skem._typing import Array

_SLICE_CELLS = 2**20


class Share(NamedTuple):
    """What one batch adds. Parameters run over the entries of G and then those of E."""

    effects: Array
    direct: Array  # the first term
    vectors: Array  # t_a, for the batch's own effects
    matrices: Array | None  # T_a


class _Rates(NamedTuple):
    """How fast the sums of W fall with each entry of E."""

    A: Array  # (m, t, t, K)
    couplings: Array  # (m, t, columns, K)
    equations: Array  # (effects, columns, K): of the sum of X' W (X, y)


def batch_share(moments: Array, effects: Array, phi: Array | None, groups: Groups) -> Share:
    """`moments` is as for `Groups.gradients`, and `phi` is None for ML."""
    own, couplings, rates = groups.batch.effects, groups.couplings(), _rates(groups)
    factor = _factor(effects[own], None if phi is None else restricted_to(phi, own))
    rest = identity(groups.t) - groups.A @ groups.C
    shrunk, totals = groups.C @ couplings, rest @ couplings
    # Each group's sum of W G_a W ((X, y) - C B).
    net = rates.couplings - flip(shrunk)[:, None] @ rates.A
    scatter = symmetrised(groups.expectations(moments)[1])
    direct = _direct(groups, rest, scatter, times(totals, factor), rates.A, factor.T @ net)
    net += rates.couplings
    count, width = net.shape[-1], len(factor)
    forms = np.empty((width, width, 2 * count))  # (X, y)' V⁻¹ V_a V⁻¹ (X, y), but for y with itself
    forms[..., :count] = _genetic_forms(totals)
    forms[..., count:] = _residual_forms(rates.equations, shrunk, net)
    vectors = (factor[:, 0] @ forms.reshape(width, -1)).reshape(width, -1)[:-1]
    return Share(own, direct, vectors, None if phi is None else forms[:-1, :-1])


def combine(direct: Array, vectors: Array, matrices: Array | None, phi: Array) -> Array:
    information = direct - vectors.T @ phi @ vectors
    if matrices is not None:
        root, step = _root(phi).T, max(4 * _SLICE_CELLS // matrices[0].size, 1)
        for view in (matrices, matrices.swapaxes(0, 1)):  # in place: the largest array of a fit
            for start in range(0, len(view), step):
                view[start : start + step] = root @ view[start : start + step]
        flat = matrices.reshape(-1, len(direct))
        information -= flat.T @ flat / 2
    return symmetrised(information)


def _root(phi: Array) -> Array:
    """Cholesky's, with zeros for the effects that are not estimated."""
    kept, root = phi.diagonal().nonzero()[0], np.zeros(phi.shape)
    root[kept[:, None], kept] = np.linalg.cholesky(restricted_to(phi, kept))
    return root


def _factor(effects: Array, phi: Array | None) -> Array:
    """F, with F F' the moments of v = (-β, 1), and v its first column."""
    factor = np.zeros((len(effects) + 1, 1 if phi is None else len(effects) + 1))
    factor[:-1, 0], factor[-1, 0] = -effects, 1.0
    if phi is not None:
        factor[:-1, 1:] = _root(phi)
    return factor


def _rates(groups: Groups) -> _Rates:
    m, t, q, count = len(groups.A), groups.t, groups.q, n_entries(groups.t)
    step = max(_SLICE_CELLS // count**2, 1)
    starts = range(0, len(groups.W), step)
    own, by_level, by_pair, of_y = add_all(_tallied(groups, i, i + step) for i in starts)
    of_y = _by_entry(of_y.reshape(-1, t, count).take(positions(t), axis=2).transpose(0, 2, 1, 3))

    def joined(sums: Array, last: Array) -> Array:
        """From packed blocks for q levels, and y, to (rows, t, columns, K)."""
        places = np.arange(q)[:, None] * count + positions(t)[:, None]
        blocks = sums.reshape(len(last), -1, count).take(places.reshape(t, -1), axis=1)
        return np.concatenate([blocks, last[:, :, None]], axis=2)

    return _Rates(
        own.reshape(m, count, count).take(positions(t), axis=1),
        joined(by_level, of_y[:m]),
        joined(by_pair, of_y[m:]).reshape(q * t, -1, count),
    )


def _tallied(groups: Groups, start: int, stop: int) -> tuple[Array, ...]:
    """For some patterns, the three tallies of vech(W G_a W), and that of W y vech(W)'."""
    batch, W, t = groups.batch, groups.W[start:stop], groups.t
    rates = np.ascontiguousarray(congruence(W.T).reshape(-1, len(W)).T)
    values = dense(batch.values[:, start * t : stop * t]).reshape(-1, len(W), t)
    return (
        batch.by_group[:, start:stop] @ rates,
        batch.by_group_level[:, start:stop] @ rates,
        batch.by_level_pair[:, start:stop] @ rates,
        (values.swapaxes(0, 1) @ W).reshape(len(W), -1).T @ vech(W),
    )


def _genetic_forms(totals: Array) -> Array:
    """From each group's sum of V⁻¹ (X, y)."""
    m, t, width = totals.shape
    flat = totals.reshape(m, -1)
    return _by_entry((flat.T @ flat).reshape(t, width, t, width).transpose(1, 3, 0, 2))


def _residual_forms(equations: Array, shrunk: Array, both: Array) -> Array:
    """`both` is the sum of the net and the whole rates of B."""
    m, t, width, _ = both.shape
    half = (shrunk.reshape(m * t, width).T / -2 @ both.reshape(m * t, -1)).reshape(width, width, -1)
    half[:-1] += equations / 2
    half[-1, :-1] += equations[:, -1] / 2
    return half + half.swapaxes(0, 1)


def _direct(
    groups: Groups, rest: Array, scatter: Array, totals: Array, of_a: Array, net: Array
) -> Array:
    """`totals` and `net` have been multiplied by F."""
    (m, t, _, count), T, W = net.shape, groups.T, groups.W
    between = rest @ groups.A
    genetic = _traces(between, totals @ flip(totals).copy() - between / 2)
    changes = totals[:, None] @ net - rest[:, None] @ of_a / 2
    changes = rest.swapaxes(0, 1).reshape(t, -1) @ changes.reshape(m * t, -1)
    cross = _by_entry(changes.reshape(t, t, count).T)
    residual = _traces(W, W @ scatter @ W - W * groups.batch.pattern_weights[:, None, None] / 2)
    # The parts that join different records of one group.
    for rates in (net, T[:, None] @ of_a / 2**0.5):
        reduced = (T @ rates.reshape(m, t, -1)).reshape(-1, count)
        residual -= reduced.T @ reduced
    return np.concatenate([np.hstack([genetic, cross.T]), np.hstack([cross, residual])])


def _by_entry(tensor: Array) -> Array:
    """Contract the last two axes with each G_a."""
    t = tensor.shape[-1]
    rows, columns = entries(t)
    return (tensor[..., rows, columns] + tensor[..., columns, rows]) * (multiplicity(t) / 2)


def _traces(left: Array, right: Array) -> Array:
    """The sum of tr(G_a L G_b R) over two stacks of symmetric matrices."""
    half = multiplicity(left.shape[-1]) / 2
    return sandwich_form(vech(left).T @ vech(right)) * (half[:, None] * half)
