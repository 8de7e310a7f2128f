"""The best point known to satisfy everything, for a solve that ends early."""

import numpy as np

from pyomo_cvarcut._arrays import Indices, Mask, Vector
from pyomo_cvarcut._solving.master.backend import Backend
from pyomo_cvarcut._solving.problem import Limit, Problem
from pyomo_cvarcut._solving.separator import Check, check_all, judge
from pyomo_cvarcut._solving.stabiliser import blend
from pyomo_cvarcut._solving.status import Status, Stop

#: How far a point may break the program's rows and bounds, and its integrality.
FEASIBILITY = 1e-6
WHOLE = 1e-9
#: Objectives this close, relatively, are equal.
ROUNDING = 1e-9


class Incumbent:
    """Follows the master's points. Few are feasible, but their average often is."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.point: Vector | None = None
        self.objective = np.inf
        self.checks: list[Check] = []
        self.average = self._latest = np.zeros(0)

    def note(self, z: Vector, objective: float, checks: list[Check]) -> None:
        """Take in a point of the master."""
        self.average = blend(self.average, z) if len(self.average) else z
        self._latest = z
        is_verified = all(check.holds and check.is_complete for check in checks)
        if is_verified and objective < self.objective and self._fits(z):
            self.point, self.objective, self.checks = z, objective, checks

    def cutoff(self, backend: Backend) -> float:
        """A bound from here on leaves no more than the gap that the user allows."""
        if self.point is None:
            return np.inf
        gap = max(ROUNDING * abs(self.objective), backend.allowed_gap(self.objective))
        return self.objective - gap

    def settle_for(self, z: Vector, objective: float) -> None:
        """Take an answer whose integers are whole only to the solver's tolerance."""
        z = np.where(self._problem.program.integer, np.round(z), z)
        checks = [check_all(limit, z) for limit in self._problem.limits]
        if not all(check.holds for check in checks):
            raise Stop(
                Status.error,
                "The solver's answer meets the CVaR limits only while its integers are "
                "not quite whole. Tighten the solver's integrality tolerance.",
            )
        self.point, self.objective, self.checks = z, objective, checks

    def last_look(self, earlier: Vector | None) -> None:
        """Try the latest point, the average and the variables' earlier values.

        Each can cost a pass, which is too slow to wait for on a lazy source.
        """
        problem = self._problem
        is_lazy = any(limit.risk.source.lazy for limit in problem.limits)
        if is_lazy or problem.program.nonlinear is not None:
            return
        for z in (self._latest, self.average) if len(self.average) else ():
            self._try(z.copy(), may_raise_caps=True)
        if earlier is not None and self.point is not None:
            self._try(earlier, may_raise_caps=False)

    def _try(self, z: Vector, may_raise_caps: bool) -> None:
        program = self._problem.program
        if program.objective(z) >= self.objective or not self._fits(z):
            return
        checks = []
        for limit in self._problem.limits:
            checks.append(check_all(limit, z))
            if may_raise_caps and not checks[-1].holds:
                _raise_cap(limit, z, checks[-1])
        checks = [
            judge(limit, z, check.positions, check.evaluation)
            for limit, check in zip(self._problem.limits, checks, strict=True)
            if np.array_equal(limit.positions(z), check.positions)
        ]
        is_feasible = len(checks) == len(self._problem.limits) and self._fits(z)
        if (
            is_feasible
            and all(c.holds for c in checks)
            and program.objective(z) < self.objective
        ):
            self.point, self.objective, self.checks = z, program.objective(z), checks

    def _fits(self, z: Vector) -> bool:
        program = self._problem.program
        is_whole = not len(fractional(z, program.integer, program.lower, program.upper))
        return is_whole and program.violation(z) <= FEASIBILITY


def fractional(z: Vector, integer: Mask, lower: Vector, upper: Vector) -> Indices:
    """The integer columns that are not whole, once z is moved within the bounds."""
    inside = np.clip(z, lower, upper)
    return np.flatnonzero(integer & (abs(inside - np.round(z)) > WHOLE))


def _raise_cap(limit: Limit, z: Vector, check: Check) -> None:
    """Where the limit is a variable, move that variable up to the risk."""
    for column in limit.levers[:1]:
        if limit.room.coefficients[column]:
            z[column] += (check.risk - check.cap) / limit.room.coefficients[column]
