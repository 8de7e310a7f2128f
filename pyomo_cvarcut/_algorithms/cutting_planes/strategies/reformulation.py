"""A hinge for every scenario: the linear program of Rockafellar and Uryasev (2000)."""

from collections.abc import Sequence

from pyomo_cvarcut._algorithms.cutting_planes.starting_estimate import Outset
from pyomo_cvarcut._algorithms.cutting_planes.strategies.bands import (
    BandRefinement,
    cost_with_hinges,
)
from pyomo_cvarcut._algorithms.cutting_planes.workspace import Workspace
from pyomo_cvarcut._algorithms.master.band import Band
from pyomo_cvarcut._backends.cost_model import Budget
from pyomo_cvarcut._risk.limit import Limit


class Reformulation(BandRefinement):
    """For few scenarios, or a program that is large beside them."""

    name = "reformulation"

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.trial_share *= self._tuning.reformulation_trial_share

    def estimated_cost(self, limits: Sequence[Limit], outset: Outset) -> float:
        hinges = {e: float(e.risk.level_count * e.risk.source.shape[0]) for e in limits}
        risks = [limit.risk for limit in limits]
        tails = [r.hinge_form.levels.sum() / r.mass * r.scenario_count for r in risks]
        cost = cost_with_hinges(self._workspace, hinges, sum(tails))
        return cost * self._pivot_factor(limits, outset)

    def start(self, limits: Sequence[Limit], outset: Outset, budget: Budget) -> bool:
        self.place(limits)
        if outset.is_warm:
            self._suggest(limits, self._centre(limits, outset))
        return True

    def place(self, limits: Sequence[Limit]) -> None:
        bands = {limit: Band.of_all_scenarios(limit.risk) for limit in limits}
        self._master.set_bands(bands, None)
