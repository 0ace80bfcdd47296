"""Louis's Aitken projection, θ* = θ + (I - J)⁻¹ (g(θ) - θ) (Louis 1982, equations 5.2, 5.3)."""

import numpy as np

from skem._em.model import Point
from skem._em.probe import Probe, no_worse
from skem._em.spectrum import Spectrum

_TRIES = 4
_FIRST_DAMPING = 0.01
_SHRINK, _GROW = 6.0, 4.0


class Projection:
    """Stretch the EM step along each eigenvector by (1 + δ) / (|1 - λ| + δ). Louis has δ = 0."""

    kind = "aitken"

    def __init__(self, probe: Probe, warm: bool) -> None:
        self._probe = probe
        self._damping = 0.0 if warm else _FIRST_DAMPING
        self._reusable: Spectrum | None = None

    def advance(self, point: Point) -> Point | None:
        stale, self._reusable = self._reusable, None
        if stale is not None and self._probe.information_at(point) is None:
            trial = self._project(point, stale, tries=1)
            if trial is not None:
                return trial
        spectrum = self._probe.spectrum(point)
        return None if spectrum is None else self._project(point, spectrum, _TRIES)

    def _project(self, point: Point, spectrum: Spectrum, tries: int) -> Point | None:
        loads, gaps = spectrum.loads(point), spectrum.gaps
        if not loads.any():
            return None
        for _ in range(8 * tries):  # an infeasible proposal costs no pass
            stretched = loads * (1 + self._damping) / (gaps + self._damping)
            trial = self._probe.trial(point.params + spectrum.vectors @ stretched, point)
            tries -= trial is not None
            if trial is not None and not no_worse(trial, point):
                # A long step leaves a curved ridge, and one EM step returns to it.
                trial = self._probe.trial(trial.mapped, trial)
            if trial is not None and no_worse(trial, point):
                self._damping /= _SHRINK
                self._keep_if_accurate(spectrum, point, trial)
                return trial
            # The gap that this move mostly relied on says how much damping would be felt.
            felt = float(stretched**2 @ gaps / (stretched @ stretched))
            self._damping = min(max(_GROW * self._damping, felt), 1e3)
            if tries == 0:
                break
        return None

    def _keep_if_accurate(self, spectrum: Spectrum, before: Point, after: Point) -> None:
        """Matrices that have just closed most of the distance will serve again."""
        enough = min(0.01 * max(self._probe.model.information_cost, 1.0), 0.3)
        if spectrum.still_to_gain(after) < enough * spectrum.still_to_gain(before):
            self._reusable = spectrum


class Series:
    """The projection with J⁰ + ... + Jᴷ in place of (I - J)⁻¹ (Louis 1982, section 5.2)."""

    kind = "aitken"

    def __init__(self, probe: Probe, terms: int) -> None:
        self._probe = probe
        self._terms = terms

    def advance(self, point: Point) -> Point | None:
        spectrum = self._probe.spectrum(point)
        if spectrum is None:
            return None
        rates, count = spectrum.rates, self._terms + 1
        level = np.abs(1 - rates) < 1e-9
        with np.errstate(over="ignore", invalid="ignore"):
            sums = np.where(level, count, (1 - rates**count) / np.where(level, 1, 1 - rates))
            proposal = point.params + spectrum.vectors @ (sums * spectrum.loads(point))
        trial = self._probe.trial(proposal, point)
        return trial if no_worse(trial, point) else None
