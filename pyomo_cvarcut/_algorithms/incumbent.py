"""The best point known to satisfy everything, and the best bound."""

from collections.abc import Callable, Iterable

import numpy as np

from pyomo_cvarcut._algorithms.monitor import PrimalDualBounds
from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._problem import feasibility
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._risk.limit import Limit, LimitCheck

#: Objectives this close, relatively, are equal.
ROUNDING = 1e-9


class Incumbent:
    """Takes a point only if, once rounded, it keeps every row and every limit."""

    def __init__(self, problem: Problem, allowed_gap: Callable[[float], float]) -> None:
        self._allowed_gap = allowed_gap
        self._program, self._limits = problem.program, problem.limits
        self.point: Vector | None = None
        self.objective = np.inf
        self.checks: list[LimitCheck] = []
        #: No feasible point is better than this.
        self.bound = -np.inf

    @property
    def cutoff(self) -> float:
        """A bound from here on leaves no more than the gap that the user allows."""
        if (best := self.objective) == np.inf:
            return best
        return best - max(ROUNDING * abs(best), self._allowed_gap(best))

    @property
    def is_proved(self) -> bool:
        """Whether the point is optimal or, if there is none, the problem infeasible."""
        return self.bound >= self.cutoff

    @property
    def bounds(self) -> PrimalDualBounds:
        return PrimalDualBounds(self.objective, min(self.bound, self.objective))

    def raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, bound)

    def offer(self, z: Vector, checks: list[LimitCheck] | None = None) -> bool:
        """Says if it took the point. Complete ``checks`` at z can spare a pass."""
        z = feasibility.rounded(self._program, z)
        if not self._could_improve(z):
            return False
        checks = self._check(z, checks)
        if holds := all(check.holds for check in checks):
            self.point, self.checks = z, checks
            self.objective = self._program.objective(z)
        return holds

    def rival(self, problem: Problem) -> "Incumbent":
        """For a problem with the same objective. It takes only better points."""
        rival = Incumbent(problem, self._allowed_gap)
        rival.objective = self.objective
        return rival

    def last_look(self, iterates: Iterable[Vector], start: Vector | None) -> None:
        """After an early end, try points of the master and the variables' own values.

        Each can cost a pass, which is too slow to wait for on a lazy source.
        """
        if any(limit.risk.source.lazy for limit in self._limits):
            return
        for iterate in iterates:
            z = feasibility.rounded(self._program, iterate)
            if self._could_improve(z):
                checks = []
                for limit in self._limits:
                    checks.append(limit.check(z))
                    if not checks[-1].holds:
                        z = with_cap_at(limit, z, checks[-1].risk)
                self.offer(z, checks)
        if start is not None and self.point is not None:
            self.offer(start)

    def _could_improve(self, z: Vector) -> bool:
        program = self._program
        is_better = program.objective(z) < self.objective
        return is_better and feasibility.breaches(program, z).are_tolerable

    def _check(self, z: Vector, known: list[LimitCheck] | None) -> list[LimitCheck]:
        if not known:
            return [limit.check(z) for limit in self._limits]
        pairs = zip(self._limits, known, strict=True)
        return [limit.check_again(z, check) for limit, check in pairs]


def relative_gap(objective: float | None, bound: float | None) -> float | None:
    if objective is None or bound is None:
        return None
    distance = abs(objective - bound)
    return distance and (distance / abs(objective) if objective else np.inf)


def with_cap_at(limit: Limit, z: Vector, cap: float) -> Vector:
    """Where the limit is a variable, move that variable so that it is ``cap``."""
    return with_more_room(limit, z, cap - limit.cap.at(z), limit.cap_columns)


def with_more_room(limit: Limit, z: Vector, room: float, columns: Indices) -> Vector:
    """By moving the first of these columns, if there is one."""
    z = z.copy()
    for column in columns[:1]:
        if limit.room.coefficients[column]:
            z[column] += room / limit.room.coefficients[column]
    return z
