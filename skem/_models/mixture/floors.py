"""Run a mixture from one start, and put floors under the variances that collapse on the way.

A component collapses when it lies on too few distinct values, or on an exact relation between
columns. Its covariance then becomes singular, and the likelihood has no maximum. A floor is an
amount that each M-step adds to a variance, through the penalty that `Components` describes.

The floors of this module belong to single components. `degenerate.py` finds those that all
components share. There are k components and p columns.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skem._em.evaluator import Evaluator
from skem._em.loop import Result, maximise
from skem._em.settings import Settings
from skem._em.starts import best_of_starts
from skem._models.mixture.components import Components
from skem._models.mixture.distribution import Mixture, as_matrices
from skem._models.mixture.model import MOST_INFLATION, MixtureModel, MixtureStatistics
from skem._typing import Array

#: A floor is this share of its column's variance, which is too small to blur a cluster.
FLOOR = 1e-6
#: A variance is safely above the rounding of the data when it is this many times as large.
CLEAR_OF_ROUNDING = 1e4
# A floor that did not stop the collapse grows by this factor, up to a limit that ends the search.
_GROWTH, _LARGEST_FLOOR = 10, 1e100
# An eigenvalue of a correlation matrix that is below this shows an exact relation.
_SINGULAR_EIGENVALUE = 10 / MOST_INFLATION
#: If a run failed and nothing is singular, a variance or an eigenvalue below this was the cause.
THIN = FLOOR / 100
# A column takes part in such a relation if its squared loading is above this.
_LEAST_LOADING = 1e-9


class Run(NamedTuple):
    """The end of one start."""

    #: The model, with all the floors that the run needed.
    model: MixtureModel
    result: Result[MixtureStatistics]
    #: (k, p): the floors that it had before any component was given its own.
    shared_floors: Array

    @property
    def failed(self) -> bool:
        return self.result.status == "degenerate"

    @property
    def mixture(self) -> Mixture:
        return self.result.point.statistics.mixture

    @property
    def floored(self) -> Array:
        """(k, p): which variances were given a floor of their own."""
        return self.model.floors > self.shared_floors

    @property
    def counts(self) -> Array:
        """(k,): the sum of each component's responsibilities."""
        return self.result.point.statistics.moments.counts


def best_run(runs: Iterable[Run], tol: float) -> Run:
    """Return the likeliest of the runs that needed the fewest floors of their own."""
    return best_of_starts(
        runs,
        tol,
        result_of=lambda run: run.result,
        defects_of=lambda run: (run.failed, run.floored.any(axis=1).sum(), run.floored.sum()),
    )


def run_once(model: MixtureModel, start: Mixture, settings: Settings, passes_spent: int = 0) -> Run:
    """Run EM under the model's floors, until it converges or a component collapses."""
    result = maximise(model, model.parameterisation.pack(start), settings, passes_spent)
    if result.status == "degenerate" and result.stop_requested:
        result = replace(result, status="stopped")
    return Run(model, result, model.floors)


def run_briefly(model: MixtureModel, start: Mixture, n_steps: int) -> Run | None:
    """Make a few plain EM steps as cheaply as possible. Return None if a component collapses."""
    try:
        params = model.after_steps(start, n_steps)
    except np.linalg.LinAlgError:
        return None
    point = Evaluator(model).evaluate(params)
    if point is None:
        return None
    return Run(model, Result(point, "max_iter", n_steps + 1), model.floors)


def with_own_floors(run: Run, start: Mixture, spread: Array, settings: Settings) -> Run:
    """While the run fails, floor the variances that collapsed, and repeat it from its start.

    To go on from where it failed would be wrong. By then the collapsing component has taken rows
    from the others, and the new penalty on its tiny variance would leave it with none at all.
    """
    shared_floors = run.shared_floors
    while run.failed and run.model.floors.max() < _LARGEST_FLOOR:
        needed, floors = floors_needed(run, spread), run.model.floors
        if not needed.any():
            break
        floors = np.where(needed > 0, np.maximum(needed, _GROWTH * floors), floors)
        model = replace(run.model, floors=floors)
        run = run_once(model, lifted(start, model), settings, run.result.n_passes)
    return run._replace(shared_floors=shared_floors)


def lifted(start: Mixture, model: MixtureModel) -> Mixture:
    """Raise each variance of a start, given the other columns, to at least the model's floor."""
    if not model.floors.any() or "covariances" in model.parameterisation.frozen:
        return start
    lacking = np.maximum(model.floors - 1 / Components.of(start).precision_diagonals, 0.0)
    extra = lacking if start.covariances.ndim == 2 else as_matrices(lacking)
    return start._replace(covariances=start.covariances + extra)


def floors_needed(run: Run, spread: Array) -> Array:
    """Return the (k, p) floors that would have made the last M-step of a failed run regular."""
    family, mixture = run.model.parameterisation.family, run.result.point.statistics.next_mixture
    least, variances = run.model.least_variances(mixture), mixture.variances()
    singular = _singular_columns(mixture, least, _SINGULAR_EIGENVALUE)
    if not singular.any():
        # A family with equal volumes has no M-step long before a variance reaches rounding.
        singular = _singular_columns(mixture, np.maximum(least, THIN * spread**2), THIN)
    sizes = np.fmax(FLOOR * np.fmax(spread**2, variances), CLEAR_OF_ROUNDING * least)
    return family.share_floors(np.where(singular, sizes, 0.0))


def _singular_columns(mixture: Mixture, least: Array, largest_eigenvalue: float) -> Array:
    """Mark the (k, p) variances that vanished, or whose columns are in an exact relation."""
    singular = ~(mixture.variances() > least)
    if mixture.covariances.ndim == 3:
        for own, covariance in zip(singular, mixture.covariances, strict=True):
            kept = np.flatnonzero(~own)
            relations = exact_relations(covariance[np.ix_(kept, kept)], largest_eigenvalue)
            own[kept] = relations.any(axis=1)
    return singular


def exact_relations(covariance: Array, largest_eigenvalue: float = _SINGULAR_EIGENVALUE) -> Array:
    """Return a column of loadings for each exact linear relation among the standardised columns.

    The loadings of a column that takes part in no relation are exactly 0.
    """
    scale = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    relations = vectors[:, values < largest_eigenvalue]
    relations[(relations**2).sum(axis=1) <= _LEAST_LOADING] = 0.0
    return relations
