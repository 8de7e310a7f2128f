"""A limit on a band of its scenarios, and how that band moves with the iterates."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._engine.interior.hinge_sum import Frame, HingeSum, for_products
from pyomo_cvarcut._engine.master.band import Band, Hinges, largest
from pyomo_cvarcut._engine.tuning import Tuning
from pyomo_cvarcut._risk.function import Cut, Evaluation
from pyomo_cvarcut._risk.limit import Limit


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
    tuning: Tuning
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
            matrix=for_products(matrix, self.tuning.max_sparse_density, precision),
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
        """As :meth:`Band.misplaced`. The method's own thresholds drift if it is slack."""
        return self.band.misplaced(found, self._values_at_risk(found))

    def widened(self, found: Evaluation, lost: Vector, *, pin: bool) -> "BandBlock":
        """With the scenarios that have ``lost`` some risk, and those next in line."""
        band, count = self.band, np.count_nonzero(lost)
        width = self.least_width + min(count, self.size) // band.risk.level_count
        added = Band.around(band.risk, found, width).hinged | largest(lost, self.size)
        if not pin:
            return replace(self, band=band.with_hinges(added))
        pinned = self.pinned | (added & ~band.hinged)
        return BandBlock(band.with_hinges(added), width, self.tuning, pinned)

    def ahead(self, before: Evaluation, found: Evaluation, left: float) -> "BandBlock":
        """With those that would be misplaced after ``left`` times their last move."""
        moves = (
            self.tuning.band_lookahead * left * (found.row_losses - before.row_losses)
        )
        added = largest(
            self.misplaced(self.band.risk.summarise(found.row_losses + moves)),
            self.size,
        )
        return replace(self, band=self.band.with_hinges(added)) if added.any() else self

    def narrowed(
        self, before: Evaluation, found: Evaluation, left: float
    ) -> "BandBlock":
        """To those that might still reach a value-at-risk, in whichever direction."""
        reach = self.tuning.band_reach * left
        band, moves = self.band, found.losses - before.losses
        near_threshold = moves[band.hinged.any(axis=0)]
        moves = np.maximum(abs(moves - near_threshold.mean()), near_threshold.std())
        distances = abs(found.losses - self._values_at_risk(found)[:, None])
        moved = Band.around(band.risk, found, self.least_width)
        moved.hinged |= (band.hinged & (distances <= reach * moves)) | self.pinned
        moved.keep_sides_of(band)
        return replace(self, band=moved)

    @cached_property
    def _hinges(self) -> Hinges:
        return self.band.hinges(self.band.hinged)

    def _values_at_risk(self, found: Evaluation) -> Vector:
        risk = self.band.risk
        return risk.hinge_form.thresholds(found.losses, risk.probabilities)
