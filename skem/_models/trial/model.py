"""Parameter-expanded EM for REML and ML (Liu, Rubin and Wu 1998).

The parameters are the entries of S, the symmetric root of G, and those of E. A group's effect is
S z with z standard normal, and the M-step refits both the regression on z and the covariance of z.
G is then always positive semi-definite, and a singular G is an ordinary maximum in S.
The fixed effects are solved exactly in every pass.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from skem._data.blocks import LocalBlocks
from skem._em.model import EPS, Information, Model, Point
from skem._models import small, stacks
from skem._models.gaussian import LOG_2PI, Gaussian
from skem._models.symmetric import (
    block_diagonal,
    congruence,
    identity,
    is_positive_definite,
    multiplicity,
    n_entries,
    sandwich_form,
    symmetrised,
    unvech,
    vech,
)
from skem._models.trial import information
from skem._models.trial.batches import GroupBatch
from skem._models.trial.groups import Gradients, Groups, Variances, flip, restricted_to
from skem._typing import Array

#: The least eigenvalue of E, for traits of unit variance.
RESIDUAL_FLOOR = 1e-8
# An eigenvalue of E⁻¹G below this is tried at exactly 0.
_NEARLY_SINGULAR = 1e-4
# A root of such an eigenvalue below this is rounding.
_ZERO_ROOT = 1e-9
# The complete information is infinite at a singular G, so it takes S's eigenvalues above this.
_LEAST_ROOT = 1e-4
_MAX_FORM_CELLS = 2.5e8


class Solved(NamedTuple):
    groups: LocalBlocks
    effects: Array
    phi: Array
    moments: Array  # as `Groups.gradients` takes them
    log_likelihood: float
    rounding: float
    gradients: Gradients


def variances_of(root: Array, residual: Array, pairs: Array) -> Variances:
    whiteners, log_dets = stacks.whiten(np.where(pairs, residual, identity(len(residual))))
    return Variances(root, flip(whiteners) @ (whiteners * pairs), log_dets)


def root_of(factor: Array) -> Array:
    """The symmetric root of factor @ factor.T, accurate even in its tiny eigenvalues."""
    vectors, values = small.left_svd(factor)
    return (vectors * values) @ vectors.T


class TrialModel(Model):
    exact_m_step = False  # S is not linear in what the M-step solves for
    opening_gain = np.inf

    def __init__(self, batches: LocalBlocks, pairs: Array, kept: Array, restricted: bool) -> None:
        """`kept` marks the fixed effects that are estimated, by level and then trait."""
        self.batches, self.pairs, self.kept, self.restricted = batches, pairs, kept, restricted
        self.t = t = pairs.shape[1]
        self.n_groups, self.n_records, self.n_cells, passing, informing = batches.sum(self._census)
        self.n_params = 2 * n_entries(t)
        self.information_fits = self.n_params * len(kept) ** 2 <= _MAX_FORM_CELLS
        if self.information_fits:
            solving = len(kept) ** 3 / 20
            passing += 3e5 + solving
            self.set_costs(passing, informing + 4 * self.n_params * solving, self.n_params)
        self._estimated = kept.nonzero()[0]
        self._halved_multiplicity = np.tile(multiplicity(t), 2) / 2
        self._solved: tuple[Array, Solved] | None = None
        self._observed: tuple[Array, Array] | None = None

    def split(self, params: Array) -> Array:
        """S and E."""
        return unvech(params.reshape(2, -1))

    def join(self, root: Array, residual: Array) -> Array:
        return vech(np.array([root, residual])).ravel()

    def feasible(self, params: Array) -> bool:
        residual = self.split(params)[1]
        definite = is_positive_definite(residual - RESIDUAL_FLOOR * identity(self.t))
        return definite and bool(np.abs(params).max() < 1e6)

    def repair(self, proposal: Array, origin: Point) -> Array:
        """The same G by its positive root, to which the EM step would jump."""
        root, residual = self.split(proposal)
        return proposal if is_positive_definite(root) else self.join(root_of(root), residual)

    def evaluate(self, params: Array) -> Point:
        (root, residual), solved = self.split(params), self.solve(params)
        gradients = solved.gradients
        # The moments of z and of the residuals given the data all follow from the gradients.
        by_root = gradients.genetic @ root
        joint = residual @ by_root
        change = small.solve(self._z_moments(root, gradients), joint.T).T
        update = (residual @ gradients.residual @ residual - change @ joint.T) / self.n_records
        values, vectors = small.eigh(identity(self.t) + root @ by_root / self.n_groups)
        factor = (root + change) @ (vectors * np.sqrt(np.maximum(values, 0)))
        mapped = self.join(root_of(factor), residual + update)
        score = self.join(by_root + by_root.T, gradients.residual) * self._halved_multiplicity
        return Point(params, mapped, solved.log_likelihood, solved.rounding, score)

    def solve(self, params: Array) -> Solved:
        if self._solved is None or self._solved[0] is not params:
            root, residual = self.split(params)
            self._solved = params, self._solve(variances_of(root, residual, self.pairs))
        return self._solved[1]

    def observed_information(self, params: Array) -> Array:
        """For the entries of G and E."""
        if self._observed is None or self._observed[0] is not params:
            self._observed = params, self._observe(self.solve(params))
        return self._observed[1]

    def complete_information(self, params: Array) -> Array:
        """For the entries of G and E, under the expanded model."""
        return block_diagonal(
            list(map(_inverse, self._complete_covariances(params, identity(self.t))))
        )

    def to_covariances(self, params: Array) -> Array:
        """The derivative of the entries of G and E by the parameters."""
        by_root = (
            _pair_covariance(self.split(params)[0], identity(self.t)) * multiplicity(self.t) / 2
        )
        return block_diagonal([by_root, np.eye(len(by_root))])

    def information(self, params: Array) -> Information:
        """Along the eigenvectors of S, where the complete information is finite at a singular G."""
        t, half = self.t, self.n_params // 2
        values, vectors = small.eigh(self.split(params)[0])
        jacobian, weights = self.to_covariances(params), multiplicity(t) / 2
        observed = jacobian.T @ self.observed_information(params) @ jacobian
        bend = _pair_covariance(self.solve(params).gradients.genetic, identity(t))
        observed[:half, :half] -= bend * np.outer(weights, weights)
        genetic, residual = self._complete_covariances(params, vectors)
        floored = np.maximum(values, _LEAST_ROOT)
        sums = vech(floored[:, None] + floored)
        complete = block_diagonal([_inverse(genetic / np.outer(sums, sums)), _inverse(residual)])
        basis = block_diagonal([congruence(vectors)] * 2)
        coordinates = block_diagonal([congruence(vectors.T)] * 2)
        return Information(complete, complete - basis.T @ observed @ basis, basis, coordinates)

    def boundary_moves(self, point: Point, tol: float) -> Iterator[Array]:
        root, residual = self.split(point.params)
        gaussian = Gaussian.of(np.zeros(self.t), residual)
        vectors, values = small.left_svd(gaussian.whitener @ root)
        factor = gaussian.root @ vectors * values
        tiny, zero = (values**2 < _NEARLY_SINGULAR).sum(), (values <= _ZERO_ROOT).sum()
        for count in range(tiny, zero, -1):
            yield self.join(root_of(factor * (np.arange(self.t) < self.t - count)), residual)

    def rank(self, params: Array) -> int:
        root, residual = self.split(params)
        whitener = Gaussian.of(np.zeros(self.t), residual).whitener
        return int((small.left_svd(whitener @ root)[1] > _ZERO_ROOT).sum())

    def _census(self, batch: GroupBatch) -> tuple[float, ...]:
        m, t, width, count = len(batch.groups), self.t, len(batch.columns), len(batch.patterns)
        passing = 2e5 + m * t * (200 + width * (15 + width / 8))
        passing += (8 * count + batch.n_records / 2) * t**2
        rates = m * t * width * (15 + width / 5) + (8 * count + batch.n_records / 4) * t**2
        cells = batch.pattern_weights @ self.pairs.trace(0, 1, 2)[batch.patterns]
        informing = 6e5 + passing + n_entries(t) * rates
        return m, batch.group_weights.sum(), cells, passing, informing

    def _z_moments(self, root: Array, gradients: Gradients) -> Array:
        """The expected sum of z z' over records."""
        return self.n_records * identity(self.t) + root @ gradients.genetic_by_size @ root

    def _solve(self, variances: Variances) -> Solved:
        size = len(self.kept)
        matrix, log_det = np.zeros((size + 1, size + 1)), 0.0
        groups = self.batches.split(lambda batch: [Groups(batch, variances)])
        for part in groups.map(Groups.equations):
            whole = len(part.columns) == len(matrix)
            matrix[... if whole else (part.columns[:, None], part.columns)] += part.matrix
            log_det += part.log_det
        kept = self._estimated
        normal = Gaussian.of(np.empty(0), restricted_to(matrix, kept))
        phi, signed = np.zeros(matrix.shape), np.zeros(size + 1)
        phi[kept[:, None], kept] = normal.precision
        # When G dwarfs E, a product with Φ would lose every digit of the likelihood.
        signed[kept], signed[-1] = -small.solve_by_root(normal.root, matrix[-1, kept]), 1.0
        deviance = self.n_cells * LOG_2PI + log_det + signed @ matrix @ signed
        moments = signed[:, None] * signed
        if self.restricted:
            deviance += normal.log_det - len(kept) * LOG_2PI
            moments += phi
        sums = np.array(groups.sum(lambda batch: batch.gradients(moments)))
        sharpest = self.t * variances.inverses.max()
        rounding = 8 * EPS * (abs(deviance) + self.n_records * sharpest)
        effects, gradients = -signed[:-1], Gradients(*symmetrised(sums))
        return Solved(groups, effects, phi[:-1, :-1], moments, -deviance / 2, rounding, gradients)

    def _observe(self, solved: Solved) -> Array:
        count, size = self.n_params, len(self.kept)
        direct, vectors = np.zeros((count, count)), np.zeros((size, count))
        matrices = np.zeros((size, size, count)) if self.restricted else None
        phi = solved.phi if self.restricted else None
        share = partial(information.batch_share, solved.moments, solved.effects, phi)
        for part in solved.groups.map(share):
            direct += part.direct
            vectors[part.effects] += part.vectors
            if matrices is not None and len(part.effects) == size:
                matrices += part.matrices
            elif matrices is not None:
                matrices[part.effects[:, None], part.effects] += part.matrices
        return information.combine(direct, vectors, matrices, solved.phi)

    def _complete_covariances(self, params: Array, axes: Array) -> tuple[Array, Array]:
        """Of the entries of G and of E along these axes, had z been observed."""
        root, residual = self.split(params)
        moments = self._z_moments(root, self.solve(params).gradients)
        values, vectors = small.eigh(root)
        factor = axes.T @ vectors * np.maximum(values, _LEAST_ROOT)
        genetic, residual = factor @ factor.T, axes.T @ residual @ axes
        regression = factor @ small.solve(vectors.T @ moments @ vectors, factor.T)
        of_genetic = _pair_covariance(genetic, genetic) / (2 * self.n_groups)
        return (
            of_genetic + _pair_covariance(residual, regression),
            _pair_covariance(residual, residual) / (2 * self.n_records),
        )


def _pair_covariance(one: Array, other: Array) -> Array:
    """The covariance of the entries of M + M', where M has the covariance one ⊗ other."""
    return sandwich_form(vech(one)[:, None] * vech(other))


def _inverse(covariance: Array) -> Array:
    """Stays positive definite when G or E is so near to singular that rounding takes over."""
    units = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    values, vectors = small.eigh(covariance / units)
    return (vectors / np.maximum(values, 1e-15)) @ vectors.T / units
