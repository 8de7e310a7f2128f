"""Scenarios that lose a curved function of their rows' loss. Its cuts are tangents."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Indices, Mask, Sparse, Vector, scaled_rows
from pyomo_cvarcut._risk.loss_function import LossFunction
from pyomo_cvarcut._risk.loss_maps import RowGroups
from pyomo_cvarcut._risk.measure import Support

#: A tangent on one side of a kink keeps this far from it, relatively.
KINK_MARGIN = 1e-11
#: Slopes are compared over this share of the losses' spread. To smooth kinks, they are
#: compared over so many scenarios instead, but within these shares.
SMOOTH_SPAN = 1e-4
SMOOTHED_SCENARIOS = 200
LEAST_SMOOTHING, MOST_SMOOTHING = 0.02, 0.3
#: Next to the end of the domain, that span shrinks a hundredfold up to so often.
MOST_SHRINKINGS = 4


class Breach(NamedTuple):
    """``slope * the row's loss + intercept``, which is at most 0 within the domain."""

    row: int
    slope: float
    intercept: float
    is_open: bool


@dataclass(frozen=True, eq=False)
class CurvedLoss(RowGroups):
    """Unless each scenario is one row of ``groups``, the function never falls."""

    function: LossFunction
    groups: RowGroups

    def losses(self, row_losses: Vector) -> Vector:
        return self.function.tangents(self.groups.losses(row_losses)).values

    def owners(self, rows: Indices) -> Indices:
        return self.groups.owners(rows)

    def rows_of(self, scenarios: Indices) -> tuple[Indices, Indices]:
        return self.groups.rows_of(scenarios)

    def worst_rows(
        self, scenarios: Indices, row_losses: Vector, losses: Vector
    ) -> Indices:
        groups = self.groups
        return groups.worst_rows(scenarios, row_losses, groups.losses(row_losses))

    def regrouped(self, owners: Indices) -> RowGroups:
        return replace(self, groups=self.groups.regrouped(owners))

    def pull_back(
        self, scenarios: Indices, weights: Vector, row_losses: Vector, losses: Vector
    ) -> tuple[Indices, Vector]:
        rows = self.worst_rows(scenarios, row_losses, losses)
        slopes = self.function.tangents(self.groups.losses(row_losses)).slopes
        return rows, weights * slopes[scenarios]

    def intercept(self, support: Support, row_losses: Vector) -> float:
        values, slopes = self.function.tangents(own := self.groups.losses(row_losses))
        return float(support.weights @ (values - slopes * own)[support.scenarios])

    def pieces(
        self, scenarios: Indices, row_losses: Vector, losses: Vector, gap: float
    ) -> tuple[Sparse, Indices]:
        """A scenario within the gap of a kink has the slopes on both of its sides."""
        own = self.groups.losses(row_losses)
        sums, owners = self.groups.pieces(scenarios, row_losses, own, gap)
        left, right = (
            self._slopes(own, step)[scenarios][owners] for step in (-gap, gap)
        )
        wide = self._slopes(own, 4 * gap) - self._slopes(own, -4 * gap)
        # Over a wider span the slope changes more, unless the change is a kink.
        kinked = np.flatnonzero(2 * (right - left) > wide[scenarios][owners])
        slopes = self._slopes(own, 0.0)[scenarios][owners]
        slopes[kinked] = left[kinked]
        order = np.append(np.arange(len(owners)), kinked)
        return scaled_rows(sums[order], np.append(slopes, right[kinked])), owners[order]

    def breach(self, row_losses: Vector, is_possible: Mask) -> Breach | None:
        """Of the possible scenario that is furthest outside the domain, if any."""
        own = self.groups.losses(row_losses)
        for barrier in self.function.barriers:
            excesses, slopes = barrier.excess.tangents(own)
            if (is_outside := barrier.is_crossed(excesses) & is_possible).any():
                j = np.argmax(np.where(is_outside, excesses, -np.inf))
                (row,) = self.groups.worst_rows(np.array([j]), row_losses, own)
                intercept = excesses[j] - slopes[j] * own[j]
                return Breach(row, slopes[j], intercept, barrier.is_open)
        return None

    def bends(self, row_losses: Vector, *, with_kinks: bool) -> Vector:
        """The function's second derivative in each scenario, from nearby slopes."""
        own = self.groups.losses(row_losses)
        share = np.clip(SMOOTHED_SCENARIOS / len(own), LEAST_SMOOTHING, MOST_SMOOTHING)
        share = share if with_kinks else SMOOTH_SPAN
        steps = np.full(len(own), share * (own.std() or abs(own[0]) or 1.0))
        near = np.arange(len(own) if self.function.barriers else 0)
        for _ in range(MOST_SHRINKINGS):  # Towards a barrier, slopes grow without end.
            if len(near):
                far = own[near] + np.outer([-4, 4], steps[near])
                values = self.function.values(far.ravel()).reshape(2, -1)
                near = near[np.isinf(values).any(axis=0)]
                steps[near] /= 100
        ends = np.array([own - steps, own + steps])
        if not with_kinks:
            ends = self.between_kinks(ends, np.searchsorted(self.function.kinks, own))
        low, high = (self.function.tangents(each).slopes for each in ends)
        spans = ends[1] - ends[0]
        return np.divide(high - low, spans, out=0 * own, where=spans > 0).clip(0)

    def between_kinks(self, losses: Vector, spans: Indices) -> Vector:
        """The nearest losses that have so many kinks below them, and lie on none."""
        if not len(kinks := self.function.kinks):
            return losses
        margins = KINK_MARGIN * (abs(kinks) + 1e-3 * abs(losses).mean()) + 1e-300
        lows = np.append(-np.inf, kinks + margins)
        highs = np.append(kinks - margins, np.inf)
        return np.asarray(np.clip(losses, lows[spans], highs[spans]))

    def steepness(self, support: Support, row_losses: Vector, gross: float) -> float:
        """About how fast the risk moves with losses whose terms have this size."""
        own = self.groups.losses(row_losses)[support.scenarios]
        return self.function.steepness(own, support.weights, gross)

    def _slopes(self, losses: Vector, steps: Vector | float) -> Vector:
        return self.function.tangents(losses + steps).slopes
