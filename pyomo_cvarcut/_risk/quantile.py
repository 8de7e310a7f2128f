"""Value-at-risk: the least loss that is exceeded with at most a given probability."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._risk.cvar import LEVEL_ROUNDING, CVaR
from pyomo_cvarcut._risk.function import RiskFunction
from pyomo_cvarcut._risk.measure import Measure, Support
from pyomo_cvarcut._risk.worst_scenarios import worst_first

#: Losses this close to the quantile, relatively, tie with it.
TIE_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class VaR(Measure):
    """It is not convex. Its support gives its value and its slope, but no cut."""

    level: float

    is_convex = False

    @property
    def tail_probability(self) -> float:
        return self.level

    @property
    def allowance(self) -> float:
        """The most probability that may lie above it. Some always lies at it."""
        return min(self.level * (1 + LEVEL_ROUNDING), 1 - LEVEL_ROUNDING)

    def support(self, losses: Vector, probabilities: Vector) -> Support:
        order, mass = worst_first(losses, probabilities, self.allowance)
        rank = min(int(np.searchsorted(mass, self.allowance, "right")), len(order) - 1)
        return Support(order[[rank]], np.ones(1), float(losses[order[rank]]))

    def even_support(self, losses: Vector, probabilities: Vector) -> Support:
        risk = self.support(losses, probabilities).risk
        is_tied = abs(losses - risk) <= TIE_ROUNDING * abs(risk)
        ties = np.flatnonzero(is_tied & (probabilities > 0))
        return Support(ties, probabilities[ties] / probabilities[ties].sum(), risk)


class Worst(CVaR):
    """The worst possible loss, as the CVaR of one of some equally likely scenarios."""

    def support(self, losses: Vector, probabilities: Vector) -> Support:
        worst = np.argmax(np.where(probabilities > 0, losses, -np.inf), keepdims=True)
        return Support(worst, np.ones(1), float(losses[worst[0]]))


def worst_case(risk: RiskFunction, is_counted: Mask) -> RiskFunction:
    """The worst loss among these of its scenarios."""
    chance = risk.mass / len(is_counted)
    measure = Worst(np.array([chance]), np.ones(1))
    return replace(risk, measure=measure, probabilities=np.where(is_counted, chance, 0))
