"""Find the components of a fitted mixture that should not be trusted.

Each test returns one value for each of the k components.
"""

from functools import partial

import numpy as np

from skem._data.patterns import RowBatch
from skem._models.mixture.components import Components
from skem._models.mixture.distribution import Mixture, as_matrices, each_times, variances_of
from skem._models.mixture.families.table import CovarianceType
from skem._models.mixture.floors import FLOOR, Run
from skem._models.mixture.model import MixtureModel
from skem._models.mixture.responsibilities import membership
from skem._typing import Array

#: Responsibilities are seldom exactly 1, so counts of rows are compared with this allowance.
HALF_A_ROW = 0.5
# Two components are the same if their means differ by less than this many standard deviations, and
# their covariances by less than this share. It would take 10,000 rows to see such a difference.
_SAME_COMPONENT = 0.01
# A variance rests on its floor if dividing the floor by the first number divides the variance by
# more than the second.
_FLOOR_DIVISOR, _VARIANCE_DIVISOR = 100, 2
# This share of the fitted covariance keeps a scatter regular in a column that has no floor.
_RIDGE = 1e-9
# A floored variance is at most this share of the whole mixture's, even with many missing values.
_THIN = 20 * FLOOR


def weight_of_a_row(model: MixtureModel) -> float:
    """Return 1, unless the weights average less than that and so cannot be frequencies."""
    return min(model.rows.weight / model.rows.n_rows, 1.0)


def row_counts(run: Run) -> Array:
    return run.counts / weight_of_a_row(run.model)


def rows_needed(code: str, n_columns: int) -> int:
    """Return the rows that one component needs for its covariance, in the family of this code."""
    # With fewer, its own axes are not determined, or a common axis can turn to where it is flat.
    if code[2] == "V" or code[1:] == "VE":
        return n_columns + 1
    return 2 if "V" in code else 1


def has_fewer_rows(run: Run, n_rows: int) -> Array:
    return row_counts(run) < n_rows - HALF_A_ROW


def empty_components(run: Run) -> Array:
    return has_fewer_rows(run, 1)


def duplicated_components(run: Run) -> Array:
    """Return the number of the first earlier component that each one equals, or else -1."""
    components = run.result.point.statistics.components
    _, means, covariances = components.mixture
    originals, variances = np.full(len(means), -1), components.mixture.variances()
    for k in range(1, len(means)):
        near = (means[:k] - means[k]) ** 2 < _SAME_COMPONENT**2 * variances[k]
        for other in np.flatnonzero(near.all(axis=1)):
            gap = means[other] - means[k]
            distance = np.sqrt(gap @ components.solve(np.broadcast_to(gap, means.shape))[k])
            ratios = _variance_ratios(covariances[other], covariances[k])
            if max(distance, np.abs(ratios - 1).max()) < _SAME_COMPONENT:
                originals[k] = other
                break
    return originals


def idle_components(run: Run) -> Array:
    """Mark the components that add nothing to the fit, being empty or the same as another."""
    return empty_components(run) | (duplicated_components(run) >= 0)


def collapsed_components(run: Run, kind: CovarianceType, redundant: Array) -> Array:
    """Mark the components that have a variance which only a floor holds up.

    The `redundant` columns are left out, so the table varies in every direction that remains. The
    test adds the floor of a single row to each scatter, makes the family's M-step, and sees whether
    a smaller floor would give a smaller variance. With floors, this takes one pass.
    """
    model, components = run.model, run.result.point.statistics.components
    family, kept = model.parameterisation.family, np.flatnonzero(~redundant)
    if "covariances" in model.parameterisation.frozen or not model.floors[:, kept].any():
        return np.full(family.n_components, False)
    scatters = model.blocks.sum(partial(_scatters, components)) / weight_of_a_row(run.model)
    counts = np.maximum(row_counts(run), HALF_A_ROW)
    scatters += _RIDGE * components.mixture.covariances + each_times(counts, _rounding(run))
    scatters = scatters[:, kept] if family.diagonal else scatters[:, kept][:, :, kept]
    smaller_family = kind.family(family.n_components, family.scale[kept])
    if smaller_family.diagonal:  # With one column left, even a dense family may be held so.
        scatters, floors = variances_of(scatters), model.floors[:, kept]
    else:
        floors = as_matrices(model.floors[:, kept])
    high, low = (
        smaller_family.maximise(scatters + floors / divisor, counts).covariances
        for divisor in (1, _FLOOR_DIVISOR)
    )
    falls = np.array([_variance_ratios(*pair).min() for pair in zip(low, high, strict=True)])
    return (falls < 1 / _VARIANCE_DIVISOR) & ~empty_components(run)


def thin_components(mixture: Mixture) -> Array:
    """Mark the components that are as thin as a floor, where the data are no longer at hand."""
    weights, means, covariances = mixture
    gaps = means - weights @ means
    between = gaps[:, :, None] * gaps[:, None, :] if covariances.ndim == 3 else gaps**2
    total = each_times(weights, covariances + between).sum(axis=0)
    return np.array([_variance_ratios(own, total).min() < _THIN for own in covariances])


def _rounding(run: Run) -> Array:
    """Return a bound on the rounding error of the variances, in the shape of the covariances."""
    errors = 16 * np.finfo(float).eps * run.mixture.variances()
    return errors if run.mixture.covariances.ndim == 2 else as_matrices(errors)


def _scatters(components: Components, batch: RowBatch) -> Array:
    """Sum the products of the rows' deviations, with missing values at their conditional means."""
    conditionals, responsibilities, _ = membership(components, batch)
    pairs = zip(conditionals, responsibilities * batch.row_weights, strict=True)
    return np.array([own.scatter(mass, own.deviations) for own, mass in pairs])


def _variance_ratios(first: Array, second: Array) -> Array:
    """Divide the variances of one covariance by those of another, along their common axes."""
    if first.ndim == 1:
        return first / second
    scale = np.sqrt(second.diagonal())
    values, vectors = np.linalg.eigh(second / np.outer(scale, scale))
    whitener = vectors / np.sqrt(np.maximum(values, np.finfo(float).eps)) / scale[:, None]
    return np.linalg.eigvalsh(whitener.T @ first @ whitener)
