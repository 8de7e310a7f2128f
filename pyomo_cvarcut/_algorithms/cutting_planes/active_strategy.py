"""The strategy in charge of some limits, and the rule for when it has fallen behind.

Progress is the fall of a *distance* d from the answer, such as the violation. At a rate
of r = log(d_before / d) for each round, log(d / tolerance) / r rounds are left.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pyomo_cvarcut._algorithms.cutting_planes.starting_estimate import StartingEstimate
from pyomo_cvarcut._algorithms.cutting_planes.strategies.base import Strategy
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._risk.limit import Limit

#: A strategy's progress can end it once it has spent this share of another's estimate.
MIN_TRIAL_SHARE = 0.03
#: The rounds over which progress is measured, and between fresh estimates.
PACE_WINDOW = 6
#: Convergence slows down, so the rest takes this much longer than its rate says.
SLOWDOWN_FACTOR = 2.0
#: A violation that jumps by this factor comes from new scenarios, and is no trend.
SETBACK_FACTOR = 100.0
#: With a violation under so many tolerances, the rate is too uneven to go by.
NEARLY_DONE_IN_TOLERANCES = 100.0


class Offer(NamedTuple):
    """What a strategy would cost on some limits."""

    strategy: Strategy
    limits: list[Limit]
    estimate: float
    #: What it counts as at least, for having been dropped or having failed.
    floor: float

    @property
    def price(self) -> float:
        return max(self.estimate, self.floor)


class ActiveStrategy:
    def __init__(
        self, strategy: Strategy, limits: list[Limit], promise: float, tuning: Tuning
    ) -> None:
        self.strategy, self.limits, self._tuning = strategy, limits, tuning
        self._promise, self._tolerance = promise, limits[0].tolerance
        self._granted = max(tuning.min_strategy_cost, tuning.overrun_factor * promise)
        self.rounds, self.spent, self._round_cost = 0, 0.0, 0.0
        #: The least distance so far, after each round since the last setback.
        self._least: list[float] = []
        #: What it started from, and the others' latest offers.
        self.starting: StartingEstimate | None = None
        self.offers: list[Offer] = []
        #: The limits and the strategies that those offers were asked for.
        self.request: tuple[list[Limit], list[Strategy]] | None = None
        #: How many rounds to expect from a distance of 1, while there is no rate.
        self.likely_rounds = 0.0

    def __str__(self) -> str:
        account = f"promised {self._promise:.3g}, cost {self.spent:.3g}"
        return f"{self.strategy.name} ({account} in {self.rounds} rounds)"

    @property
    def least_distance(self) -> float:
        return self._least[-1] if self._least else 1.0

    @property
    def is_nearly_done(self) -> bool:
        tolerances = self.least_distance / self._tolerance
        return tolerances < NEARLY_DONE_IN_TOLERANCES

    @property
    def is_within_promise(self) -> bool:
        return self.spent <= self._granted

    @property
    def allowance(self) -> float:
        """The work left until it is behind, whatever its progress."""
        return max(self._granted, self._deadline(self.offers)) - self.spent

    def charge(self, distance: float, cost: float) -> None:
        """Note a round."""
        least = self._least
        if least and distance > SETBACK_FACTOR * least[-1]:
            least.clear()
        least.append(min([max(distance, self._tolerance), *least[-1:]]))
        self.rounds, self.spent = self.rounds + 1, self.spent + cost
        self._round_cost = cost

    def is_behind(self, offers: Sequence[Offer]) -> bool:
        """Whether it has cost as much as another would in all, or is on course to."""
        if self.is_within_promise or not offers:
            return False
        if self.spent >= self._deadline(offers):
            return True
        cheapest = offers[0].price
        has_had_trial = self.spent >= MIN_TRIAL_SHARE * cheapest
        return has_had_trial and self._remaining_cost() > cheapest

    def _deadline(self, offers: Sequence[Offer]) -> float:
        """What it may spend before one of these takes over."""
        share = self._tuning.trial_share
        return min((max(share * e.estimate, e.floor) for e in offers), default=math.inf)

    def _remaining_cost(self) -> float:
        least = self._least
        if self.rounds < 2 or self.is_nearly_done:
            return 0.0  # A first round may have solved the master from cold.
        if len(least) <= PACE_WINDOW:
            way_left = math.log(min(least[-1], 1.0) / self._tolerance)
            share = way_left / math.log(1 / self._tolerance)
            return share * self.likely_rounds * self._round_cost
        window = max(PACE_WINDOW, len(least) // 2)
        rate = math.log(least[-window - 1] / least[-1]) / window
        rounds = math.log(least[-1] / self._tolerance) / rate if rate else math.inf
        return SLOWDOWN_FACTOR * rounds * self._round_cost
