"""The algebra of one batch of groups, given G and E. No records x records matrix is formed.

For a record, W is the inverse of E on its observed traits, padded with zeros. For a group, A is the
sum of its records' W, and C = (G⁻¹ + A)⁻¹ is the covariance of its effect given the fixed effects.
Then V⁻¹ has the blocks δ W_r - W_r C W_s. Φ is (X' V⁻¹ X)⁻¹, and P is V⁻¹ - V⁻¹ X Φ X' V⁻¹.
"""

from typing import NamedTuple

import numpy as np

from skem._models import stacks
from skem._models.trial.batches import GroupBatch
from skem._typing import Array


class Variances(NamedTuple):
    root: Array  # S, with S S = G
    inverses: Array  # W for each pattern of holes
    log_dets: Array  # log det E_oo for each pattern


class Equations(NamedTuple):
    """A batch's share of the generalised least squares equations, for its own effects."""

    effects: Array
    matrix: Array  # X' V⁻¹ X
    vector: Array  # X' V⁻¹ y
    square: float  # y' V⁻¹ y
    log_det: float  # of V


class Gradients(NamedTuple):
    """Twice the derivatives of the log-likelihood."""

    genetic: Array
    genetic_by_size: Array  # the same, with each group weighted by its number of records
    residual: Array


def flip(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


class Groups:
    def __init__(self, batch: GroupBatch, variances: Variances) -> None:
        self.batch, self.t = batch, batch.values.shape[2]
        self.W = variances.inverses[batch.patterns]
        self.A = self.summed(self.W)
        t, root = self.t, variances.root
        halfway = (root @ self.A.reshape(-1, t * t).T.reshape(t, -1)).reshape(t, t, -1)
        whiteners = stacks.inverse_roots(stacks.pack(root @ halfway + np.eye(t)[:, :, None]))
        #: T, with C = T' T, from the inverse root of I + S A S.
        self.T = (whiteners.transpose(2, 0, 1).reshape(-1, t) @ root).reshape(-1, t, t)
        self.C = np.ascontiguousarray(flip(self.T)) @ self.T  # a view would go to a slower routine
        own = (batch.weights * variances.log_dets[batch.patterns]).sum()
        self.log_det = float(own + stacks.log_dets(whiteners).sum())

    @property
    def size(self) -> int:
        return self.batch.size

    def summed(self, by_record: Array) -> Array:
        """The weighted sum over each group's records."""
        m, n = self.batch.weights.shape
        total = self.batch.weights[:, None, :] @ by_record.reshape(m, n, -1)
        return total.reshape(m, *by_record.shape[2:])

    def couplings(self) -> Array:
        """B (m, t, effects): the sum of W_r X_r over each group's records. Too large to keep."""
        sums = self.batch.by_group_level @ self.W.reshape(-1, self.t**2)
        return np.ascontiguousarray(flip(sums.reshape(len(self.A), -1, self.t)))

    def equations(self) -> Equations:
        batch, t = self.batch, self.t
        q = len(batch.effects) // t
        weighted = self._times_w(batch.values)
        reduced = (self.T @ self.couplings()).reshape(-1, q * t)
        totals = (self.T @ self.summed(weighted)[:, :, None]).ravel()
        pairs = (batch.by_level_pair @ self.W.reshape(-1, t * t)).reshape(q, q, t, t)
        by_level = (batch.by_group_level @ weighted.reshape(-1, t)).reshape(-1, q * t).sum(axis=0)
        return Equations(
            batch.effects,
            pairs.transpose(0, 2, 1, 3).reshape(q * t, q * t) - reduced.T @ reduced,
            by_level - totals @ reduced,
            float(self.summed(weighted * batch.values).sum() - totals @ totals),
            self.log_det,
        )

    def solve(self, effects: Array) -> tuple[Array, Array, Array]:
        """The residuals y - X β, the groups' predicted effects, and P y."""
        fixed = effects[self.batch.effects].reshape(-1, self.t)[self.batch.levels].sum(axis=2)
        residuals = self.batch.values - fixed
        predictions = np.einsum("mab,mb->ma", self.C, self.summed(self._times_w(residuals)))
        return residuals, predictions, self._times_w(residuals - predictions[:, None])

    def local(self, phi: Array) -> Array:
        effects = self.batch.effects
        return phi if len(effects) == len(phi) else phi[np.ix_(effects, effects)]

    def error_covariances(self, phi: Array) -> Array:
        """Of each group's predicted effect, allowing for the estimated fixed effects."""
        return self.C + self.C @ self._through_phi(phi)[1] @ self.C

    def gradients(self, effects: Array, phi: Array | None) -> Gradients:
        """`phi` is None for maximum likelihood, which takes the fixed effects as known."""
        t, A, C, W = self.t, self.A, self.C, self.W
        projected = self.solve(effects)[2]
        totals, rest = self.summed(projected), np.eye(t) - A @ C
        genetic = totals[:, :, None] * totals[:, None, :] - rest @ A
        spread = C[:, None]  # of each record's fitted value
        if phi is not None:
            b_phi, omega = self._through_phi(phi)
            genetic += rest @ omega @ flip(rest)
            spread = (C + C @ omega @ C)[:, None] + self._fixed_spread(phi, C @ b_phi)
        weights = self.batch.weights
        weighted = (W * weights[:, :, None, None]).reshape(-1, t)
        residual = weighted.T @ (spread @ W).reshape(-1, t) - A.sum(axis=0)
        residual += (projected * weights[:, :, None]).reshape(-1, t).T @ projected.reshape(-1, t)
        by_size = np.tensordot(weights.sum(axis=1), genetic, 1)
        return Gradients(genetic.sum(axis=0), by_size, (residual + residual.T) / 2)

    def _fixed_spread(self, phi: Array, c_b_phi: Array) -> Array:
        """X Φ X' - 2 X Φ B' C for each record. Only its symmetric part counts."""
        t, levels = self.t, self.batch.levels
        q = len(self.batch.effects) // t
        pairs = self.local(phi).reshape(q, t, q, t).transpose(0, 2, 1, 3).reshape(q * q, t * t)
        crossed = flip(c_b_phi).reshape(-1, t * t)
        weighted = self.batch.by_level_pair.T @ pairs - 2 * (self.batch.by_group_level.T @ crossed)
        weights = self.batch.weights.reshape(-1, 1)
        return (weighted / np.where(weights > 0, weights, 1)).reshape(*levels.shape[:2], t, t)

    def _through_phi(self, phi: Array) -> tuple[Array, Array]:
        """B Φ and B Φ B' for each group."""
        couplings = self.couplings()
        b_phi = (couplings.reshape(-1, couplings.shape[2]) @ self.local(phi)).reshape(
            couplings.shape
        )
        return b_phi, b_phi @ flip(couplings)

    def _times_w(self, vectors: Array) -> Array:
        return np.einsum("mnab,mnb->mna", self.W, vectors)
