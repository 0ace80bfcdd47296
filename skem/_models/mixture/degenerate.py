"""Find the columns of a table that would make a mixture's covariances singular.

A constant column, or an exact linear relation such as a total, leaves no variance for any
component. A column that is recorded in steps, such as a flag or a count, leaves none for a
component whose rows all have the same value. Both belong to the whole table, so their floors are
the same for every component and every start. Everything here is in the model's units.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr

from skem._em.settings import Settings
from skem._models.mixture.distribution import Mixture
from skem._models.mixture.families.linear import Full
from skem._models.mixture.floors import (
    CLEAR_OF_ROUNDING,
    FLOOR,
    THIN,
    Run,
    exact_relations,
    run_once,
    with_own_floors,
)
from skem._models.mixture.model import MixtureModel
from skem._models.mixture.parameters import Parameterisation
from skem._typing import Array

# A column is discrete if its step is at least this many standard deviations. Flags, ratings and
# small counts are. Measurements that were merely rounded are not.
_DISCRETE_STEP = 0.5
# Values that are closer than this, in standard deviations, differ only by floating point error.
_SAME_VALUE = 1e-9
# Complete rows rule out a relation if their correlations have no eigenvalue below this. It is well
# above the level at which a fit fails, because a false alarm costs only a little time.
_SUSPECT_EIGENVALUE = 1e-8
# Rows are compared with those that lie this fraction of the sorted sample further on.
_LAG = 0.1
# A collapse gains far more than this tolerance in each step, so it is not taken for convergence.
_SINGLE_NORMAL_RUN = Settings(accelerate=None, tol=0.1, max_iter=300)
# Under its floors, a relation has an eigenvalue of a few times `FLOOR`, or more if values are
# missing.
_FLOORED_EIGENVALUE = 100 * FLOOR


@dataclass(frozen=True)
class Degeneracy:
    """Each field has one entry for each column."""

    constant: Array
    #: Whether the column takes part in an exact linear relation.
    related: Array
    #: Without these columns, the table would have no constant column and no relation.
    redundant: Array
    #: The floors that constant and related columns need.
    floors: Array
    #: δ² / 12 for a column that is recorded in steps of δ, which is the variance of the rounding
    #: error. It is 0 for the other columns.
    rounding: Array
    discrete: Array

    @classmethod
    def of(cls, model: MixtureModel, spread: Array, constant: Array, steps: Array) -> "Degeneracy":
        """Describe a table that has no exact relation."""
        zero = Mixture(np.ones(1), np.zeros(len(spread)), spread)
        floors = np.maximum(FLOOR * spread**2, CLEAR_OF_ROUNDING * model.least_variances(zero))
        rounding = np.where(steps**2 / 12 > floors, steps**2 / 12, 0.0)
        discrete = (rounding > 0) & (steps >= _DISCRETE_STEP * spread)
        related = np.full(len(spread), False)
        return cls(constant, related, constant, np.where(constant, floors, 0.0), rounding, discrete)

    @property
    def steps(self) -> Array:
        """The step δ in which each column is recorded, or 0."""
        return np.sqrt(12 * self.rounding)

    def on_one_value(self, run: Run, spread: Array) -> Array:
        """Mark the (k, p) variances that have shrunk onto one value of a column that has steps.

        In a family with equal volumes they shrink so slowly that the run may never fail.
        """
        if "covariances" in run.model.parameterisation.frozen:
            return np.full(run.model.floors.shape, False)
        least = self.one_value_limits(run.model, spread)
        return (run.mixture.variances() < least) & (run.model.floors == 0)

    def one_value_limits(self, model: MixtureModel, spread: Array) -> Array:
        """Return the variances below which a component lies on one value of each column.

        A single row that differed by a step would give it more.
        """
        return np.minimum(self.rounding / model.rows.weight, THIN * spread**2)

    def with_relations(self, single: Run, spread: Array) -> "Degeneracy":
        """Add the relations that made a single normal distribution collapse."""
        related = single.floored[0] & ~self.constant
        if not related.any():
            return self
        columns, redundant = np.flatnonzero(related), self.constant.copy()
        covariance = single.mixture.covariances[0][np.ix_(columns, columns)]
        relations = exact_relations(covariance, _FLOORED_EIGENVALUE)
        if relations.size:
            # Pivoting picks one column for each relation, such that the others determine them.
            order = qr(relations.T, mode="r", pivoting=True)[1]
            redundant[columns[order[: relations.shape[1]]]] = True
        floors = np.where(related, FLOOR * spread**2, self.floors)
        return replace(self, related=related, redundant=redundant, floors=floors)


def recording_steps(values: Array, weights: Array, spread: Array) -> Array:
    """Return the step in which each column of an (n, p) sample is recorded, or 0 if it has none.

    A column has a step only if its values are repeated. The step is the lower quartile of the gaps
    between them, which neither a stray value nor a sparse tail can move.
    """
    gaps = np.diff(np.sort(values, axis=0), axis=0)
    is_gap = gaps > _SAME_VALUE * spread
    observed = ~np.isnan(values)
    n_values = np.maximum(weights @ observed, observed.sum(axis=0))
    n_gaps, steps = is_gap.sum(axis=0), np.zeros(len(spread))
    for j in np.flatnonzero((n_gaps > 0) & (2 * (n_gaps + 1) <= n_values)):
        steps[j] = np.sort(gaps[is_gap[:, j], j])[n_gaps[j] // 4]
    return steps


def may_have_relation(values: Array) -> bool:
    """Return False if the complete rows of a sorted sample rule out an exact linear relation.

    The test uses the directions from rows to nearby rows. The covariance of all rows would not do,
    since one very distant cluster makes it singular within rounding.
    """
    complete = values[~np.isnan(values).any(axis=1)]
    lag = max(int(_LAG * len(complete)), 1)
    differences = complete[lag:] - complete[:-lag]
    if len(differences) < values.shape[1] or not differences.any(axis=0).all():
        return True
    sizes = np.sort(np.abs(differences), axis=0)
    middle = (len(sizes) + (sizes == 0).sum(axis=0)) // 2  # the median of those that are not 0
    differences /= sizes[middle, np.arange(len(middle))]
    differences /= np.maximum(np.abs(differences).max(axis=1, keepdims=True), 1.0)
    return bool(exact_relations(differences.T @ differences, _SUSPECT_EIGENVALUE).size)


def fit_single_normal(model: MixtureModel, floors: Array, spread: Array) -> Run:
    """Fit one normal distribution to a model's rows, with a floor under each relation it finds."""
    parameterisation = Parameterisation(Full(1, model.parameterisation.family.scale))
    single = replace(model, parameterisation=parameterisation, floors=floors[None])
    variances = np.where(floors > 0, floors, spread**2)
    start = Mixture(np.ones(1), np.zeros((1, len(spread))), np.diag(variances)[None])
    run = run_once(single, start, _SINGLE_NORMAL_RUN)
    return with_own_floors(run, start, spread, _SINGLE_NORMAL_RUN)
