"""Looks for better points beside the proof, on work that the proof can spare."""

from collections.abc import Iterator
from dataclasses import dataclass

from pyomo_cvarcut._algorithms.integers.loop import IntegerLoop
from pyomo_cvarcut._algorithms.integers.reopening import Reopening
from pyomo_cvarcut._algorithms.integers.rounding import Rounder
from pyomo_cvarcut._algorithms.integers.subproblems import Subproblems
from pyomo_cvarcut._algorithms.integers.swaps import Swaps
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._backends.cost_model import COSTS
from pyomo_cvarcut._problem.duals import Duals

#: A step of swaps is first expected to cost this much.
FIRST_SWAP_WORK = 4 * COSTS.per_loop


@dataclass(eq=False)
class _Neighbourhood:
    steps: Iterator[None]
    #: What its next step is expected to cost.
    step_work: float
    #: What its steps have cost since the last that found a better point.
    idle_work: float = 0.0


class Improver:
    """Each turn goes to the neighbourhood that has been idle for the least work."""

    def __init__(
        self,
        loop: IntegerLoop,
        rounder: Rounder,
        subproblems: Subproblems,
        duals: Duals,
        rounded: Vector,
    ) -> None:
        self._loop = loop
        reopening = Reopening(loop, subproblems, duals, rounded)
        self._swaps = _Neighbourhood(
            Swaps(loop, rounder, subproblems).steps(), FIRST_SWAP_WORK
        )
        self._active = [
            self._swaps,
            _Neighbourhood(reopening.steps(), reopening.step_work),
        ]
        #: The idle work of all, even of those that have ended.
        self._wasted = 0.0

    def run(self, allowance: float) -> None:
        """While the work that has found nothing stays within the allowance."""
        loop, best = self._loop, self._loop.incumbent
        while not best.is_proved:
            # Swaps need a feasible point.
            able = [
                e
                for e in self._active
                if best.point is not None or e is not self._swaps
            ]
            chosen = min(able, key=lambda e: e.idle_work + e.step_work, default=None)
            if chosen is None or self._wasted + chosen.step_work > allowance:
                return
            before, cutoff = loop.work_aside, best.cutoff
            if next(chosen.steps, chosen) is chosen:
                self._active.remove(chosen)
            chosen.step_work = loop.work_aside - before
            chosen.idle_work += chosen.step_work
            self._wasted += chosen.step_work
            if best.objective < cutoff:
                self._wasted -= chosen.idle_work
                chosen.idle_work = 0.0
