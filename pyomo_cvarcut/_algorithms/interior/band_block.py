"""A limit on a band of its scenarios, and how that band moves with the iterates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._algorithms.interior.hinge_sum import Frame, HingeSum, for_products
from pyomo_cvarcut._algorithms.master.band import Band, Hinges, largest
from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._risk.function import Cut, Evaluation
from pyomo_cvarcut._risk.limit import Limit

#: A band takes in what would cross within this multiple of the distance left, and keeps
#: what lies within the second.
BAND_LOOKAHEAD = 1.5
BAND_REACH = 3.0


class Move(NamedTuple):
    """The losses at two iterates, and the multiple of that step that may be left."""

    before: Evaluation
    now: Evaluation
    left: float


@dataclass(frozen=True, eq=False)
class BandBlock:
    """Each piece becomes a hinge of its own.

    That overstates the risk only where two rows of one scenario both exceed the
    threshold, which is rare.
    """

    band: Band
    #: The fewest ranks to keep on each side of a value-at-risk. With about as few rows
    #: as free positions, the Newton system would be nearly singular.
    least_width: int
    #: Hinges that were once missed, and so stay.
    pinned: Mask | bool = False

    @cached_property
    def size(self) -> int:
        return self.band.size

    def unit(self, limit: Limit) -> float:
        return limit.loss_size(self.band.base.cut) or 1.0

    def hinge_sum(self, limit: Limit, frame: Frame) -> HingeSum:
        (unit, thresholds, width, precision), hinges = frame, self._hinges
        base, on_thresholds = self.band.base
        excess, linear = limit.excess(base), np.zeros(width)
        linear[: len(excess.coefficients)] = excess.coefficients / unit
        linear[thresholds] = on_thresholds
        matrix, constants = limit.fetch(hinges.rows, 1 / unit, precision)
        matrix = hinges.pieces.of_matrix(matrix)
        return HingeSum(
            columns=limit.columns,
            matrix=for_products(matrix, precision),
            thresholds=thresholds[hinges.levels],
            slopes=hinges.slopes,
            constants=hinges.pieces.of(constants),
            weights=hinges.weights[hinges.owners],
            linear=linear,
            upper=-excess.constant / unit,
            names=hinges.names,
        )

    def cut(self, duals: Vector) -> Cut | None:
        """A valid cut from the duals of the sum's rows, at a price of 1."""
        return self.band.cut_from_duals([(self._hinges, duals)], np.inf)[0]

    def misplaced(self, found: Evaluation) -> Vector:
        """At the values-at-risk, since a slack limit's thresholds drift from there."""
        return self.band.misplaced(found, self._values_at_risk(found))

    def widened(self, found: Evaluation, lost: Vector, *, pin: bool) -> "BandBlock":
        """With the scenarios that have ``lost`` some risk, and those next in line."""
        band, count = self.band, int(np.count_nonzero(lost))
        width = self.least_width + min(count, self.size) // band.risk.level_count
        added = Band.around(band.risk, found, width).hinged | largest(lost, self.size)
        if not pin:
            return replace(self, band=band.with_hinges(added))
        pinned = self.pinned | (added & ~band.hinged)
        return BandBlock(band.with_hinges(added), width, pinned)

    def ahead(self, move: Move) -> "BandBlock":
        """With the scenarios that would be misplaced if the losses went on that way."""
        before, now, band = move.before.row_losses, move.now.row_losses, self.band
        later = now + BAND_LOOKAHEAD * move.left * (now - before)
        added = largest(self.misplaced(band.risk.summarise(later)), self.size)
        return replace(self, band=band.with_hinges(added)) if added.any() else self

    def narrowed(self, move: Move) -> "BandBlock":
        """To the scenarios that might reach a value-at-risk, in whichever direction."""
        band, (before, now, left) = self.band, move
        steps = now.losses - before.losses
        of_band = steps[band.hinged.any(axis=0)]
        steps = np.maximum(abs(steps - of_band.mean()), of_band.std())
        distances = band.distances(now, self._values_at_risk(now))
        is_near = distances <= BAND_REACH * left * steps
        narrow = Band.around(band.risk, now, self.least_width)
        narrow.hinged |= (band.hinged & is_near) | self.pinned
        narrow.keep_sides_of(band)
        return replace(self, band=narrow)

    @cached_property
    def _hinges(self) -> Hinges:
        return self.band.hinges(self.band.hinged)

    def _values_at_risk(self, found: Evaluation) -> Vector:
        risk = self.band.risk
        return risk.hinge_form.thresholds(found.losses, risk.probabilities)
