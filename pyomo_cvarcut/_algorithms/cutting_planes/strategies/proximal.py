"""Rounds at the points of a proximal bundle method, for limits that have no band.

A smooth risk has no vertex for cuts to find, so the master's points circle it for
thousands of rounds. Here ``proximal_bundle.py`` chooses the points. The master gets
their cuts too, and a point is the optimum once no point of the master is better.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_cvarcut._algorithms.cutting_planes.starting_estimate import Outset
from pyomo_cvarcut._algorithms.cutting_planes.strategies.base import Refinement
from pyomo_cvarcut._algorithms.cutting_planes.strategies.proximal_bundle import (
    ProximalBundle,
)
from pyomo_cvarcut._algorithms.cutting_planes.workspace import CheckedPoint
from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._backends.base import MasterSolution
from pyomo_cvarcut._backends.cost_model import Budget, Size
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._risk.limit import Limit, LimitCheck


class ProximalSteps(Refinement):
    name = "proximal steps"
    has_trials = True
    _bundle: ProximalBundle

    def applies(self, limit: Limit) -> bool:
        """If it has no hinges, or so many levels that it is as good as smooth."""
        if self._workspace.problem.program.nonlinear is not None:
            return False
        if not limit.risk.has_hinges:
            return True
        is_smooth = limit.risk.level_count > self._tuning.max_levels
        return is_smooth and limit not in self._master.banded

    def estimated_cost(self, limits: Sequence[Limit], outset: Outset) -> float:
        steps = self._tuning.usual_proximal_steps
        for limit in limits:
            if not limit.risk.has_curvature:
                free = _moving_count(limit, outset.is_moving)
                steps += self._tuning.proximal_steps_per_position * free
        return steps * self._step_cost(limits, outset.is_moving)

    def start(self, limits: Sequence[Limit], outset: Outset, budget: Budget) -> bool:
        self._begin(limits, outset, outset.iterates.average, self._prices(outset))
        return True

    def trial(self, solution: MasterSolution) -> Vector | None:
        return self._bundle.next_point(self._master.point(solution), solution.objective)

    def step(self, limits: Sequence[Limit], checked: CheckedPoint) -> None:
        if checked.is_trial:
            self._take_in(checked.point, checked.checks)
        else:
            super().step(limits, checked)

    def _prices(self, outset: Outset) -> Vector:
        if outset.duals is None:
            return np.zeros(len(self._workspace.problem.limits))
        return outset.duals.limit_prices()

    def _begin(
        self, limits: Sequence[Limit], outset: Outset, centre: Vector, prices: Vector
    ) -> None:
        workspace, master, tuning = self._workspace, self._master, self._tuning
        problem = Problem(master.program, workspace.problem.limits)
        self.trial_cost = self._step_cost(limits, outset.is_moving)
        self._bundle = master.spared = ProximalBundle(
            problem, prices, outset.is_moving, tuning, workspace.clock
        )
        for i, limit in enumerate(problem.limits):
            with_duals = outset.duals.cuts[i] if outset.duals else []
            recent = master.cuts(limit, tuning.bundle_idle_steps)
            for cut in dict.fromkeys([*recent, *(c for _, c in with_duals if c)]):
                self._bundle.add(limit, cut)
        self._take_in(centre, workspace.check(centre, complete=True))

    def _take_in(self, z: Vector, checks: dict[Limit, LimitCheck]) -> None:
        self._bundle.note(z, list(checks.values()))
        for limit, check in checks.items():
            # Near the limit, a cut says where the optimum is even if the limit holds.
            size = max(check.scale, abs(check.risk))
            is_near = check.cap - check.risk < self._tuning.near_limit_room * size
            separator = self._workspace.separators[limit]
            if cut := separator.separate(check, at_average=False, anyway=is_near):
                self._master.add_cut(limit, cut, check.scale)
                self._bundle.add(limit, cut)

    def _step_cost(self, limits: Sequence[Limit], is_moving: Mask) -> float:
        matrix, costs = self._workspace.problem.program.matrix, self._costs
        cost = costs.per_cold_solve + costs.conic(Size(*matrix.shape, matrix.nnz))
        return cost + sum(
            costs.newton_step(limit.risk, _moving_count(limit, is_moving))
            for limit in limits
        )


def _moving_count(limit: Limit, is_moving: Mask) -> int:
    """Steps move more positions than the master's vertices do."""
    return min(len(limit.columns), 2 * int(is_moving[limit.columns].sum()) + 10)
