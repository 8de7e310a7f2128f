"""Checks one limit at the master's point, and adds the rows that cut the point off."""

from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._risk import Cut, Evaluation
from pyomo_cvarcut._solving import effort
from pyomo_cvarcut._solving.finish.exact import Finish
from pyomo_cvarcut._solving.master.backend import Solution
from pyomo_cvarcut._solving.master.master import Master, Multipliers
from pyomo_cvarcut._solving.problem import Limit
from pyomo_cvarcut._solving.stabiliser import Stabiliser
from pyomo_cvarcut._solving.working_set import WorkingSet

#: The working set is renewed unasked once rounds on it have cost this many passes.
PASSES_BEFORE_RENEWAL = 8


class Check(NamedTuple):
    """A limit at one point."""

    positions: Vector
    evaluation: Evaluation
    #: Whether all scenarios were read. If not, the risk may be higher.
    is_complete: bool
    risk: float
    cap: float
    scale: float
    holds: bool

    @property
    def violation(self) -> float:
        """The excess over the limit, relative to the scale."""
        return max(0.0, self.risk - self.cap) / self.scale


def judge(
    limit: Limit, z: Vector, x: Vector, evaluation: Evaluation, is_complete: bool = True
) -> Check:
    """The one place that decides whether a limit holds."""
    risk = evaluation.tail.risk + limit.risk.measure.total_weight * limit.shift.at(z)
    cap, scale = limit.cap.at(z), limit.scale(z, x)
    holds = risk - cap <= limit.tolerance * scale
    return Check(x, evaluation, is_complete, risk, cap, scale, holds)


def check_all(limit: Limit, z: Vector) -> Check:
    """Check a limit on all scenarios."""
    x = limit.positions(z)
    return judge(limit, z, x, limit.risk.evaluate(x))


class Separator:
    """Uses the working set and the stabiliser until it is given a finish."""

    def __init__(self, limit: Limit, working_set: WorkingSet, stabilise: bool) -> None:
        self.limit, self.working_set = limit, working_set
        self.stabiliser = Stabiliser() if stabilise else None
        self.finish: Finish | None = None
        self._scanned: tuple[Vector, Evaluation] | None = None
        self._effort_since_scan = 0.0

    def check(self, z: Vector, *, complete: bool = False) -> Check:
        """On the working set, unless ``complete`` or there is none to use."""
        x, subset = self.limit.positions(z), self.working_set.subset
        if self._scanned is None or not np.array_equal(x, self._scanned[0]):
            is_due = self._effort_since_scan > (
                PASSES_BEFORE_RENEWAL * effort.evaluation(self.limit.risk)
            )
            if not (complete or is_due or self.finish or subset is None):
                self._effort_since_scan += effort.evaluation(subset) + effort.ROUND
                return judge(self.limit, z, x, subset.evaluate(x), is_complete=False)
            self._scanned, self._effort_since_scan = (x, self.working_set.scan(x)), 0.0
        return judge(self.limit, z, *self._scanned)

    def tighten(
        self, master: Master, solution: Solution, check: Check, stalls: int
    ) -> bool:
        """Add rows that the solution violates. ``stalls`` counts earlier failures.

        Says whether they must move the point. Hinges may move only a threshold.
        """
        evaluation = check.evaluation
        if self.finish and (check.holds or self.finish.refine(solution, evaluation)):
            return False
        if check.is_complete:
            evaluation = self.working_set.absorb(evaluation)
        if check.holds:
            return False
        cut = (
            None if stalls or master.is_integer else self._stable_cut(check, evaluation)
        )
        # A solver takes a row more seriously when its numbers are larger.
        scale = check.scale / 100.0**stalls
        master.add_cut(self.limit, cut or self.working_set.cut(evaluation), scale)
        return True

    def multipliers(self, master: Master, solution: Solution) -> Multipliers:
        """The cuts that carry the limit's dual, each with its share."""
        of_finish = self.finish.multipliers(solution) if self.finish else []
        return [*master.multipliers(solution, self.limit), *of_finish]

    def _stable_cut(self, check: Check, evaluation: Evaluation) -> Cut | None:
        """The cut at the running average, if it cuts off the point too."""
        if self.stabiliser is None:
            return None
        x = check.positions
        cut = self.working_set.cut(
            self.stabiliser.advance(self.working_set.risk, x, evaluation)
        )
        excess = check.risk - check.cap - (evaluation.tail.risk - cut.at(x))
        return cut if excess > self.limit.tolerance * check.scale else None
