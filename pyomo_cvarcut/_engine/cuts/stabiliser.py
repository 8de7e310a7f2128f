"""Stabilisation: cut at a running average of the iterates.

The master's iterates jump between extremes, and a cut at an extreme says little about
the optimum. Their average is much closer to it.
"""

from collections import deque

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._risk.function import Evaluation, RiskFunction
from pyomo_cvarcut._risk.limit import LimitCheck

#: The weight of the newest iterate.
STEP = 0.25
#: The mean of so many iterates is tried once they are within so many tolerances.
AVERAGED = 8
NEARLY = 8


def blend(average: Vector, newest: Vector) -> Vector:
    """The running average after one more value."""
    return average + STEP * (newest - average)


class Stabiliser:
    """Losses are linear in the point, so averaging them spares a product a round."""

    def __init__(self) -> None:
        self.positions = np.zeros(0)
        self._risk: RiskFunction
        self._row_losses: Vector

    def advance(self, risk: RiskFunction, x: Vector, at_x: Evaluation) -> Evaluation:
        """Move towards x, and evaluate ``risk`` at the new average."""
        if not len(self.positions):
            self.positions, self._risk, self._row_losses = x, risk, at_x.row_losses
            return at_x
        self.positions = blend(self.positions, x)
        if risk.origin is self._risk.origin:
            evaluation = risk.summarise(blend(self._row_losses, at_x.row_losses))
        else:
            evaluation = risk.evaluate(self.positions)
        self._risk, self._row_losses = risk, evaluation.row_losses
        return evaluation


class RecentPoints:
    """The last iterates circle the optimum, so their mean keeps the limits sooner.

    Each was the optimum of a convex relaxation. So no feasible point beats the mean.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._points: deque[Vector] = deque(maxlen=AVERAGED)

    def mean_after(self, z: Vector, checks: list[LimitCheck]) -> Vector | None:
        """Note an iterate. Gives the mean if that is worth a check."""
        program, tolerance = self._problem.program, self._problem.limits[0].tolerance
        self._points.append(z)
        is_near = all(check.violation <= NEARLY * tolerance for check in checks)
        if len(self._points) < AVERAGED or not is_near:
            return None
        mean = np.clip(np.mean(self._points, axis=0), program.lower, program.upper)
        # Further from the last objective, the last duals would not go with it.
        objective = program.objective(z)
        is_level = (
            abs(program.objective(mean) - objective) <= tolerance * abs(objective) / 2
        )
        return mean if is_level else None
