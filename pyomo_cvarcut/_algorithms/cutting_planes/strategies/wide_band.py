"""A band around the centre as it is, which the rounds then widen as needed."""

from collections.abc import Sequence

import numpy as np

from pyomo_cvarcut._algorithms.cutting_planes.starting_estimate import Outset
from pyomo_cvarcut._algorithms.cutting_planes.strategies.bands import (
    BandRefinement,
    cost_with_hinges,
)
from pyomo_cvarcut._backends.cost_model import Budget
from pyomo_cvarcut._risk.limit import Limit


class WideBand(BandRefinement):
    """For short tails, sparse rows, or a centre that is already close."""

    name = "wide band"

    def estimated_cost(self, limits: Sequence[Limit], outset: Outset) -> float:
        # The bands that exist are being widened already.
        if not self._has_few_levels(limits) or set(limits) <= self._master.banded:
            return np.inf
        tuning, costs = self._tuning, self._costs
        free = {e: self._free_count(e.columns, outset) for e in limits}
        if (swaps := self._steady_swaps(limits, outset)) is None:
            hinges = {e: _hinges(e, free[e], outset.violations[e]) for e in limits}
            solves = tuning.wide_band_solves * self._pivot_factor(limits, outset)
            fixed = costs.per_cold_solve
        else:
            hinges = {e: 2.0 * free[e] + 4 * swaps[e] for e in limits}
            solves, fixed = tuning.steady_band_solves, tuning.steady_band_risk
        if not self._master.backend.is_warm:
            solves = tuning.cold_band_solves
        solving = cost_with_hinges(self._workspace, hinges) - costs.per_cold_solve
        passes = tuning.wide_band_passes * sum(costs.evaluation(e.risk) for e in limits)
        return fixed + solves * solving + passes

    def start(self, limits: Sequence[Limit], outset: Outset, budget: Budget) -> bool:
        is_free, centre = self._columns(outset).free, self._centre(limits, outset)
        # At most as many scenarios tie at the thresholds as positions are free.
        ties = [int(is_free[e.columns].sum()) // e.risk.level_count for e in limits]
        swaps = self._steady_swaps(limits, outset) or dict.fromkeys(limits, 0)
        widths = [count + 2 * swaps[e] for e, count in zip(limits, ties, strict=True)]
        self._place(limits, centre, widths)
        if outset.is_warm:
            self._suggest(limits, centre)
        return True

    def _steady_swaps(
        self, limits: Sequence[Limit], outset: Outset
    ) -> dict[Limit, int] | None:
        """In a series of solves: the last one's swaps, if every tail hardly changed."""
        known, share = self._workspace.known, self._tuning.steady_tail_share
        swaps = {e: n for e in limits if (n := known[e].swaps) is not None}
        are_steady = [swaps.get(e, np.inf) < share * e.risk.tail_count for e in limits]
        return swaps if outset.is_warm and all(are_steady) else None


def _hinges(limit: Limit, free: int, violation: float) -> float:
    """The further off the centre, the more positions and tail scenarios will move."""
    unsettled = min(1.0, 3 * violation)
    ties = free * (len(limit.columns) / max(1, free)) ** (unsettled / 2)
    hinges = 2 * ties + unsettled * limit.risk.tail_count
    return float(min(hinges, limit.risk.source.shape[0]))
