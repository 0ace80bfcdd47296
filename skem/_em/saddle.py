"""Step off a saddle, where EM stands still as it does at a maximum."""

import numpy as np

from skem._em.model import Point
from skem._em.probe import Probe
from skem._em.spectrum import Spectrum

# Lengths under I_X, so roughly in complete-data standard errors.
_LENGTHS = (2.0, 0.5, 0.1, 0.01)


def escape(probe: Probe, point: Point, spectrum: Spectrum, tol: float) -> Point | None:
    """A point that gains more than `tol` along the direction whose rate exceeds 1, if any does."""
    excess = spectrum.rates[-1] - 1
    direction = spectrum.vectors[:, -1]
    direction = direction * np.sign(
        direction[np.argmax(np.abs(direction))]
    )  # LAPACK's is arbitrary
    for length in _LENGTHS:
        if excess * length**2 / 2 <= tol:
            break
        for sign in (1, -1):
            trial = probe.trial(point.params + sign * length * direction, point)
            if trial is not None and trial.objective > point.objective + tol:
                return trial
    return None
