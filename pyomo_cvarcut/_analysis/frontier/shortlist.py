"""The worst scenarios of a frontier, on which its points are solved before any pass.

A limit on some of the scenarios is a relaxation. So a point that is optimal under it,
and keeps the limit on all, is the optimum. One pass can show that for many points.
"""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._algorithms.separation.working_set import WorkingSet
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._backends.cost_model import COSTS
from pyomo_cvarcut._risk.function import Evaluation, RiskFunction
from pyomo_cvarcut._risk.limit import Limit, LimitCheck

#: The points of the first batch, and the factor by which batches grow.
FIRST_BATCH = 4
BATCH_GROWTH = 4
#: Batches end once so many more points have failed than have passed.
MAX_NET_BATCH_FAILURES = 2


class Shortlist:
    """Holds up to ``memory`` bytes of rows, and as much again of losses."""

    def __init__(self, full: RiskFunction, memory: float, tuning: Tuning) -> None:
        is_dear = COSTS.evaluation(full) > tuning.min_batched_pass_cost
        self._full, self._set = full, WorkingSet(full, memory * is_dear, tuning)
        self._largest_batch = max(1, int(memory / (8 * full.source.shape[0])))
        self.batch = min(FIRST_BATCH, self._largest_batch)
        self._credit = MAX_NET_BATCH_FAILURES
        #: On the listed scenarios, numbered anew. None while there is no use for it.
        self.risk: RiskFunction | None = None

    def add(self, evaluation: Evaluation) -> None:
        """List the worst scenarios of an evaluation of all."""
        if self._credit < 0:
            return
        before = self._set.held
        self._set.absorb(evaluation, self._full)
        if (held := self._set.held) is not before:
            self.risk = held and replace(
                held.risk,
                origin=np.arange(held.risk.source.shape[0]),
                mass=float(held.risk.probabilities.sum()),
            )

    def check(self, points: list[tuple[Limit, Vector]]) -> list[LimitCheck]:
        """Each limit, whose risk is on all scenarios, at its point.

        The worst scenarios at those that fail join the list.
        """
        positions = [limit.positions(z) for limit, z in points]
        evaluations = self._full.evaluate_all(positions)
        checks = [
            limit.judge(z, x, evaluation)
            for (limit, z), x, evaluation in zip(
                points, positions, evaluations, strict=True
            )
        ]
        failures = [check for check in checks if not check.holds]
        self._credit += len(checks) - 2 * len(failures)
        for check in failures:
            self.add(check.evaluation)
        grown = BATCH_GROWTH * self.batch
        self.batch = min(FIRST_BATCH if failures else grown, self._largest_batch)
        if self._credit < 0:
            self.risk = None
        return checks
