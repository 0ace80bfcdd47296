"""Anderson acceleration: the combination of recent EM steps that leaves the smallest step."""

from collections import deque

import numpy as np

from skem._em.model import Point
from skem._em.probe import Probe, no_worse

_MEMORY = 10


class Anderson:
    kind = "anderson"

    def __init__(self, probe: Probe) -> None:
        self._probe = probe
        self._points: deque[Point] = deque(maxlen=_MEMORY + 1)
        self._reach = 1.0

    def advance(self, point: Point) -> Point | None:
        self._points.append(point)
        recent = list(self._points)[-len(point.params) - 1 :]
        if len(recent) < 2:
            return None
        steps = np.diff([past.step for past in recent], axis=0)
        lengths = np.linalg.norm(steps, axis=1)
        if not (np.isfinite(lengths).all() and lengths.all()):
            return None
        mix = np.linalg.lstsq(steps.T / lengths, point.step, rcond=1e-8)[0] / lengths
        leap = -mix @ np.diff([past.mapped for past in recent], axis=0)
        # The method seeks any fixed point. Near a saddle that is downhill, so go the other way.
        if leap @ (point.step if point.score is None else point.score) < 0:
            leap = -leap
        trial = self._probe.trial(point.mapped + self._reach * leap, point)
        if trial is not None and not no_worse(trial, point):
            trial = self._probe.trial(trial.mapped, trial)
        if no_worse(trial, point):
            self._reach = min(2 * self._reach, 1.0)
            return trial
        self._reach = max(self._reach / 4, 1e-4)
        return None
