"""Runs a loop to its end, through the integer phase if there is one."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._solving.integer.outer import solve_integers
from pyomo_cvarcut._solving.loop import Loop
from pyomo_cvarcut._solving.master.master import Multipliers
from pyomo_cvarcut._solving.problem import Problem
from pyomo_cvarcut._solving.separator import Check
from pyomo_cvarcut._solving.status import Status


@dataclass(frozen=True, eq=False)
class Duals:
    """The duals of a continuous problem, or of an integer problem's relaxation."""

    point: Vector
    #: NaN where the solver gave none.
    rows: Vector
    nonlinear: Vector
    #: One entry per limit.
    cuts: list[Multipliers]

    @property
    def are_complete(self) -> bool:
        """Whether no dual is missing, and each of a limit has its cut."""
        has_cuts = all(cut is not None for pairs in self.cuts for _, cut in pairs)
        return has_cuts and not np.isnan(self.rows).any()

    @property
    def are_wrong(self) -> bool:
        return any(np.isnan(rate) for pairs in self.cuts for rate, _ in pairs)

    def price(self, limit: int) -> float:
        """By how much the scaled objective falls when the limit rises by one."""
        return float(sum(multiplier for multiplier, _ in self.cuts[limit]))


class Proof(NamedTuple):
    """What the duals and the data show, whatever the solver said."""

    bound: float
    gap: float
    violation: float


@dataclass(frozen=True, eq=False)
class Outcome:
    """A point, if there is one, satisfies everything on all scenarios."""

    status: Status
    message: str = ""
    point: Vector | None = None
    objective: float = float("inf")
    checks: list[Check] = field(default_factory=list)
    duals: Duals | None = None
    #: No feasible point is better than this.
    bound: float = -float("inf")
    proof: Proof | None = None

    def multipliers(self, limit: int) -> Multipliers:
        return self.duals.cuts[limit] if self.duals else []

    @classmethod
    def of_incumbent(cls, status: Status, loop: Loop, duals: Duals | None) -> "Outcome":
        best = loop.incumbent
        return cls(status, "", best.point, best.objective, best.checks, duals)


def optimise(loop: Loop) -> Outcome:
    """The end is optimal, infeasible or unbounded. Any other raises ``Stop``."""
    program = loop.problem.program
    has_integers = bool(program.integer.any())
    solution = loop.run("relaxation" if has_integers else None)
    status, duals = solution.status, None
    if status is Status.optimal:
        z = loop.point(solution)
        if solution.duals is not None:
            cuts = [s.multipliers(loop.master, solution) for s in loop.separators]
            rows = solution.duals[: len(program.row_lower)]
            duals = Duals(z, rows, solution.nonlinear_duals, cuts)
        if not has_integers:
            checks = [
                separator.check(z, complete=True) for separator in loop.separators
            ]
            return Outcome(status, "", z, program.objective(z), checks, duals)
        status = solve_integers(loop)
        if status is Status.optimal:
            return Outcome.of_incumbent(status, loop, duals)
    # A direction of endless gain is worth nothing without a point to start from.
    if status is Status.unbounded and is_feasible(loop, loop.problem):
        return Outcome(status)
    return Outcome(Status.infeasible)


def is_feasible(loop: Loop, problem: Problem) -> bool:
    """Whether any point satisfies the problem."""
    return optimise(loop.beside(problem.feasibility())).status is Status.optimal
