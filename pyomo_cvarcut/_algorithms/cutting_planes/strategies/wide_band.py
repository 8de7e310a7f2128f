"""A band around the centre as it is, which the rounds then widen as needed."""

from collections.abc import Sequence

import numpy as np

from pyomo_cvarcut._algorithms.cutting_planes.starting_estimate import StartingEstimate
from pyomo_cvarcut._algorithms.cutting_planes.strategies.bands import (
    BandStrategy,
    cost_with_hinges,
)
from pyomo_cvarcut._algorithms.interior.relaxation import EvaluatedPoint
from pyomo_cvarcut._backends.cost_model import COSTS, Budget
from pyomo_cvarcut._problem.problem import position_columns
from pyomo_cvarcut._risk.limit import Limit

#: With its widening, a wide band takes so many solves from cold, and so many passes.
WIDE_BAND_SOLVES = 1.6
WIDE_BAND_PASSES = 6.0
#: On a solver that starts afresh in each round, it takes so many solves.
COLD_BAND_SOLVES = 4.0
#: Around a steady tail it takes so many, plus this cost for the risk of a misfit.
STEADY_BAND_SOLVES = 0.35
STEADY_BAND_RISK = 1e-2
#: From afar, a solve takes so many times its pivots on top if all positions move.
EXTRA_PIVOTS_IF_ALL_MOVE = 3.0


class WideBand(BandStrategy):
    """For short tails, sparse rows, or a centre that is already close."""

    name = "wide band"

    def estimated_cost(
        self, limits: Sequence[Limit], starting: StartingEstimate
    ) -> float:
        # The bands that exist are being widened already.
        if not self._has_few_levels(limits) or set(limits) <= self._master.banded:
            return np.inf
        free = {e: self._free_count(e.columns, starting) for e in limits}
        if swaps := self._steady_swaps(limits, starting):
            hinges = {e: 2.0 * free[e] + 4 * swaps[e] for e in limits}
            solves, fixed = STEADY_BAND_SOLVES, STEADY_BAND_RISK
        else:
            hinges = {e: _hinges(e, free[e], starting.violations[e]) for e in limits}
            solves = WIDE_BAND_SOLVES * _pivot_factor(limits, starting)
            fixed = COSTS.per_cold_solve
        solves = solves if self._master.backend.is_warm else COLD_BAND_SOLVES
        solving = cost_with_hinges(self._workspace, hinges) - COSTS.per_cold_solve
        one_pass = sum(COSTS.evaluation(limit.risk) for limit in limits)
        return fixed + solves * solving + WIDE_BAND_PASSES * one_pass

    def start(
        self, limits: Sequence[Limit], starting: StartingEstimate, budget: Budget
    ) -> bool:
        is_free = self._columns(starting).free
        evaluations = [starting.evaluations[limit] for limit in limits]
        centre = EvaluatedPoint.at(limits, starting.centre, evaluations)
        # At most as many scenarios tie at the thresholds as positions are free.
        ties = [int(is_free[e.columns].sum()) // e.risk.level_count for e in limits]
        swaps = self._steady_swaps(limits, starting)
        widths = [n + 2 * swaps.get(e, 0) for e, n in zip(limits, ties, strict=True)]
        self._place(limits, centre, widths)
        if starting.is_warm:
            self._suggest(limits, centre)
        return True

    def _steady_swaps(
        self, limits: Sequence[Limit], starting: StartingEstimate
    ) -> dict[Limit, int]:
        """The last solve's swaps if every tail hardly changed in it, or else none."""
        known, share = self._workspace.known, self._tuning.steady_tail_share
        swaps = {e: n for e in limits if (n := known[e].swaps) is not None}
        are_steady = (swaps.get(e, np.inf) < share * e.risk.tail_count for e in limits)
        return swaps if starting.is_warm and all(are_steady) else {}


def _pivot_factor(limits: Sequence[Limit], starting: StartingEstimate) -> float:
    """The simplex method needs far more pivots if no position rests at a bound."""
    is_moving = starting.is_moving[position_columns(limits)]
    share = float(is_moving.sum() / max(1, len(is_moving)))
    return 1 + EXTRA_PIVOTS_IF_ALL_MOVE * share**8


def _hinges(limit: Limit, free: int, violation: float) -> float:
    """The further off the centre, the more positions and tail scenarios will move."""
    unsettled = min(1.0, 3 * violation)
    ties = free * (len(limit.columns) / max(1, free)) ** (unsettled / 2)
    hinges = 2 * ties + unsettled * limit.risk.tail_count
    return float(min(hinges, limit.risk.source.shape[0]))
