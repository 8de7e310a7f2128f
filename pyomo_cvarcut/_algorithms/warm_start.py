"""What one solve leaves for the next: cuts, working sets and its optimum."""

from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_cvarcut._algorithms.separation.working_set import HeldScenarios
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._arrays import Vector, uneven_shares
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._risk.function import Cut
from pyomo_cvarcut._risk.limit import Limit


@dataclass(frozen=True, eq=False)
class LimitStart:
    """What is known of one limit's risk. It holds whatever the rest of the model."""

    #: Each with the scale at which it was made.
    cuts: dict[Cut, float] = field(default_factory=dict)
    scenarios: HeldScenarios | None = None
    #: Whether cuts were of so little use that the next solve should skip them.
    needed_band: bool = False
    #: How many scenarios joined the tail after cuts had handed over.
    swaps: int | None = None
    has_new_scenarios: bool = False

    def for_new_scenarios(self) -> "LimitStart":
        """What is left of it once the risk is another."""
        return replace(self, cuts={}, scenarios=None, has_new_scenarios=True)

    def agrees_with(self, limit: Limit) -> bool:
        """Whether the scenarios still hold the numbers that this was made from."""
        cuts = list(self.cuts)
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

    @classmethod
    def cold(cls, problem: Problem, point: Vector | None = None) -> "WarmStart":
        return cls([None] * len(problem.limits), point)

    def usable(self, problem: Problem, settings: Settings) -> dict[Limit, LimitStart]:
        """For each limit its start, or an empty one."""
        return {
            limit: start
            if start and settings.accelerate and not limit.explicit
            else LimitStart()
            for limit, start in zip(problem.limits, self.limits, strict=True)
        }

    def of(self, problem: Problem, own: Problem) -> "WarmStart":
        """For a problem that shares some limits with its ``own``."""
        starts = dict(zip(own.limits, self.limits, strict=True))
        return WarmStart(list(map(starts.get, problem.limits)), self.point)
