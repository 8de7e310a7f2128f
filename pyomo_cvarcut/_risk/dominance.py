"""The largest excess of CVaR over a benchmark's, at any level.

It is at most 0 exactly where the losses dominate the benchmark's in the second order.
Between two of the losses' own levels the excess has no peak, so only those are tried.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._risk.cvar import LEVEL_ROUNDING, CVaR
from pyomo_cvarcut._risk.loss_maps import require_few_ties
from pyomo_cvarcut._risk.measure import ActiveForm, Curvature, Measure, Support


def tail_means(losses: Vector, chances: Vector) -> tuple[Indices, Vector, Vector]:
    """The possible scenarios worst first, and the level and the CVaR at each."""
    order = np.argsort(-losses)
    order = order if chances.all() else order[chances[order] > 0]
    # Sums of what is left after the worst keep their digits, whatever the units.
    worst, chances = losses[order[0]], chances[order]
    levels = np.cumsum(chances)
    return order, levels, worst + np.cumsum(chances * (losses[order] - worst)) / levels


@dataclass(frozen=True, eq=False)
class Dominance(Measure):
    """The benchmark's losses worst first, and the level and the CVaR at each."""

    losses: Vector
    levels: Vector
    means: Vector
    #: The same losses by scenario.
    benchmark: Vector

    has_curvature = True

    @classmethod
    def over(cls, benchmark: Vector, probabilities: Vector) -> "Dominance":
        order, levels, means = tail_means(benchmark, probabilities)
        return cls(benchmark[order], levels, means, benchmark)

    def benchmark_cvar(self, levels: Vector) -> Vector:
        if np.array_equal(levels, self.levels):  # As with equal probabilities.
            return self.means
        ranks = np.minimum(np.searchsorted(self.levels, levels), len(self.levels) - 1)
        beyond = (self.levels[ranks] - levels) / levels
        return self.means[ranks] + beyond * (self.means[ranks] - self.losses[ranks])

    def support(self, losses: Vector, probabilities: Vector) -> Support:
        order, levels, means = tail_means(losses, probabilities)
        allowed = self.benchmark_cvar(levels)
        rank = int(np.argmax(means - allowed))
        tail = order[: rank + 1].copy()
        weights = probabilities[tail] / levels[rank]
        return Support(tail, weights, means[rank] - allowed[rank], -allowed[rank])

    def even_support(self, losses: Vector, probabilities: Vector) -> Support:
        found = self.support(losses, probabilities)
        even = self._at_level(found, probabilities).even_support(losses, probabilities)
        return found._replace(scenarios=even.scenarios, weights=even.weights)

    def curvature(
        self, losses: Vector, probabilities: Vector, found: Support
    ) -> Curvature:
        return self._at_level(found, probabilities).curvature(
            losses, probabilities, found
        )

    def active_forms(
        self, losses: Vector, probabilities: Vector, gap: float
    ) -> list[ActiveForm]:
        order, levels, means = tail_means(losses, probabilities)
        losses, chances = losses[order], probabilities[order]
        excesses = means - self.benchmark_cvar(levels)
        least = excesses.max() - gap

        # A move may put tied losses in any order, so any level in their tie counts.
        # The excess has no peak there: if it is largest in the middle, it is flat.
        firsts = np.flatnonzero(np.diff(losses, prepend=np.inf) < -gap)
        counts = np.diff(firsts, append=len(losses))
        lasts = firsts + counts - 1
        starts, ends = levels[firsts] - chances[firsts], levels[lasts]
        lowest = starts + np.minimum.reduceat(chances, firsts)
        middles = (starts + ends) / 2
        middle_means = losses[lasts] + (means - losses)[lasts] * ends / middles
        is_flat = middle_means - self.benchmark_cvar(middles) >= least
        is_flat &= lowest * (1 + LEVEL_ROUNDING) < ends

        alone = levels[(excesses >= least) & ~np.repeat(is_flat, counts)]
        require_few_ties((len(alone) + is_flat.sum()) * len(losses))
        return [
            *(ActiveForm(_cvar_at(level)) for level in alone),
            *(ActiveForm(_cvar_at(level), spans_tie=True) for level in lowest[is_flat]),
        ]

    def under(self, probabilities: Vector) -> "Dominance":
        return self.over(self.benchmark, probabilities)

    def asymptote(self) -> "Dominance":
        zeros = 0 * self.losses
        return Dominance(zeros, self.levels, zeros, 0 * self.benchmark)

    @staticmethod
    def _at_level(found: Support, probabilities: Vector) -> CVaR:
        return _cvar_at(probabilities[found.scenarios].sum())


def _cvar_at(level: float) -> CVaR:
    return CVaR(np.array([min(level, 1.0)]), np.ones(1))
