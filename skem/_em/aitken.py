"""The default accelerator: Louis's matrices where they pay, and recent steps where they do not."""

import math

from skem._em.anderson import Anderson
from skem._em.model import Point
from skem._em.probe import Probe, no_worse
from skem._em.projection import Projection
from skem._em.secant import Secant
from skem._em.stopping import Progress

# A fit by matrices evaluates them about this often.
_EVALUATIONS = 4
# Matrices that cost no more passes than this are used from the start.
_CHEAP = 1.5


class Aitken:
    kind = "aitken"

    def __init__(self, probe: Probe, progress: Progress, warm: bool, close: bool) -> None:
        self._probe = probe
        self._progress = progress
        self._projection = Projection(probe, warm)
        self._recent: Secant | Anderson | None = None
        self._may_score, self._scored = close, False
        self._first_pass = probe.n_passes
        cost = probe.model.information_cost
        self._budget = _EVALUATIONS * (cost + 1)
        self._by_matrices = cost <= _CHEAP or (warm and probe.model.information_is_trivial)

    def advance(self, point: Point) -> Point | None:
        if self._may_score:
            return self._score(point)
        if self._recent is None:
            previous = None if self._scored else self._progress.previous
            self._recent = (
                Anderson(self._probe)
                if point.score is None
                else Secant(self._probe, previous, len(point.params))
            )
            self._first_pass = self._probe.n_passes
        self._by_matrices = self._by_matrices or self._matrices_pay(point)
        method = self._projection if self._by_matrices else self._recent
        self.kind = method.kind
        return method.advance(point)

    def _score(self, point: Point) -> Point | None:
        """One step of Fisher's scoring from the start. It is too long for the secant to learn."""
        proposal = self._probe.model.scoring_step(point)
        trial = None if proposal is None else self._probe.trial(proposal, point)
        self._may_score, self._scored, self.kind = False, no_worse(trial, point), Secant.kind
        self._by_matrices &= not self._scored  # a guess that serves is cheaper still
        return trial if self._scored else None

    def _matrices_pay(self, point: Point) -> bool:
        # Conjugate directions need about 1 / sqrt(1 - λ) passes for every two digits.
        gap = self._progress.gap
        digits = math.log10(max(self._progress.next_gain(point) / gap / 1e-8, 1.0))
        ahead = digits / 2 / math.sqrt(gap)
        spent = self._probe.n_passes - self._first_pass
        return bool(ahead > self._budget or spent > 2 * self._budget)
