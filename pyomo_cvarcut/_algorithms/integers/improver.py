"""Looks for better points beside the proof, on work that the proof can spare.

Work that leads to a better point is well spent. The rest is *wasted*, and stays within
a small share of the proof's. The improver gets more only while the proof is hopeless,
and its own last success is not long past.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from pyomo_cvarcut._algorithms.integers.loop import IntegerLoop
from pyomo_cvarcut._algorithms.integers.reopening import Reopening
from pyomo_cvarcut._algorithms.integers.subproblems import MIN_SEARCH_WORK
from pyomo_cvarcut._algorithms.integers.swaps import Swaps
from pyomo_cvarcut._backends.cost_model import COSTS

#: A first swap is expected to cost this much.
FIRST_SWAP_WORK = 4 * COSTS.per_loop
#: A proof is hopeless if at its pace it would take this multiple of all work so far. A
#: bound may stall and then leap, so that also takes this gap, and so many integers.
HOPELESS, MIN_HOPELESS_GAP, MIN_HOPELESS_INTEGERS = 50.0, 0.02, 64
#: The improver may waste this multiple of the hopeless work, but no more than the
#: second multiple of all that the best point took.
HOPELESS_SHARE, PATIENCE = 3.0, 2.0


@dataclass(eq=False)
class _Neighbourhood:
    steps: Iterator[None]
    #: What its next step is expected to cost.
    step_work: float
    #: What its steps have cost since the last that found a better point.
    idle_work: float = 0.0


class Improver:
    """Each turn goes to the neighbourhood that has been idle for the least work."""

    def __init__(self, loop: IntegerLoop, swaps: Swaps, reopening: Reopening) -> None:
        self._loop, self._best = loop, loop.incumbent
        self._integers = int(loop.problem.program.integer.sum())
        self._active = [
            _Neighbourhood(swaps.steps(), FIRST_SWAP_WORK),
            _Neighbourhood(reopening.steps(), MIN_SEARCH_WORK),
        ]
        #: Its own work, the part of it that is wasted, and the proof's hopeless work.
        self._own = self._wasted = self._hopeless = 0.0
        #: The bound and the work when the proof began.
        self._first_bound, self._first_work = self._best.bound, loop.work
        #: All work but its own, and all up to its latest better point.
        self._other_work, self._work_for_point = 0.0, loop.work

    def run(self, solver_work: float = 0.0) -> None:
        """For as long as it may. The solver's current solve has cost that much."""
        loop, best = self._loop, self._best
        self._judge_proof(loop.work - self._own + solver_work)
        while (chosen := self._next_turn()) is not None:
            before, cutoff = loop.work, best.cutoff
            if next(chosen.steps, chosen) is chosen:
                self._active.remove(chosen)
            chosen.step_work = loop.work - before
            chosen.idle_work += chosen.step_work
            self._own += chosen.step_work
            self._wasted += chosen.step_work
            if best.objective < cutoff:
                self._wasted, chosen.idle_work = self._wasted - chosen.idle_work, 0.0
                self._work_for_point = self._other_work + self._own

    def _judge_proof(self, work: float) -> None:
        best, added = self._best, max(0.0, work - self._other_work)
        self._other_work = work = self._other_work + added
        if best.point is None or self._integers < MIN_HOPELESS_INTEGERS:
            return
        left, closed = best.objective - best.bound, best.bound - self._first_bound
        is_slow = left * (work - self._first_work) >= HOPELESS * work * closed
        if is_slow and left >= MIN_HOPELESS_GAP * abs(best.objective):
            self._hopeless += added

    def _next_turn(self) -> _Neighbourhood | None:
        if self._best.point is None or self._best.is_proved or not self._active:
            return None
        chosen = min(self._active, key=lambda each: each.idle_work + each.step_work)
        share = self._loop.settings.tuning.improver_share * self._other_work
        extra = min(HOPELESS_SHARE * self._hopeless, PATIENCE * self._work_for_point)
        return chosen if self._wasted + chosen.step_work <= share + extra else None
