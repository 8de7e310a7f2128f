"""How a search ended, in the engine's scaled arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.incumbent import Incumbent
from pyomo_cvarcut._engine.master.duals import Duals
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.status import Status
from pyomo_cvarcut._engine.warm_start import KeptSolver, LimitStart
from pyomo_cvarcut._risk.function import Cut
from pyomo_cvarcut._risk.limit import LimitCheck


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
    #: As a ``Diagnosis`` has them.
    least_risks: Mapping[str, float] = field(default_factory=dict)
    #: For each limit: the cuts to show the user, and a start for the next solve.
    cuts: list[list[Cut]] = field(default_factory=list)
    starts: list[LimitStart | None] = field(default_factory=list)
    solver: KeptSolver | None = None
    #: Where the problem is not convex, the result whose duals give a bound.
    relaxation: "ScaledResult | None" = None
    #: What a solver that failed had raised.
    cause: BaseException | None = None

    @classmethod
    def of(cls, problem: Problem, status: Status, best: Incumbent) -> "ScaledResult":
        found = best.point, best.objective, best.bound, best.checks
        return cls(problem, status, "", *found)
