"""Ranks the strategies by their estimates, and starts the cheapest."""

import logging
import math
from collections.abc import Container
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_cvarcut._algorithms.cutting_planes.active_strategy import Offer, Turn
from pyomo_cvarcut._algorithms.cutting_planes.starting_estimate import Outset
from pyomo_cvarcut._algorithms.cutting_planes.strategies.base import Refinement
from pyomo_cvarcut._algorithms.cutting_planes.strategies.cone_steps import ConeSteps
from pyomo_cvarcut._algorithms.cutting_planes.strategies.cuts import Cuts
from pyomo_cvarcut._algorithms.cutting_planes.strategies.interior_point import (
    InteriorPoint,
)
from pyomo_cvarcut._algorithms.cutting_planes.strategies.proximal import ProximalSteps
from pyomo_cvarcut._algorithms.cutting_planes.strategies.wide_band import WideBand
from pyomo_cvarcut._algorithms.cutting_planes.workspace import Workspace
from pyomo_cvarcut._backends.cost_model import Budget, Overrun
from pyomo_cvarcut._risk.limit import Limit

KINDS = ConeSteps, InteriorPoint, WideBand, ProximalSteps
STRATEGIES: dict[str, type[Refinement]] = {kind.name: kind for kind in KINDS}
logger = logging.getLogger("pyomo_cvarcut")


class Ranking:
    def __init__(self, workspace: Workspace, cuts: Cuts) -> None:
        self._workspace, self._tuning = workspace, workspace.tuning
        others = (STRATEGIES[name](workspace) for name in self._tuning.strategies)
        self._strategies = [cuts, *others]
        #: What those that were dropped or have failed count as, at least.
        self.floors: dict[Refinement, float] = {}

    def candidates(self, limit: Limit) -> list[Refinement]:
        applying = [each for each in self._strategies if each.applies(limit)]
        return [
            each
            for each in applying
            if self._workspace.allows_trials or not each.has_trials
        ]

    def offers(
        self, limit: Limit, outset: Outset, without: Container[Refinement]
    ) -> list[Offer]:
        """For the limit, cheapest first. Each takes all limits in play that it can."""
        offers = []
        for strategy in self.candidates(limit):
            if strategy not in without:
                limits = list(filter(strategy.applies, outset.violations))
                if (estimate := strategy.estimated_cost(limits, outset)) < np.inf:
                    floor = self.floors.get(strategy, 0.0)
                    offers.append(Offer(strategy, limits, estimate, floor))
        return sorted(offers, key=lambda offer: offer.price)

    def successor(self, turn: Turn, limit: Limit, outset: Outset) -> Turn | None:
        """Start the cheapest other strategy. If that fails, the next if it pays."""
        tuning, tried = self._tuning, [turn.strategy]
        offers = self.offers(limit, outset, tried)
        while offers and (len(tried) == 1 or outset.is_warm or turn.is_behind(offers)):
            offer, strategy = offers[0], offers[0].strategy
            tried.append(strategy)
            extension = partial(self._price_of_fallback, limit, outset, tried)
            allowed = tuning.overrun_factor * offer.price
            budget = Budget(allowed, self._workspace.clock, extension)
            try:
                has_started = strategy.start(offer.limits, outset, budget)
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
                    str(turn),
                    offer.estimate,
                    extra=fields,
                )
                stake = turn.spent + offer.price
                self.floors[turn.strategy] = tuning.retry_factor * stake
                promise = max(offer.estimate, budget.spent)
                new = Turn(strategy, offer.limits, promise, tuning)
                new.spent, new.outset, new.offers = budget.spent, outset, offers[1:]
                return new
            message = "%s promised %.3g, and failed to start after %.3g"
            logger.debug(
                message, strategy.name, offer.estimate, budget.spent, extra=fields
            )
            self.floors[strategy] = tuning.retry_factor * (budget.spent + offer.price)
            if outset.is_warm:  # The earlier optimum is less close than it seemed.
                outset.violations = dict.fromkeys(outset.violations, 1.0)
            offers = self.offers(limit, outset, tried)
        return None

    def _price_of_fallback(
        self, limit: Limit, outset: Outset, tried: list[Refinement]
    ) -> float:
        """If a start finds more moving positions than expected, so would the next."""
        all_moving = replace(outset, is_moving=np.ones_like(outset.is_moving))
        if not (others := self.offers(limit, all_moving, tried)[:2]):
            return np.inf
        # The next may fail too, so the one after it counts as well.
        return math.sqrt(others[0].price * others[-1].price)
