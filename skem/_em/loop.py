"""The one loop that fits every model. An accelerator proposes, and the loop judges."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

import numpy as np

from skem._em.aitken import Aitken
from skem._em.anderson import Anderson
from skem._em.model import MAX_ACCELERATED_SIZE, Information, Model, Point
from skem._em.probe import Probe, no_worse
from skem._em.projection import Series
from skem._em.saddle import escape
from skem._em.spectrum import Spectrum
from skem._em.squarem import Squarem
from skem._em.stopping import Progress
from skem._typing import Array

Status = Literal["converged", "max_iter", "stopped", "degenerate"]


class Iteration(NamedTuple):
    objective: float
    n_passes: int
    kind: str


@dataclass(frozen=True)
class Settings:
    accelerate: str | None = "aitken"
    aitken_terms: int | None = None
    tol: float = 1e-8
    max_iter: int = 1000
    warm: bool = False
    #: Called after each iteration. It returns True to stop the fit.
    observer: Callable[[Iteration], bool] | None = None
    #: Whether the start is close enough to accelerate the first step. The default then scores.
    close: bool = False


@dataclass(frozen=True)
class Result:
    """Where a run ended and why. "degenerate" means that the EM step left the parameter space."""

    point: Point
    status: Status
    n_passes: int
    iterations: list[Iteration] = field(default_factory=list)
    information: Information | None = None  # at `point`, if the run came by it
    spectrum: Spectrum | None = None

    def history(self, offset: float = 0.0) -> dict[str, Array]:
        return {
            "log_likelihood": np.array([it.objective + offset for it in self.iterations]),
            "n_passes": np.array([it.n_passes for it in self.iterations], dtype=np.int64),
            "step": np.array([it.kind for it in self.iterations], dtype=str),
        }


class Accelerator(Protocol):
    kind: str

    def advance(self, point: Point) -> Point | None:
        """A point no worse than this one, or None to take the EM step."""


def maximise(model: Model, start: Array, settings: Settings, after: Result | None = None) -> Result:
    """Climb from `start`. The passes of `after`, an abandoned run, count towards this one."""
    probe = Probe(model, after.n_passes if after else 0)
    point = probe.evaluate(start)
    if point is None:
        raise ValueError(
            "The starting values are not allowed, or the data have likelihood zero there. "
            "Start from other values."
        )
    return _Climb(probe, point, settings).run()


class _Climb:
    def __init__(self, probe: Probe, point: Point, settings: Settings) -> None:
        self.probe, self.point, self.settings = probe, point, settings
        self.progress = Progress()
        self.accelerator = _accelerator(probe, self.progress, settings)
        self.opened = settings.warm or settings.close
        self.looked_done = False
        self.detour: tuple[Point, str] | None = None
        self.iterations: list[Iteration] = []

    def run(self) -> Result:
        status: Status = "max_iter"
        for _ in range(self.settings.max_iter):
            if not self._iterate():
                status = "degenerate"
                break
            stop = self.settings.observer and self.settings.observer(self.iterations[-1])
            if self.settings.tol > 0 and self._at_maximum():
                status = "converged"
                break
            if stop:
                status = "stopped"
                break
        information = self.probe.information_at(self.point)
        spectrum = None if information is None else self.probe.latest
        # The evaluation that confirms the maximum is the one that gives the standard errors.
        n_passes = self.probe.n_passes - (information is not None and status == "converged")
        return Result(self.point, status, n_passes, self.iterations, information, spectrum)

    def _iterate(self) -> bool:
        before = self.point
        after, kind = self.detour or (None, "em")
        self.detour = None
        if after is None and self.opened and self.accelerator is not None:
            after, kind = self.accelerator.advance(before), self.accelerator.kind
        if after is None:
            after, kind = self.probe.evaluate(before.mapped), "em"
        if after is None:
            return False
        self.progress.record(before, after)
        self.opened |= after.objective - before.objective < self.probe.model.opening_gain
        self.point = after
        self.iterations.append(Iteration(after.objective, self.probe.n_passes, kind))
        return True

    def _at_maximum(self) -> bool:
        # The estimates come from steps, which stay accurate after the gains are lost in rounding.
        point, tol = self.point, max(self.settings.tol, 1e-3 * self.point.rounding)
        if not self._looks_done(tol):
            return False
        spectrum = self.probe.spectrum(point) if self._can_afford_matrices() else None
        if spectrum is not None and spectrum.still_to_gain(point) >= tol:
            return False
        tol = max(tol, point.rounding)
        for params in self.probe.model.boundary_moves(point, tol):
            trial = self.probe.evaluate(params)
            if trial is not None and no_worse(trial, point):
                self.detour, self.probe.latest = (trial, "boundary"), None
                return False
        trial = None if spectrum is None else escape(self.probe, point, spectrum, tol)
        if trial is not None:
            self.detour, self.probe.latest = (trial, "saddle"), None
        return trial is None

    def _looks_done(self, tol: float) -> bool:
        """The estimate that costs no pass. Being rough, it must hold twice or by a wide margin."""
        source = self.probe.latest or self.progress
        estimate = source.still_to_gain(self.point)
        before, self.looked_done = self.looked_done, estimate < tol
        # Where passes are all but free, one more buys digits that are pleasant to have.
        rough = self.point.score is None
        margin = 1e-6 if rough or self.probe.model.information_is_trivial else 0.03
        return self.looked_done and (before or estimate < margin * tol)

    def _can_afford_matrices(self) -> bool:
        model = self.probe.model
        cheap = model.information_is_trivial or self.probe.latest is not None
        return cheap or 3 * model.information_cost <= self.probe.n_passes


def _accelerator(probe: Probe, progress: Progress, settings: Settings) -> Accelerator | None:
    if settings.accelerate == "squarem":
        return Squarem(probe)
    if settings.accelerate == "anderson":
        return Anderson(probe)
    if settings.accelerate is None or settings.aitken_terms == 0:
        return None
    if settings.aitken_terms is None:
        return Aitken(probe, progress, settings.warm, settings.close)
    if np.isinf(probe.model.information_cost):
        raise ValueError(
            "aitken_terms needs the information matrices, which this fit does not have: they "
            f"were not given, or there are more than {MAX_ACCELERATED_SIZE} parameters. "
            "Set aitken_terms=None."
        )
    return Series(probe, settings.aitken_terms)
