"""Divide a sample of the rows among k components, as the first step of a start.

A partition is a (k, n) array of responsibilities. It has no units and belongs to no covariance
family, so a fit of one family can start a fit of another.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.cluster.hierarchy import fcluster, ward

from skem._models.mixture import kmeans
from skem._models.mixture.floors import FLOOR
from skem._typing import Array

# Two partitions are the same if their means differ by less than this many standard deviations.
_SAME_MEANS = 0.05
# This lets a component without rows have a mean.
_LEAST_COUNT = 1e-290
# This many steps of the power method find a component's longest axis well enough to split it.
_POWER_STEPS = 8
# A component's core ends at this share of the mean squared Mahalanobis distance. With a few columns
# it then holds about half of the rows.
_CORE = 0.7
# A hierarchy needs the distances of all pairs, so it is built on at most this many points.
_MOST_TREE_POINTS = 1000


@dataclass(frozen=True)
class Points:
    """A sample of n distinct rows without missing values, and three ways to measure distance."""

    #: (p, n), in the model's units.
    values: Array
    weights: Array
    #: The spread of each column, in the model's units.
    spread: Array
    #: The number by which each of the user's columns was divided.
    scale: Array
    #: The variance of rounding in each discrete column. Without it, a rare flag would be
    #: standardised to so large a value that its rows formed a cluster.
    rounding: Array

    @cached_property
    def standardised(self) -> Array:
        return self.values / np.sqrt(self.spread**2 + self.rounding)[:, None]

    @cached_property
    def raw(self) -> Array:
        """The points with the relative scales that the user's columns have."""
        return self.values * self.raw_factors[:, None]

    @property
    def raw_factors(self) -> Array:
        """What each column is multiplied by in `raw`. The widest then has a spread of 1."""
        return self.scale / (self.scale * self.spread).max()

    @cached_property
    def whitened(self) -> Array:
        """The points with uncorrelated columns, so that a common factor cannot hide clusters."""
        return self._principal_components(power=1 / 2)

    @property
    def elongation(self) -> float:
        """The largest principal variance of the standardised points, divided by the smallest."""
        variances = self._principal[0]
        return float(variances.max() / variances.min())

    def _principal_components(self, power: float) -> Array:
        """Return the principal components, each divided by this power of its variance."""
        variances, components = self._principal
        return components / variances[:, None] ** power

    @cached_property
    def _principal(self) -> tuple[Array, Array]:
        """The principal variances of the standardised points, and the (p, n) components."""
        shares = self.weights / self.weights.sum()
        centred = self.standardised - (self.standardised @ shares)[:, None]
        ridge = FLOOR + self.rounding / (self.spread**2 + self.rounding)
        values, vectors = np.linalg.eigh((centred * shares) @ centred.T + np.diag(ridge))
        return np.maximum(values, FLOOR), vectors.T @ centred

    def means(self, partition: Array) -> Array:
        mass = partition * self.weights
        return mass @ self.values.T / np.maximum(mass.sum(axis=1, keepdims=True), _LEAST_COUNT)

    def heaviest(self, partition: Array) -> Array:
        """List the numbers of the components, from the one with the most weight down."""
        return np.argsort(-(partition @ self.weights), kind="stable")

    def by_kmeans(self, view: Array, count: int, rng: np.random.RandomState) -> Array:
        """Cluster one view of the points. The components come in the order of their means."""
        seeds = kmeans.spread_seeds(view, self.weights, count, rng)
        partition = nearest_to(view, kmeans.lloyd(view, self.weights, view[:, seeds].T))
        return partition[np.lexsort(self.means(partition).T[::-1])]

    def ward_tree(self, diagonal: bool) -> Array:
        """Cluster some of the points hierarchically, by Ward's method, which needs no seed.

        Unless the families are `diagonal`, the points are halfway between standardised and
        whitened, as they are for mclust's hierarchy.
        """
        view = self.standardised if diagonal else self._principal_components(power=1 / 4)
        leaves = view[:, self._leaves].T
        return ward(np.ascontiguousarray(leaves)) if len(leaves) > 1 else np.zeros((0, 4))

    def by_tree(self, tree: Array, count: int) -> Array:
        """Cut a tree into clusters. The points that are not in it get no responsibilities."""
        labels = fcluster(tree, count, "maxclust") - 1 if len(tree) else 0
        partition = np.zeros((count, len(self.weights)))
        partition[labels, self._leaves] = 1.0
        return partition

    def by_quantiles(self, count: int) -> Array:
        """Cut the points into groups of equal weight along their first principal component.

        Unlike k-means, this gives no outlier a cluster of its own.
        """
        order = np.argsort(self._principal[1][-1], kind="stable")
        weights, ranks = self.weights[order], np.empty(len(order))
        ranks[order] = (np.cumsum(weights) - weights / 2) / weights.sum()
        return from_labels(np.floor(ranks * count), count)

    @property
    def _leaves(self) -> Array:
        return np.arange(0, len(self.weights), -(-len(self.weights) // _MOST_TREE_POINTS))

    def distinct(self, partitions: list[Array]) -> list[Array]:
        """Drop each partition whose means nearly equal those of an earlier one."""
        kept: list[tuple[Array, Array]] = []
        for partition in partitions:
            means = self.means(partition) / self.spread
            if all(np.abs(means - seen).max() > _SAME_MEANS for _, seen in kept):
                kept.append((partition, means))
        return [partition for partition, _ in kept]

    def agreement(self, first: Array, second: Array) -> float:
        """Return the share of the rows that two partitions treat alike, whatever their labels."""
        shared = (first * self.weights) @ second.T
        return float(min(shared.max(axis=0).sum(), shared.max(axis=1).sum()) / shared.sum())

    def split(self, partition: Array, component: int, view: Array) -> Array:
        """Cut one component across its longest axis. The second half becomes the last component."""
        shares, centred = self._about_mean(partition[component], view)
        axis = centred[:, np.argmax((centred**2).sum(axis=0) * shares)]
        for _ in range(_POWER_STEPS):
            axis = centred @ (shares * (axis @ centred))
            axis /= max(np.abs(axis).max(), _LEAST_COUNT)
        return divided(partition, component, axis @ centred > 0)

    def peel(self, partition: Array, component: int) -> Array:
        """Cut one component into a core and a rim. The rim becomes the last component."""
        shares, centred = self._about_mean(partition[component], self.standardised)
        covariance = (centred * shares) @ centred.T
        # The ridge grows with the variances, which a wild value can make huge.
        covariance += FLOOR * np.diag(1 + covariance.diagonal())
        distances = (centred * np.linalg.solve(covariance, centred)).sum(axis=0)
        return divided(partition, component, distances > _CORE * len(centred))

    def _about_mean(self, responsibilities: Array, view: Array) -> tuple[Array, Array]:
        """Return each point's share of one component, and its deviation from their mean."""
        mass = responsibilities * self.weights
        shares = mass / max(mass.sum(), _LEAST_COUNT)
        return shares, view - (view @ shares)[:, None]


def divided(partition: Array, component: int, leaving: Array) -> Array:
    """Move one component's responsibilities for the `leaving` points to a new last component."""
    halves = np.vstack([partition, partition[component] * leaving])
    halves[component] *= ~leaving
    return halves


def from_labels(labels: Array, count: int) -> Array:
    """Give each point wholly to the component whose number is its label."""
    return (labels == np.arange(count)[:, None]).astype(float)


def nearest_to(view: Array, centres: Array) -> Array:
    """Give each point wholly to the nearest of the (k, p) centres."""
    return from_labels(kmeans.nearest(view, centres), len(centres))


def without(partition: Array, components: Array | int) -> Array:
    """Remove components, and share their rows among the others."""
    rest = np.delete(partition, components, axis=0) + _LEAST_COUNT
    return rest / rest.sum(axis=0)
