"""Starting values for a mixture, made from a sample of the rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skem._em.cost import UNAFFORDABLE
from skem._em.settings import Settings
from skem._em.starts import best_of_starts
from skem._models.mixture import kmeans
from skem._models.mixture.diagnosis import has_fewer_rows
from skem._models.mixture.distribution import Mixture, as_matrices, each_times, variances_of
from skem._models.mixture.floors import (
    CLEAR_OF_ROUNDING,
    Run,
    best_run,
    lifted,
    run_once,
    with_own_floors,
)
from skem._models.mixture.model import MixtureModel
from skem._models.mixture.partitions import Points, nearest_to, without
from skem._models.mixture.sample import Sample
from skem._typing import Array

# Candidate starts are compared after this run on the sample. Closer results than this are a tie.
_SHORT_RUN, _TIE = Settings(accelerate=None, tol=0.0, max_iter=5), 1e-8
_NO_RUN = replace(_SHORT_RUN, max_iter=0)
# Where a short run may mislead, this one goes near enough to the maximum to compare two starts.
_LONG_RUN, _LONG_TIE = Settings(tol=0.01, max_iter=50), 0.1
# k-means has many local minima on whitened columns, so it is run this many times there.
_WHITENED_RUNS = 3
# Two columns have this ratio of principal variances when their correlation is about 0.8.
_LEAST_ELONGATION = 10
# Partitions that agree on this share of the rows nearly always lead to the same maximum.
_MOSTLY_THE_SAME = 0.85
# Each cluster borrows this share of a row from the pooled covariance, so that none is empty.
_BORROWED_ROWS = 0.1
# Each variance of a start is raised by this share, so that no covariance is singular.
_RIDGE = 1e-8
# This keeps the spread of random means above zero when all rows are equal.
_LEAST_SPREAD = 1e-12
# To find a new place for an idle component, this many of the heaviest ones are split in turn.
_MOST_SPLITS = 4
# A component whose responsibilities are all below this has no rows.
_NO_RESPONSIBILITY = 1e-10


@dataclass
class Starts:
    model: MixtureModel
    sample: Sample
    points: Points
    #: The variance of rounding in each column, which is a floor while candidates are compared.
    rounding: Array
    #: The rows that one component needs for its covariance.
    rows_needed: int
    #: The parts that the user chose, in the model's units.
    given: dict[str, Array]
    rng: np.random.RandomState

    @property
    def _count(self) -> int:
        return self.model.parameterisation.n_components

    def make(self, method: str, number: int) -> Mixture:
        """Make the start that has this number, counting from 0."""
        points = self.points
        if "means" in self.given:
            return self._around(self.given["means"])
        if method == "random" or self._count == 1:
            return self._around(self._random_means())
        views = [points.standardised, points.raw]
        if method != "kmeans":
            return self._seeded(views[number % 2], spread=method == "k-means++")
        # k-means keeps finding the same partition, so every second start uses random rows.
        if number % 2:
            return self._likeliest([self._seeded(view, spread=False) for view in views])
        found = points.distinct([points.by_kmeans(view, self._count, self.rng) for view in views])
        # If both views give the same two clusters, further runs of k-means do not pay.
        is_easy = len(found) == 1 and self._count == 2
        if not is_easy:
            found += [points.by_kmeans(view, self._count, self.rng) for view in views]
        start = self._likeliest([self.from_partition(own) for own in points.distinct(found)])
        if self.model.parameterisation.family.diagonal or len(points.values) == 1:
            return start
        # Nor does whitening then, unless it would change the distances a lot.
        if is_easy and points.elongation < _LEAST_ELONGATION:
            return start
        whitened = [self.from_partition(own) for own in self._whitened_partitions(found)]
        return self._playoff(start, whitened) if whitened else start

    def elsewhere(self, run: Run, idle: Array) -> Mixture:
        """Make a start that keeps a run's useful components, and moves the `idle` ones."""
        kept = without(self.sample.responsibilities(run), np.flatnonzero(idle))
        points, candidates = self.points, []
        for first in points.heaviest(kept)[:_MOST_SPLITS]:
            partition = points.split(kept, first, points.standardised)
            while len(partition) < self._count:
                heaviest = int(np.argmax(partition @ points.weights))
                partition = points.split(partition, heaviest, points.standardised)
            candidates.append(self.from_partition(partition))
        return self._likeliest(candidates)

    def from_partition(self, partition: Array, means: Array | None = None) -> Mixture:
        return start_from_partition(self.model, self.points, partition, means)._replace(
            **self.given
        )

    def _random_means(self) -> Array:
        """Return the means under random responsibilities, moved apart from their saddle point."""
        points = self.points
        means = points.means(self.rng.uniform(size=(len(points.weights), self._count)).T)
        centre = points.values @ points.weights / points.weights.sum()
        gaps = means - means.mean(axis=0)
        return centre + gaps / (2 * np.sqrt(np.mean((gaps / points.spread) ** 2)) + _LEAST_SPREAD)

    def _seeded(self, view: Array, spread: bool) -> Mixture:
        """Make a start whose means are random rows."""
        weights = self.points.weights
        if spread:
            seeds = kmeans.spread_seeds(view, weights, self._count, self.rng)
        else:  # Draw by weight, and without replacement while distinct rows last.
            waits = self.rng.exponential(size=len(weights)) / weights
            seeds = np.resize(np.argsort(waits), self._count)
        partition = nearest_to(view, view[:, seeds].T)
        return self.from_partition(partition, self.points.values[:, seeds].T)

    def _around(self, means: Array) -> Mixture:
        """Make a start from the rows that are nearest to each of these means."""
        points = self.points
        partition = nearest_to(points.values / points.spread[:, None], means / points.spread)
        return self.from_partition(partition, means)

    @cached_property
    def _judge(self) -> MixtureModel:
        """The model of the sample. Under its floors, no candidate can win by resting on ties."""
        floors = np.maximum(self.model.floors, self.rounding)
        judge = replace(self.sample.model_like(self.model), floors=floors)
        # Its runs only rank the candidates, so no information matrix need confirm their maxima.
        judge.information_cost = UNAFFORDABLE
        return judge

    def _whitened_partitions(self, known: list[Array]) -> list[Array]:
        """Cluster the whitened points, and return the partitions that are really new."""
        points, found = self.points, list(known)
        for _ in range(_WHITENED_RUNS):
            partition = points.by_kmeans(points.whitened, self._count, self.rng)
            if all(points.agreement(partition, other) < _MOSTLY_THE_SAME for other in found):
                found.append(partition)
        return found[len(known) :]

    def _likeliest(self, candidates: list[Mixture]) -> Mixture:
        """Return the candidate that does best in a short run on the sample."""
        if len(candidates) == 1:
            return candidates[0]
        runs = [self._try(start, _SHORT_RUN) for start in candidates]
        if not all(run.failed for run in runs):
            return self._best(runs).mixture
        # Each small component will need a floor, so only the starts with the fewest can win. They
        # are returned as they began, because on all the rows they may not collapse.
        n_small = np.array([has_fewer_rows(run, self.rows_needed).sum() for run in runs])
        hopeful = np.flatnonzero(n_small == n_small.min())
        if len(hopeful) == 1:
            return candidates[hopeful[0]]
        spread = self.points.spread
        runs = [
            with_own_floors(runs[i], lifted(candidates[i], self._judge), spread, _SHORT_RUN)
            for i in hopeful
        ]
        best = best_run(runs, _TIE)
        return next(candidates[i] for i, run in zip(hopeful, runs, strict=True) if run is best)

    def _playoff(self, start: Mixture, whitened: list[Mixture]) -> Mixture:
        """Return the best whitened candidate if it really leads to a higher maximum than `start`.

        Whitened clusters have a high likelihood at once, so a short run alone would flatter them.
        """
        challenger = self._best([self._try(own, _SHORT_RUN) for own in whitened])
        holder = self._try(start, _NO_RUN)
        if challenger.failed or self._best([holder, challenger]) is holder:
            return start
        holder, challenger = (self._try(own, _LONG_RUN) for own in (start, challenger.mixture))
        if challenger.failed or self._best([holder, challenger], _LONG_TIE) is holder:
            return start
        return challenger.mixture

    def _try(self, start: Mixture, settings: Settings) -> Run:
        return run_once(self._judge, lifted(start, self._judge), settings)

    def _best(self, runs: list[Run], tie: float = _TIE) -> Run:
        """A component with too few rows would collapse without the floors, so its run loses."""
        return best_of_starts(
            runs,
            tie,
            result_of=lambda run: run.result,
            defects_of=lambda run: (run.failed, has_fewer_rows(run, self.rows_needed).sum()),
        )


