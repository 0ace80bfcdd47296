"""The latest moves and the changes of score along them, from which BFGS learns the curvature.

Its two recursions are written as matrix products, so more pairs need no more calls of NumPy.
"""

from collections.abc import Callable

import numpy as np

from skem._typing import Array

_MEMORY = 30


class Pairs:
    """Each pair is a row. Once the rows are full, a new pair takes the oldest one's."""

    def __init__(self, size: int) -> None:
        self._moves, self._score_drops, self._step_drops = np.empty((3, _MEMORY, size))
        self._curvatures = np.empty(_MEMORY)
        # The inverse of the matrix of move_i · score_drop_j, which is 0 where i came after j.
        self._inverse = np.zeros((_MEMORY, _MEMORY))
        self._added = 0

    def __len__(self) -> int:
        return min(self._added, _MEMORY)

    def add(self, move: Array, score_drop: Array, step_drop: Array, curvature: float) -> None:
        row = self._added % _MEMORY
        self._added += 1
        self._moves[row], self._score_drops[row] = move, score_drop
        self._step_drops[row], self._curvatures[row] = step_drop, curvature
        inverse = self._inverse[: len(self), : len(self)]
        inverse[row] = inverse[:, row] = 0.0
        inverse[:, row] = inverse @ (self._moves[: len(self)] @ score_drop) / -curvature
        inverse[row, row] = 1 / curvature

    def clear(self) -> None:
        self._added = 0

    def direction(self, score: Array, step: Array, guess: Callable[[Array], Array] | None) -> Array:
        """The estimate of I_Y⁻¹ times the score, starting from `guess` or else from I_X⁻¹.

        I_X⁻¹ is never formed, since it turns each score into its EM step.
        """
        count, last = len(self), (self._added - 1) % _MEMORY
        moves, drops = self._moves[:count], self._score_drops[:count]
        inverse, curvatures = self._inverse[:count, :count], self._curvatures[:count]
        shares = inverse @ (moves @ score)
        # Either start is scaled to fit the last move.
        if guess is not None:
            start = guess(score - shares @ drops)
            start *= curvatures[last] / (drops[last] @ guess(drops[last]))
        else:
            start, expected = step - shares @ self._step_drops[:count], self._expected(last)
            start *= min(max(curvatures[last] / expected, 1.0), 100.0) if expected > 0 else 1.0
        return start + (shares * curvatures - drops @ start) @ inverse @ moves

    def _expected(self, row: int) -> float:
        """The curvature that I_X would have along a pair."""
        return float(self._score_drops[row] @ self._step_drops[row])
