"""Conditional value-at-risk, as a mix: ``sum_k weight_k CVaR(level_k)``.

A level is the probability of a tail. Mixes cover the general spectrum too: it steps
down by ``weight_k / k`` after the k-th worst loss.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_cvarcut._arrays import Vector, sum_by
from pyomo_cvarcut._risk.measure import Curvature, Measure, Support
from pyomo_cvarcut._risk.probabilities import is_uniform
from pyomo_cvarcut._risk.worst_scenarios import worst_between, worst_first

#: A tail this close to a whole number of scenarios is that number: 1 - 0.9 is not 0.1.
LEVEL_ROUNDING = 1e-9
#: Losses that differ by less than this share of the tail's size count as tied.
TIE_ROUNDING = 1e-11
#: Up to this many levels, selecting for each is quicker than sorting the tail.
FEW_LEVELS = 4
#: A level's kinks are smoothed over this share of its tail, on each side of its end.
SMOOTHING = 0.3


@dataclass(frozen=True, eq=False)
class CVaR(Measure):
    """``sum_k weights[k] * min over v of (v + E[max(loss - v, 0)] / levels[k])``

    Levels rise and weights are positive. The :meth:`thresholds` attain the minima.
    """

    levels: Vector
    weights: Vector

    has_curvature = True

    @property
    def shift_rate(self) -> float:
        return float(self.weights.sum())

    @property
    def tail_probability(self) -> float:
        return float(self.levels[-1])

    @property
    def hinge_form(self) -> "CVaR":
        return self

    def fingerprint(self) -> bytes:
        return b"CVaR" + self.levels.tobytes() + self.weights.tobytes()

    def coarsened(self, most: int) -> "CVaR":
        """A like measure with at most this many levels."""
        # Groups of equal weight. A merged level keeps the weight on the worst losses.
        before = (np.cumsum(self.weights) - self.weights) / self.shift_rate
        groups = np.unique((most * before).astype(int), return_inverse=True)[1]
        weights = sum_by(groups, self.weights)
        return CVaR(weights / sum_by(groups, self.weights / self.levels), weights)

    def support(self, losses: Vector, probabilities: Vector) -> Support:
        """The risk, and weights on the worst losses that add up to it."""
        if is_uniform(probabilities) and len(self.levels) <= FEW_LEVELS:
            weights, steps = self._uniform_weights(probabilities[0], len(losses))
            order = worst_between(losses, steps)
        else:
            order, mass = worst_first(losses, probabilities, self.levels[-1])
            weights = self._weights_in_order(mass)
            order, weights = order[weights > 0], weights[weights > 0]
        return Support(order, weights, float((weights * losses[order]).sum()))

    def even_support(self, losses: Vector, probabilities: Vector) -> Support:
        """Worst first, and ties share their weight by probability."""
        tail = self.support(losses, probabilities)
        gap = TIE_ROUNDING * np.average(abs(losses[tail.scenarios]), None, tail.weights)
        reach = losses[tail.scenarios].min() - gap
        order = np.flatnonzero((losses >= reach) & (probabilities > 0))
        order = order[np.argsort(-losses[order], kind="stable")]
        chances = probabilities[order]
        tie = np.concatenate([[0], np.cumsum(-np.diff(losses[order]) > gap)])
        weights = np.bincount(tie, self._weights_in_order(np.cumsum(chances)))
        weights = (weights / np.bincount(tie, chances))[tie] * chances
        return Support(order[weights > 0], weights[weights > 0], tail.risk)

    def curvature(
        self, losses: Vector, probabilities: Vector, found: Support
    ) -> Curvature:
        """Each level bends with the density of the losses at its threshold."""
        reach = SMOOTHING * np.minimum(self.levels, 1 - self.levels)
        order, mass = worst_first(losses, probabilities, (self.levels + reach).max())
        firsts, lasts = np.minimum(
            np.searchsorted(mass, [self.levels - reach, self.levels + reach]),
            len(order) - 1,
        )
        spans = self.levels * (losses[order[firsts]] - losses[order[lasts]])
        rates = np.divide(self.weights, spans, out=0 * spans, where=spans > 0)
        steps = sum_by(firsts, rates, len(order)) - sum_by(lasts, rates, len(order))
        weights = np.cumsum(steps) * probabilities[order]
        return Curvature(order[weights > 0], weights[weights > 0])

    def thresholds(self, losses: Vector, probabilities: Vector) -> Vector:
        """For each level, the least loss that is exceeded with at most that chance."""
        levels = self.levels * (1 + LEVEL_ROUNDING)
        order, mass = worst_first(losses, probabilities, levels[-1])
        ranks = np.minimum(np.searchsorted(mass, levels), len(order) - 1)
        return losses[order[ranks]]

    def _weights_in_order(self, mass: Vector) -> Vector:
        """Weights for sorted scenarios, given their cumulative probability."""
        ranks = np.searchsorted(mass, self.levels * (1 - LEVEL_ROUNDING))
        reached = mass[np.minimum(ranks, len(mass) - 1)]
        levels = np.where(
            reached <= self.levels * (1 + LEVEL_ROUNDING), reached, self.levels
        )
        slopes = np.cumsum((self.weights / levels)[::-1])[::-1]
        knots = np.concatenate([[0.0], levels])
        totals = np.concatenate([[0.0], np.cumsum(slopes * (levels - knots[:-1]))])
        weights = np.interp(mass, knots, totals)
        weights[1:] -= weights[:-1].copy()
        return weights

    def _uniform_weights(self, chance: float, total: int) -> tuple[Vector, list[int]]:
        """The weights by rank, and the ranks between which they stay the same."""
        count = min(total, int(self.levels[-1] / chance) + 2)
        if (chance, count) not in self._known_weights:
            weights = self._weights_in_order(chance * np.arange(1.0, count + 1))
            weights = weights[weights > 0]
            ends = (self.levels / chance * (1 + LEVEL_ROUNDING)).astype(int).tolist()
            steps = {min(max(e + i, 1), len(weights)) for e in ends for i in (0, 1)}
            self._known_weights[chance, count] = weights, sorted(steps)
        return self._known_weights[chance, count]

    @cached_property
    def _known_weights(self) -> dict[tuple[float, int], tuple[Vector, list[int]]]:
        return {}


class Mean(CVaR):
    """The CVaR whose tail has all scenarios, which needs no sorting."""

    def __init__(self) -> None:
        super().__init__(np.ones(1), np.ones(1))

    def support(self, losses: Vector, probabilities: Vector) -> Support:
        scenarios = np.flatnonzero(probabilities)
        weights = probabilities[scenarios]
        return Support(scenarios, weights, float(weights @ losses[scenarios]))

    def even_support(self, losses: Vector, probabilities: Vector) -> Support:
        return self.support(losses, probabilities)

    def curvature(
        self, losses: Vector, probabilities: Vector, found: Support
    ) -> Curvature:
        return Curvature(np.zeros(0, np.intp), np.zeros(0))

    def thresholds(self, losses: Vector, probabilities: Vector) -> Vector:
        return losses[probabilities > 0].min(keepdims=True)
