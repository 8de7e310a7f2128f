"""Entropic value-at-risk: ``min over z > 0 of z ln(E[exp(loss / z)] / a)``.

It is the largest mean loss under any probabilities whose relative entropy to the given
ones is at most ``-ln a``. The worst of those tilt the given ones by ``exp(loss / z)``.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._risk.cvar import LEVEL_ROUNDING
from pyomo_cvarcut._risk.measure import Curvature, Measure, Support

#: The entropy is met to this much, relatively, within so many steps.
ACCURACY = 1e-13
MOST_STEPS = 200
#: Losses within this share of their range from the worst tie with it.
TIE_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class EVaR(Measure):
    """``level`` is the tail's probability, a."""

    level: float

    has_curvature = True

    def support(self, losses: Vector, probabilities: Vector) -> Support:
        scenarios, weights = self._tilted(losses, probabilities)
        return Support(scenarios, weights, float(weights @ losses[scenarios]))

    def curvature(
        self, losses: Vector, probabilities: Vector, found: Support
    ) -> Curvature:
        """The tilted probabilities over z, whose slope against the losses is 1 / z."""
        scenarios, weights, risk, _ = found
        gaps = losses[scenarios] - risk
        gaps /= (size := abs(gaps).max() or 1.0)
        tilts = np.log(weights / probabilities[scenarios])
        variance = weights @ gaps**2
        rate = weights @ (gaps * tilts) / variance / size if variance > 1e-20 else 0.0
        return Curvature(scenarios, max(rate, 0.0) * weights)

    def _tilted(self, losses: Vector, chances: Vector) -> tuple[Indices, Vector]:
        """The scenarios that count, and their weights."""
        scenarios = np.flatnonzero(chances)
        if len(scenarios) < len(losses):
            losses, chances = losses[scenarios], chances[scenarios]
        # Measured down from the worst in their range, no units can overflow.
        span = float(np.ptp(losses)) or 1.0
        gaps = (losses - losses.max()) / span
        is_worst = gaps >= -TIE_ROUNDING
        if (mass := chances[is_worst].sum()) >= self.level * (1 - LEVEL_ROUNDING):
            return scenarios[is_worst], chances[is_worst] / mass
        weights = _with_entropy(gaps, chances, -np.log(self.level))
        if not weights.all():
            scenarios, weights = scenarios[weights > 0], weights[weights > 0]
        return scenarios, weights


def _with_entropy(gaps: Vector, chances: Vector, target: float) -> Vector:
    """``chances * exp(rate * gaps)``, normalised, at the rate that gives this entropy.

    The entropy rises with the rate. Newton's method runs on the logarithms of both, and
    halves its bracket where it would leave that.
    """
    if target <= 0:
        return chances / chances.sum()
    variance = float(chances @ (gaps - chances @ gaps) ** 2)
    rate, low, high = min((2 * target / (variance + 1e-300)) ** 0.5, 8.0), 0.0, np.inf
    for _ in range(MOST_STEPS):
        weights = np.exp(rate * gaps)
        weights *= chances
        weights /= (total := weights.sum())
        mean = weights @ gaps
        entropy = rate * mean - np.log(total)
        low, high = (rate, high) if entropy < target else (low, rate)
        if abs(entropy - target) <= ACCURACY * target or high <= low * (1 + ACCURACY):
            break
        slope = rate**2 * (np.einsum("i,i,i", weights, gaps, gaps) - mean**2)
        if entropy > 0 and slope > 0:
            rate *= np.exp(np.clip(np.log(target / entropy) * entropy / slope, -3, 3))
        if not low < rate < high:
            rate = 4 * low if high == np.inf else (low * high) ** 0.5 or high / 4
    return weights
