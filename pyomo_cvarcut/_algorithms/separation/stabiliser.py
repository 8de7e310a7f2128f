"""In-out separation (Ben-Ameur and Neto, 2007): cut at an average of the iterates.

The master's iterates jump between extremes, and a cut at an extreme says little about
the optimum. Their running average, ``a += weight * (x - a)``, is much closer to it. A
cut made at a is used if it also cuts off x.
"""

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._risk.function import Evaluation, RiskFunction

#: The weight of the newest iterate in the running average.
AVERAGE_WEIGHT = 0.25


def blend(average: Vector, newest: Vector) -> Vector:
    """The running average after one more value."""
    return average + AVERAGE_WEIGHT * (newest - average)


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
            row_losses = blend(self._row_losses, at_x.row_losses)
            evaluation = risk.summarise(row_losses)
        else:
            evaluation = risk.evaluate(self.positions)
        self._risk, self._row_losses = risk, evaluation.row_losses
        return evaluation
