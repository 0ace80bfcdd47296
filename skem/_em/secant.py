"""Aitken's projection with (I - J)⁻¹ estimated from the latest steps and scores.

This is limited-memory BFGS whose first guess at the inverse Hessian is I_X⁻¹. That matrix is never
formed, since it turns a score into the EM step. Unlike Anderson's method, it always points uphill.
"""

from collections import deque
from typing import NamedTuple

from skem._em.model import Point
from skem._em.probe import Probe, no_worse
from skem._typing import Array

_MEMORY = 30
_SHORTENINGS = 3


class _Pair(NamedTuple):
    move: Array
    score_drop: Array
    step_drop: Array
    curvature: float


class Secant:
    kind = "secant"

    def __init__(self, probe: Probe, previous: Point | None) -> None:
        self._probe, self._previous = probe, previous
        self._pairs: deque[_Pair] = deque(maxlen=_MEMORY)
        self._boost = 1.0

    def advance(self, point: Point) -> Point | None:
        assert point.score is not None
        self._remember(point)
        if not self._pairs and self._boost == 1:
            return None
        direction = self._direction(point, point.score)
        slope = float(point.score @ direction)
        trial = self._search(point, self._boost * direction, self._boost * slope)
        if trial is None:
            self._pairs.clear()
            self._boost = 1.0
        return trial

    def _remember(self, point: Point) -> None:
        before, self._previous = self._previous, point
        if before is None or before.score is None:
            return
        move, score_drop = point.params - before.params, before.score - point.score
        curvature, slope = float(move @ score_drop), float(move @ before.score)
        if curvature > 1e-6 * abs(slope):
            self._pairs.append(_Pair(move, score_drop, before.step - point.step, curvature))
            self._boost = 1.0
        else:  # convex along the move, as beside a saddle: no curvature to learn, so stride longer
            self._boost *= 2

    def _direction(self, point: Point, score: Array) -> Array:
        shares = []
        for pair in reversed(self._pairs):
            shares.append(pair.move @ score / pair.curvature)
            score = score - shares[-1] * pair.score_drop
        direction = self._first_guess(point, score, shares) if shares else point.step.copy()
        for pair, share in zip(self._pairs, reversed(shares), strict=True):
            direction += (share - pair.score_drop @ direction / pair.curvature) * pair.move
        return direction

    def _first_guess(self, point: Point, score: Array, shares: list[float]) -> Array:
        """The guess at I_Y⁻¹ times what the pairs leave of the score, fitted to the last move."""
        last, guess = self._pairs[-1], point.inverse_curvature
        if guess is not None:
            return guess(score) * (last.curvature / (last.score_drop @ guess(last.score_drop)))
        drops = zip(shares, reversed(self._pairs), strict=True)
        step = point.step - sum(share * pair.step_drop for share, pair in drops)
        expected = float(last.score_drop @ last.step_drop)
        return step * (min(max(last.curvature / expected, 1.0), 100.0) if expected > 0 else 1.0)

    def _search(self, point: Point, direction: Array, slope: float) -> Point | None:
        if not slope > 0:
            return None
        length, tries = 1.0, 0
        while tries < _SHORTENINGS and length > 1e-3:
            trial = self._probe.trial(point.params + length * direction, point)
            if no_worse(trial, point):
                return trial
            if trial is None:
                length /= 2
                continue
            shortfall = length * slope - (trial.objective - point.objective)
            length *= min(max(length * slope / (2 * shortfall), 0.1), 0.5)
            tries += 1
        return None
