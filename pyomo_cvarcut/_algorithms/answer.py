"""How the solve of a problem ended, in that problem's own arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._algorithms.incumbent import Incumbent
from pyomo_cvarcut._algorithms.warm_start import LimitStart
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import Status
from pyomo_cvarcut._risk.function import Cut
from pyomo_cvarcut._risk.limit import LimitCheck

MESSAGES = {
    Status.optimal: "Every limit holds on all scenarios.",
    Status.locally_optimal: "Every limit holds on all scenarios. The search found no "
    "better point, but value-at-risk is not convex, so there may be one.",
    Status.unbounded: "The model is unbounded: its objective improves without end "
    "while every constraint and CVaR limit holds.",
}


class RatioStep(NamedTuple):
    """The last step of a search for a ratio, which minimised ``f - level * g``."""

    level: float
    #: No point that matters has a g below this share of that at the answer.
    least_share: float = 1.0


@dataclass(frozen=True, eq=False)
class Answer:
    """An algorithm's is a claim, which holds to tolerances in its own units."""

    problem: Problem
    status: Status
    message: str = ""
    point: Vector | None = None
    objective: float = np.inf
    #: No feasible point is better than this.
    bound: float = -np.inf
    checks: list[LimitCheck] = field(default_factory=list)
    duals: Duals | None = None
    #: If it is infeasible: weights that may add its rows up to a contradiction.
    refutation: Duals | None = None
    #: The least risk of each limit that is out of reach, by the limit's name.
    least_risks: Mapping[str, float] = field(default_factory=dict)
    #: If all are within their tolerance of reach: the extra room that each needs.
    easings: Mapping[str, float] = field(default_factory=dict)
    #: For each limit: the cuts to show the user, and a start for the next solve.
    cuts: list[list[Cut]] = field(default_factory=list)
    starts: list[LimitStart | None] = field(default_factory=list)
    #: That of the convex relaxation, where a search has solved it apart.
    relaxation: "Answer | None" = None
    step: RatioStep | None = None
    #: What a solver that failed had raised.
    cause: BaseException | None = None

    @classmethod
    def of(cls, problem: Problem, status: Status, best: Incumbent) -> "Answer":
        found = best.point, best.objective, best.bound, best.checks
        return cls(problem, status, "", *found)
