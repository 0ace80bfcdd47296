"""The latest moves and the changes of score along them, from which BFGS learns the curvature.

Its two recursions are written as matrix products, so more pairs need no more calls of NumPy.
"""

import numpy as np

from skem._em.model import Guess
from skem._typing import Array

_MEMORY = 30
# Room is made for this many pairs at a time, since most fits need few and each may be large.
_GROWTH = 6


class Pairs:
    """Each pair is a row. Once there are enough, a new pair takes the oldest one's."""

    def __init__(self, size: int) -> None:
        self._rows = np.empty((3, 0, size))  # moves, drops of the score, drops of the EM step
        self._curvatures = np.empty(_MEMORY)
        # The inverse of the matrix of move_i · score_drop_j, which is 0 where i came after j.
        self._inverse = np.zeros((_MEMORY, _MEMORY))
        self._added = 0

    def __len__(self) -> int:
        return min(self._added, _MEMORY)

    def add(self, move: Array, score_drop: Array, step_drop: Array, curvature: float) -> None:
        row, self._added = self._added % _MEMORY, self._added + 1
        if row == self._rows.shape[1]:
            self._rows, old = np.empty((3, row + _GROWTH, len(move))), self._rows
            self._rows[:, :row] = old
        self._rows[:, row], self._curvatures[row] = (move, score_drop, step_drop), curvature
        count = len(self)
        inverse = self._inverse[:count, :count]
        inverse[row] = inverse[:, row] = 0.0
        inverse[:, row] = inverse @ (self._rows[0, :count] @ score_drop) / -curvature
        inverse[row, row] = 1 / curvature

    def clear(self) -> None:
        self._added = 0

    def direction(self, score: Array, step: Array, guess: Guess | None) -> Array:
        """The estimate of I_Y⁻¹ times the score, starting from `guess` or else from I_X⁻¹.

        I_X⁻¹ is never formed, since it turns each score into its EM step.
        """
        count, last = len(self), (self._added - 1) % _MEMORY
        moves, drops, step_drops = self._rows[:, :count]
        inverse, curvatures = self._inverse[:count, :count], self._curvatures[:count]
        shares = inverse @ (moves @ score)
        # Either start is scaled to fit the last move.
        start, move = (guess(score - shares @ drops), guess(drops[last])) if guess else (None, None)
        if start is not None and move is not None:
            start *= curvatures[last] / (drops[last] @ move)
        else:
            start, expected = step - shares @ step_drops, drops[last] @ step_drops[last]
            start *= min(max(curvatures[last] / expected, 1.0), 100.0) if expected > 0 else 1.0
        return start + (shares * curvatures - drops @ start) @ inverse @ moves
