"""Ranks the strategies by their estimates, and starts the cheapest."""

import logging
import math
from collections.abc import Container
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_cvarcut._algorithms.cutting_planes.active_strategy import (
    ActiveStrategy,
    Offer,
)
from pyomo_cvarcut._algorithms.cutting_planes.starting_estimate import StartingEstimate
from pyomo_cvarcut._algorithms.cutting_planes.strategies.base import Cuts, Strategy
from pyomo_cvarcut._algorithms.cutting_planes.strategies.cone_steps import ConeSteps
from pyomo_cvarcut._algorithms.cutting_planes.strategies.interior_point import (
    InteriorPoint,
)
from pyomo_cvarcut._algorithms.cutting_planes.strategies.newton_steps import NewtonSteps
from pyomo_cvarcut._algorithms.cutting_planes.strategies.proximal import ProximalSteps
from pyomo_cvarcut._algorithms.cutting_planes.strategies.wide_band import WideBand
from pyomo_cvarcut._algorithms.cutting_planes.workspace import Workspace
from pyomo_cvarcut._backends.cost_model import Budget, Overrun
from pyomo_cvarcut._risk.limit import Limit

KINDS = NewtonSteps, ConeSteps, InteriorPoint, WideBand, ProximalSteps
STRATEGIES: dict[str, type[Strategy]] = {kind.name: kind for kind in KINDS}
logger = logging.getLogger("pyomo_cvarcut")


class Ranking:
    def __init__(self, workspace: Workspace, cuts: Cuts) -> None:
        self._workspace, self._tuning = workspace, workspace.tuning
        others = (STRATEGIES[name](workspace) for name in self._tuning.strategies)
        self._strategies = [cuts, *others]
        #: What those that were dropped or have failed count as, at least.
        self.floors: dict[Strategy, float] = {}

    def candidates(self, limit: Limit) -> list[Strategy]:
        applying = [each for each in self._strategies if each.applies(limit)]
        return [
            each
            for each in applying
            if self._workspace.allows_trials or not each.has_trials
        ]

    def offers(
        self, limit: Limit, starting: StartingEstimate, without: Container[Strategy]
    ) -> list[Offer]:
        """For the limit, cheapest first. Each takes all limits in play that it can."""
        offers = []
        for strategy in self.candidates(limit):
            if strategy not in without:
                limits = list(filter(strategy.applies, starting.violations))
                if (estimate := strategy.estimated_cost(limits, starting)) < np.inf:
                    floor = self.floors.get(strategy, 0.0)
                    offers.append(Offer(strategy, limits, estimate, floor))
        return sorted(offers, key=lambda offer: offer.price)

    def successor(
        self, active: ActiveStrategy, limit: Limit, starting: StartingEstimate
    ) -> ActiveStrategy | None:
        """Start the cheapest other strategy. If that fails, the next if it pays."""
        tuning, tried = self._tuning, [active.strategy]
        offers = self.offers(limit, starting, tried)
        while offers and (
            len(tried) == 1 or starting.is_warm or active.is_behind(offers)
        ):
            offer, strategy = offers[0], offers[0].strategy
            tried.append(strategy)
            extension = partial(self._price_of_fallback, limit, starting, tried)
            allowed = tuning.overrun_factor * offer.price
            budget = Budget(allowed, self._workspace.clock, extension)
            try:
                has_started = strategy.start(offer.limits, starting, budget)
            except Overrun:
                has_started = False
            self._workspace.work += budget.spent
            fields = {"strategy": strategy.name, "started": has_started}
            if has_started:
                names = ", ".join(each.name for each in offer.limits)
                message = "%s takes %s over from %s, and promises %.3g"
                logger.debug(
                    message,
                    strategy.name,
                    names,
                    str(active),
                    offer.estimate,
                    extra=fields,
                )
                stake = active.spent + offer.price
                self.floors[active.strategy] = tuning.retry_factor * stake
                promise = max(offer.estimate, budget.spent)
                new = ActiveStrategy(strategy, offer.limits, promise, tuning)
                new.spent, new.starting, new.offers = budget.spent, starting, offers[1:]
                return new
            message = "%s promised %.3g, and failed to start after %.3g"
            logger.debug(
                message, strategy.name, offer.estimate, budget.spent, extra=fields
            )
            self.floors[strategy] = tuning.retry_factor * (budget.spent + offer.price)
            if starting.is_warm:  # The earlier optimum is less close than it seemed.
                starting.violations = dict.fromkeys(starting.violations, 1.0)
            offers = self.offers(limit, starting, tried)
        return None

    def _price_of_fallback(
        self, limit: Limit, starting: StartingEstimate, tried: list[Strategy]
    ) -> float:
        """If a start finds more moving positions than expected, so would the next."""
        all_moving = replace(starting, is_moving=np.ones_like(starting.is_moving))
        if not (others := self.offers(limit, all_moving, tried)[:2]):
            return np.inf
        # The next may fail too, so the one after it counts as well.
        return math.sqrt(others[0].price * others[-1].price)
