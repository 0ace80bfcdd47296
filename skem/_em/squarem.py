"""SQUAREM, with the third step length of Varadhan and Roland (2008)."""

import numpy as np

from skem._em.model import Point
from skem._em.probe import Probe, no_worse


class Squarem:
    kind = "squarem"

    def __init__(self, probe: Probe) -> None:
        self._probe = probe
        self._longest = 4.0

    def advance(self, point: Point) -> Point | None:
        self.kind = "em"
        second = self._probe.evaluate(point.mapped)
        if second is None:
            return None
        bend = second.step - point.step
        if not bend.any():
            return second
        length = float(np.clip(np.linalg.norm(point.step) / np.linalg.norm(bend), 1, self._longest))
        trial = self._probe.trial(point.params + 2 * length * point.step + length**2 * bend, point)
        settled = None if trial is None else self._probe.trial(trial.mapped, trial)
        if not no_worse(settled, second):
            self._longest = max(length / 4, 2.0)
            return second
        if length == self._longest:
            self._longest *= 4
        self.kind = "squarem"
        return settled
