"""SQUAREM, with the third step length of Varadhan and Roland (2008).

Two EM steps define a parabola through the parameter space. The method goes further along it, and
then takes one more EM step to settle.
"""

from collections.abc import Iterator

import numpy as np

from skem._em.accelerators.base import Accelerator, Candidate, State
from skem._em.evaluator import Evaluator
from skem._em.settings import Settings

# The limit on the step length starts at this value. It grows by the same factor when a step of
# that length succeeds, and shrinks by it after a failure.
_FACTOR = 4.0
# The limit stays above 1, which would give just the two EM steps.
_LEAST_LIMIT = 2.0


class Squarem(Accelerator):
    description = "the squared extrapolation of Varadhan and Roland (2008)"

    def __init__(self, evaluator: Evaluator, settings: Settings) -> None:
        super().__init__(evaluator, settings)
        self._limit = _FACTOR

    def propose(self, state: State) -> Iterator[Candidate]:
        point = state.point
        second = self.evaluator.evaluate(point.mapped)
        if second is None:
            return
        bend = second.step - point.step
        if (size_of_bend := np.linalg.norm(bend)) > 0:
            ratio = np.linalg.norm(point.step) / size_of_bend
            length = float(np.clip(ratio, 1, self._limit))
            proposal = point.params + 2 * length * point.step + length**2 * bend
            moved = self.evaluator.evaluate_proposal(proposal, point)
            if moved is not None:
                moved = self.evaluator.evaluate_proposal(moved.mapped, moved)
            # The EM step has been paid for, so offer the extrapolation only if it is better.
            if moved is not None and moved.is_no_worse_than(second):
                if length == self._limit:
                    self._limit *= _FACTOR
                yield Candidate(moved, "squarem")
            self._limit = max(length / _FACTOR, _LEAST_LIMIT)
        yield Candidate(second, "em")
