"""Aitken's projection with (I - J)⁻¹ estimated from the latest steps and scores.

This is limited-memory BFGS whose first guess at the inverse Hessian is I_X⁻¹, or the model's own.
Unlike Anderson's method, it always points uphill.
"""

from skem._em.model import Point
from skem._em.pairs import Pairs
from skem._em.probe import Probe, no_worse
from skem._typing import Array

_SHORTENINGS = 3


class Secant:
    kind = "secant"

    def __init__(self, probe: Probe, previous: Point | None, size: int) -> None:
        self._probe, self._previous = probe, previous
        self._pairs = Pairs(size)
        self._boost = 1.0

    def advance(self, point: Point) -> Point | None:
        assert point.score is not None
        self._remember(point)
        direction = self._direction(point, point.score)
        if direction is None:
            return None
        slope = float(point.score @ direction)
        trial = self._search(point, self._boost * direction, self._boost * slope)
        if trial is None:
            self._pairs.clear()
            self._boost = 1.0
        return trial

    def _direction(self, point: Point, score: Array) -> Array | None:
        if self._pairs:
            return self._pairs.direction(score, point.step, point.inverse_curvature)
        if self._boost > 1:
            return point.step
        return None if point.inverse_curvature is None else point.inverse_curvature(score)

    def _remember(self, point: Point) -> None:
        before, self._previous = self._previous, point
        if before is None or before.score is None:
            return
        move, score_drop = point.params - before.params, before.score - point.score
        curvature, slope = float(move @ score_drop), float(move @ before.score)
        if curvature > 1e-6 * abs(slope):
            self._pairs.add(move, score_drop, before.step - point.step, curvature)
            self._boost = 1.0
        else:  # convex along the move, as beside a saddle: no curvature to learn, so stride longer
            self._boost *= 2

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
