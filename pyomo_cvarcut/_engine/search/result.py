"""How a search ended, in the engine's scaled arrays."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.cuts.kept_master import KeptSolver
from pyomo_cvarcut._engine.cuts.warm_start import LimitStart
from pyomo_cvarcut._engine.master.hinge_rows import Multipliers
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.status import Status
from pyomo_cvarcut._risk.function import Cut
from pyomo_cvarcut._risk.limit import LimitCheck


@dataclass(frozen=True, eq=False)
class Duals:
    """The duals of a continuous problem, or of an integer problem's relaxation."""

    point: Vector
    #: NaN where the solver gave none.
    rows: Vector
    nonlinear: Vector
    #: See ``MasterSolution``.
    roots: Vector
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
class ScaledResult:
    """A point, if there is one, satisfies everything on all scenarios."""

    #: As it was solved in the end. Its duals go with its own scaling of the rows.
    problem: Problem
    status: Status
    message: str = ""
    point: Vector | None = None
    objective: float = np.inf
    #: No feasible point is better than this.
    bound: float = -np.inf
    checks: list[LimitCheck] = field(default_factory=list)
    duals: Duals | None = None
    proof: Proof | None = None
    #: The places of the limits that make the problem infeasible.
    out_of_reach: tuple[int, ...] = ()
    #: For each limit: the cuts to show the user, and a start for the next solve.
    cuts: list[list[Cut]] = field(default_factory=list)
    starts: list[LimitStart | None] = field(default_factory=list)
    solver: KeptSolver | None = None
    #: Where the problem is not convex, the result whose duals give a bound.
    relaxation: "ScaledResult | None" = None
    #: What a solver that failed had raised.
    cause: BaseException | None = None
