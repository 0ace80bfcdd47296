"""The statement of a multinomial model: its cells, and what is observed of them."""

from typing import Any, NamedTuple

import numpy as np

from skem._typing import Array

#: Stands in for a probability of 0, so that the gradient there comes from the same arithmetic.
NEARLY_ZERO = 1e-100


class Cells(NamedTuple):
    """A cell's probability is its coefficient times a product of powers of the parameters."""

    compatibility: Any  # (categories, cells), sparse
    exponents: Any  # (cells, parameters), sparse
    coefficients: Array
    simplex: Array  # for each parameter, the simplex that it lies on

    def probabilities(self, params: Array) -> Array:
        """Of the cells. Those that need a parameter of 0 come out tiny, and not 0."""
        return self.coefficients * np.exp(self.exponents @ np.log(np.maximum(params, NEARLY_ZERO)))

    def exact_probabilities(self, params: Array) -> Array:
        return np.where(
            self.exponents @ (params == 0).astype(float) > 0, 0.0, self.probabilities(params)
        )

    def totals(self, values: Array) -> Array:
        """For each parameter, the sum of the values over its simplex."""
        return np.bincount(self.simplex, values)[self.simplex]

    def normalised(self, values: Array) -> Array:
        return values / self.totals(values)

    def last_of_each(self, order: Array | None = None) -> Array:
        """For each parameter, the last of its simplex: by position, or in the given order."""
        order = np.arange(len(self.simplex)) if order is None else order
        last = np.empty(self.simplex.max() + 1, dtype=np.intp)
        last[self.simplex[order]] = order  # the later assignment wins
        return last[self.simplex]

    def generic_points(self, count: int) -> Array:
        """Points at which polynomials that agree are, for all purposes, identical."""
        draws = np.random.default_rng(0).uniform(0.2, 1.0, (count, len(self.simplex)))
        return np.array([self.normalised(draw) for draw in draws])
