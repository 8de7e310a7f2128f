"""A band around the centre as it is, which the rounds then widen as needed."""

from collections.abc import Sequence

import numpy as np

from pyomo_cvarcut._engine.cost_model import Budget
from pyomo_cvarcut._engine.refine.bands import (
    BandRefinement,
    cost_with_hinges,
    level_count,
)
from pyomo_cvarcut._engine.refine.outset import Outset
from pyomo_cvarcut._risk.limit import Limit


class WideBand(BandRefinement):
    """For short tails, sparse rows, or a centre that is already close."""

    name = "wide band"

    def estimated_cost(self, limits: Sequence[Limit], outset: Outset) -> float:
        if not self._has_few_levels(limits):
            return np.inf
        tuning, costs = self._tuning, self._costs
        hinges = {limit: self._hinges_to_expect(limit, outset) for limit in limits}
        solving = cost_with_hinges(self._workspace, hinges) - costs.per_cold_solve
        passes = sum(costs.evaluation(limit.risk) for limit in limits)
        return (
            costs.per_cold_solve
            + tuning.wide_band_solves * solving
            + tuning.wide_band_passes * passes
        )

    def start(self, limits: Sequence[Limit], outset: Outset, budget: Budget) -> bool:
        is_free, centre = self._columns(outset).free, self._centre(limits, outset)
        # At most as many scenarios tie at the thresholds as positions are free.
        widths = [int(is_free[e.columns].sum()) // level_count(e) for e in limits]
        self._place(limits, centre, widths)
        if outset.is_warm:
            self._suggest(limits, centre)
        return True

    def _hinges_to_expect(self, limit: Limit, outset: Outset) -> float:
        """The further off the centre, the more positions and tail scenarios move."""
        unsettled = min(1.0, 3 * outset.violations[limit])
        free = self._free_count(limit.columns, outset.is_moving)
        ties = free * (len(limit.columns) / max(1, free)) ** (unsettled / 2)
        hinges = 2 * ties + unsettled * limit.risk.tail_count
        return float(min(hinges, limit.risk.source.shape[0]))
