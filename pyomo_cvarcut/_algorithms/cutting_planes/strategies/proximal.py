"""Rounds at the points of a proximal bundle method, for limits that have no band.

A smooth risk has no vertex for cuts to find, so the master's points circle it for
thousands of rounds. Here ``proximal_bundle.py`` chooses the points. The master gets
their cuts too, and a point is the optimum once no point of the master is better.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_cvarcut._algorithms.cutting_planes.starting_estimate import StartingEstimate
from pyomo_cvarcut._algorithms.cutting_planes.strategies.base import Strategy
from pyomo_cvarcut._algorithms.cutting_planes.strategies.proximal_bundle import (
    BUNDLE_IDLE_STEPS,
    ProximalBundle,
)
from pyomo_cvarcut._algorithms.cutting_planes.workspace import CheckedPoint
from pyomo_cvarcut._algorithms.master.band import MAX_LEVELS
from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._backends.base import MasterSolution
from pyomo_cvarcut._backends.cost_model import COSTS, Budget, Size
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._risk.limit import Limit, LimitCheck

#: A smooth risk takes so many steps, and one with kinks so many more per free position.
USUAL_PROXIMAL_STEPS = 12.0
PROXIMAL_STEPS_PER_POSITION = 2.0
#: A limit with less room than this gives a cut even where it holds.
NEAR_LIMIT_ROOM = 0.05


class ProximalSteps(Strategy):
    name = "proximal steps"
    has_trials = True
    _bundle: ProximalBundle

    def applies(self, limit: Limit) -> bool:
        """If it has no hinges, or so many levels that it is as good as smooth."""
        if self._workspace.problem.program.nonlinear is not None:
            return False
        if not limit.risk.has_hinges:
            return True
        is_smooth = limit.risk.level_count > MAX_LEVELS
        return is_smooth and limit not in self._master.banded

    def estimated_cost(
        self, limits: Sequence[Limit], starting: StartingEstimate
    ) -> float:
        steps = USUAL_PROXIMAL_STEPS
        for limit in limits:
            if not limit.risk.has_curvature or limit.risk.curve:
                free = _moving_count(limit, starting.is_moving)
                steps += PROXIMAL_STEPS_PER_POSITION * free
        return steps * self._step_cost(limits, starting.is_moving)

    def start(
        self, limits: Sequence[Limit], starting: StartingEstimate, budget: Budget
    ) -> bool:
        self._begin(limits, starting, starting.iterates.average, self._prices(starting))
        return True

    def trial(self, solution: MasterSolution) -> Vector | None:
        return self._bundle.next_point(self._master.point(solution), solution.objective)

    def step(self, limits: Sequence[Limit], checked: CheckedPoint) -> None:
        if checked.is_trial:
            self._take_in(checked.point, checked.checks)
        else:
            super().step(limits, checked)

    def _prices(self, starting: StartingEstimate) -> Vector:
        if starting.duals is None:
            return np.zeros(len(self._workspace.problem.limits))
        return starting.duals.limit_prices()

    def _begin(
        self,
        limits: Sequence[Limit],
        starting: StartingEstimate,
        centre: Vector,
        prices: Vector,
    ) -> None:
        workspace, master = self._workspace, self._master
        problem = Problem(master.program, workspace.problem.limits)
        self.trial_cost = self._step_cost(limits, starting.is_moving)
        self._bundle = ProximalBundle(
            problem, prices, starting.is_moving, workspace.clock
        )
        for i, limit in enumerate(problem.limits):
            with_duals = starting.duals.cuts[i] if starting.duals else []
            recent = master.cuts(limit, BUNDLE_IDLE_STEPS)
            for cut in dict.fromkeys([*recent, *(c for _, c in with_duals if c)]):
                self._bundle.add(limit, cut)
        self._take_in(centre, workspace.check(centre, complete=True))

    def _take_in(self, z: Vector, checks: dict[Limit, LimitCheck]) -> None:
        self._bundle.note(z, list(checks.values()))
        for limit, check in checks.items():
            # Near the limit, a cut says where the optimum is even if the limit holds.
            size = max(check.scale, abs(check.risk))
            is_near = check.cap - check.risk < NEAR_LIMIT_ROOM * size
            separator = self._workspace.separators[limit]
            if cut := separator.separate(check, at_average=False, anyway=is_near):
                self._master.add_cut(limit, cut, check.scale)
                self._bundle.add(limit, cut)

    def _step_cost(self, limits: Sequence[Limit], is_moving: Mask) -> float:
        matrix = self._workspace.problem.program.matrix
        cost = COSTS.per_cold_solve + COSTS.conic(Size(*matrix.shape, matrix.nnz))
        return cost + sum(
            COSTS.newton_step(limit.risk, _moving_count(limit, is_moving))
            for limit in limits
        )


def _moving_count(limit: Limit, is_moving: Mask) -> int:
    """Steps move more positions than the master's vertices do."""
    return min(len(limit.columns), 2 * int(is_moving[limit.columns].sum()) + 10)
