"""Moves a cut on a steep curve back towards the best point that is known.

Far out on an exponential, or next to the end of a logarithm's domain, a tangent rules
out little more than its own point. One from nearer in still excludes that point, and
far more with it. This is the supporting hyperplane method of Veinott (1967).
"""

from typing import NamedTuple

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._risk.function import Evaluation, RiskFunction

#: A curve is steep if its rise over twice the way is more than so many times as high.
STEEP_RISE = 8.0
MAX_HALVINGS = 60


class Anchor(NamedTuple):
    """Positions within the domain, with their evaluation on all scenarios."""

    positions: Vector
    evaluation: Evaluation

    def drawn_in(
        self,
        risk: RiskFunction,
        x: Vector,
        found: Evaluation,
        is_subset: bool,
        room: float,
    ) -> tuple[Vector, Evaluation] | None:
        """A point on the way to x that exceeds the room, if x is on a steep part.

        Losses are linear in the positions, so this reads no scenario.
        """
        own, level = self.evaluation.row_losses, self.evaluation.support.risk
        own, best = own[risk.origin] if is_subset else own, None
        is_outside = risk.breach(found) is not None
        for _ in range(MAX_HALVINGS):
            half = risk.summarise((own + found.row_losses) / 2)
            rise, half_rise = found.support.risk - level, half.support.risk - level
            is_steep = is_outside or rise > STEEP_RISE * half_rise
            if not is_steep or half.support.risk <= max(room, level):
                break
            x, found = (self.positions + x) / 2, half
            is_outside = is_outside and risk.breach(found) is not None
            best = None if is_outside else (x, found)
        return best
