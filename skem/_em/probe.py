"""The loop's only access to a model: it counts passes and judges proposals."""

import math

import numpy as np

from skem._em.model import Information, Model, Point
from skem._em.spectrum import Spectrum, decompose
from skem._typing import Array


class Probe:
    def __init__(self, model: Model, n_passes: int = 0) -> None:
        self.model = model
        self.n_passes = n_passes
        #: The most recent spectrum, which may belong to an earlier point.
        self.latest: Spectrum | None = None
        self._information: Information | None = None
        self._informed_at: Point | None = None

    def evaluate(self, params: Array) -> Point | None:
        """One pass, or None outside the parameter space."""
        if not (np.isfinite(params).all() and self.model.feasible(params)):
            return None
        self.n_passes += 1
        point = self.model.evaluate(params)
        return point if math.isfinite(point.objective) else None

    def trial(self, proposal: Array, origin: Point) -> Point | None:
        """Evaluate an accelerator's proposal."""
        if not np.isfinite(proposal).all():
            return None
        point = self.evaluate(self.model.repair(proposal, origin))
        return point if point is not None and np.isfinite(point.mapped).all() else None

    def spectrum(self, point: Point) -> Spectrum | None:
        if self._informed_at is not point:
            self.n_passes += 1
            self._information = self.model.information(point.params)
            self._informed_at = point
            self.latest = decompose(self._information, not self.model.exact_m_step)
        return self.latest

    def information_at(self, point: Point) -> Information | None:
        """The information, if it has already been computed at this point."""
        return self._information if self._informed_at is point else None


def no_worse(trial: Point | None, origin: Point) -> bool:
    """The safeguard: a proposal stands only if it does not lower the likelihood."""
    return trial is not None and trial.objective >= origin.objective - origin.rounding