def start_from_partition(
    model: MixtureModel, points: Points, partition: Array, means: Array | None = None
) -> Mixture:
    """Make the M-step from these responsibilities, and keep every covariance regular."""
    counts, means, scatters = _regular_moments(model, points, partition, means)
    member = model.parameterisation.family.maximise(scatters, counts)
    return Mixture(counts / counts.sum(), means, member.covariances)


def unconstrained_start(model: MixtureModel, points: Points, partition: Array) -> Mixture:
    """Do the same, but leave it to the run to move the covariances into the model's family."""
    counts, means, scatters = _regular_moments(model, points, partition)
    return Mixture(counts / counts.sum(), means, each_times(1 / counts, scatters))


def _regular_moments(
    model: MixtureModel, points: Points, partition: Array, means: Array | None = None
) -> tuple[Array, Array, Array]:
    """Return each component's count, mean and scatter."""
    family = model.parameterisation.family
    means = points.means(partition) if means is None else means
    counts = partition @ points.weights
    pairs = zip(means, partition, strict=True)
    scatters = np.array([_scatter(points, mean, own, family.diagonal) for mean, own in pairs])
    prior = _BORROWED_ROWS * points.weights.min()
    pooled = scatters.sum(axis=0, keepdims=True) / counts.sum()
    scatters += prior * pooled
    counts += prior
    mixture = Mixture(counts / counts.sum(), means, scatters)
    least = CLEAR_OF_ROUNDING * model.least_variances(mixture)
    # The whole column's spread serves only where the clusters have none. Beside a very distant
    # cluster it is so large that even a small share of it would merge the others.
    within = variances_of(pooled)[0]
    least += _RIDGE * np.where(within > least.max(axis=0), within, points.spread**2)
    extra = _RIDGE * mixture.variances() + counts[:, None] * (least + model.floors)
    scatters += extra if family.diagonal else as_matrices(extra)
    return counts, means, scatters


def _scatter(points: Points, mean: Array, responsibilities: Array, diagonal: bool) -> Array:
    members = np.flatnonzero(responsibilities > _NO_RESPONSIBILITY)
    mass = responsibilities[members] * points.weights[members]
    deviations = points.values[:, members] - mean[:, None]
    return deviations**2 @ mass if diagonal else (deviations * mass) @ deviations.T
