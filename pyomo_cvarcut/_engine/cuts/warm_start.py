"""What one solve leaves for the next."""

from dataclasses import dataclass

import numpy as np

from pyomo_cvarcut._arrays import Vector, uneven_shares
from pyomo_cvarcut._engine.cuts.kept_master import KeptMaster, KeptSolver
from pyomo_cvarcut._engine.cuts.settings import Settings
from pyomo_cvarcut._engine.cuts.working_set import HeldScenarios
from pyomo_cvarcut._engine.master.backend import Backend
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._risk.function import Cut
from pyomo_cvarcut._risk.limit import Limit


@dataclass(frozen=True, eq=False)
class LimitStart:
    """What is known of one limit's risk. It holds whatever the rest of the model."""

    #: Each with the scale at which it was made.
    cuts: dict[Cut, float]
    scenarios: HeldScenarios | None
    #: Whether cuts were of so little use that the next solve should skip them.
    needed_finish: bool
    #: The solver, the limit's place in its master, and its band's witnesses.
    solver: KeptSolver | None = None
    place: int | None = None
    witnesses: tuple[Cut, ...] = ()
    has_new_scenarios: bool = False

    def for_new_scenarios(self) -> "LimitStart":
        """What is left of it once the risk is another."""
        return LimitStart(
            {}, None, self.needed_finish, self.solver, has_new_scenarios=True
        )

    def agrees_with(self, limit: Limit) -> bool:
        """Whether the scenarios still hold the numbers that this was made from."""
        cuts = [*self.cuts, *self.witnesses]
        if self.scenarios is not None:
            subset = self.scenarios.risk
            count = subset.source.shape[0]
            cuts.append(subset.combine(np.arange(count), uneven_shares(count)))
        return limit.risk.has_cuts(cuts, limit.survey.column_sizes)


@dataclass(frozen=True, eq=False)
class WarmStart:
    """For each limit what is known of it, if anything, and an earlier optimum."""

    limits: list[LimitStart | None]
    point: Vector | None = None
    #: By default, that of the limits.
    solver: KeptSolver | None = None

    def usable(self, problem: Problem, settings: Settings) -> list[LimitStart]:
        """For each limit its start, or an empty one."""
        cold = LimitStart({}, None, needed_finish=False)
        return [
            start if start and settings.accelerate and not limit.explicit else cold
            for limit, start in zip(problem.limits, self.limits, strict=True)
        ]

    def take_solver(
        self, settings: Settings, problem: Problem
    ) -> tuple[Backend | None, KeptMaster | None]:
        """The earlier solver if it suits, and its master if that does too."""
        kept = self.solver or next(
            (s.solver for s in self.limits if s and s.solver), None
        )
        if kept is None:
            return None, None
        places = [s.place if s and s.solver is kept else None for s in self.limits]
        return kept.take(settings, problem, places)
