"""The worst scenarios of a frontier, on which its points are solved before any pass.

A limit on some of the scenarios is a relaxation. So a point that is optimal under it,
and keeps the limit on all, is the optimum. One pass can show that for many points.
"""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine import cost_model
from pyomo_cvarcut._engine.cuts.working_set import WorkingSet
from pyomo_cvarcut._risk.function import Evaluation, RiskFunction
from pyomo_cvarcut._risk.limit import Limit, LimitCheck

#: A pass that costs less, by the cost model, is not worth sparing.
CHEAP_PASS = 3e-3
#: The points of the first pass, and by what factor each pass takes more.
FIRST_BATCH = 4
GROWTH = 4
#: It is given up once so many more points have failed than have passed.
MOST_FAILURES = 2


class Shortlist:
    """Holds up to ``memory`` bytes of rows, and as much again of losses."""

    def __init__(self, whole: RiskFunction, memory: float) -> None:
        is_dear = cost_model.evaluation(whole) > CHEAP_PASS
        self._whole, self._set = whole, WorkingSet(whole, memory * is_dear)
        self._largest_batch = max(1, int(memory / (8 * whole.source.shape[0])))
        self.batch = min(FIRST_BATCH, self._largest_batch)
        self._credit = MOST_FAILURES
        #: On the listed scenarios, numbered anew. None while there is no use for it.
        self.risk: RiskFunction | None = None

    def add(self, evaluation: Evaluation) -> None:
        """List the worst scenarios of an evaluation of the whole."""
        if self._credit < 0:
            return
        before = self._set.held
        self._set.absorb(evaluation, self._whole)
        if (held := self._set.held) is not before:
            self.risk = held and replace(
                held.risk,
                origin=np.arange(held.risk.source.shape[0]),
                mass=float(held.risk.probabilities.sum()),
            )

    def check(self, points: list[tuple[Limit, Vector]]) -> list[LimitCheck]:
        """Each limit, whose risk is the whole, at its point."""
        positions = [limit.positions(z) for limit, z in points]
        evaluations = self._whole.evaluate_all(positions)
        checks = [
            limit.judge(z, x, evaluation)
            for (limit, z), x, evaluation in zip(
                points, positions, evaluations, strict=True
            )
        ]
        failures = sum(not check.holds for check in checks)
        self._credit += len(checks) - 2 * failures
        self.batch = min(
            FIRST_BATCH if failures else GROWTH * self.batch, self._largest_batch
        )
        if self._credit < 0:
            self.risk = None
        return checks
