"""The band: the scenarios near the value-at-risk, which get rows of their own.

By Rockafellar and Uryasev (2000), the risk at one level is the least, over a threshold
v, of ``weight * v + sum_j q[j] * max(loss[j] - v, 0)``, where ``q[j]`` is
``weight * probability[j] / level``. Assume for each scenario the side of v on which it
lies at some reference point. Then the risk is

    base    weight * v + the sum over j assumed above of q[j] * (loss[j] - v)
    hinges  + the sum over j assumed below of q[j] * max(loss[j] - v, 0)
            + the sum over j assumed above of q[j] * max(v - loss[j], 0).

The base is linear, and a *hinge* is zero while its scenario is on the assumed side.
Leaving hinges out gives a relaxation, which is exact wherever those are zero. A
scenario on the other side that has no hinge is *misplaced*. Where a scenario's loss is
the largest of several rows, its hinge is the largest of several linear *pieces*.

The mean has no threshold: every scenario is above it. There a band assumes which of
each scenario's rows is the largest, and has the scenarios in which two nearly tie.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Mask, Matrix, Vector, sum_by
from pyomo_cvarcut._risk import worst_scenarios
from pyomo_cvarcut._risk.fixed_kinks import leads
from pyomo_cvarcut._risk.function import Cut, Evaluation, RiskFunction
from pyomo_cvarcut._risk.loss_maps import LargestLine
from pyomo_cvarcut._risk.worst_scenarios import worst_first

#: The weights of a cut from duals may be off by this much for a solver's tolerance.
INEXACT = 1e-3
#: With more levels a limit counts as smooth, and rough solves merge them to this.
MAX_LEVELS = 8


class Base(NamedTuple):
    """The linear part of a risk: its terms in x, and those in the thresholds."""

    cut: Cut
    on_thresholds: Vector


class Differences(NamedTuple):
    """For each piece, a row to add and one to subtract. The place -1 means none."""

    added: Indices
    subtracted: Indices

    def of(self, rows: Vector) -> Vector:
        """The pieces, from the rows of an array or the numbers of a vector."""
        if not len(rows):
            return np.zeros((len(self.added), *rows.shape[1:]))
        has_first, has_second = self.added >= 0, self.subtracted >= 0
        pieces = rows[np.where(has_first, self.added, self.subtracted)]
        pieces[~has_first] *= -1.0
        has_both = has_first & has_second
        pieces[has_both] -= rows[self.subtracted[has_both]]
        return pieces

    def of_matrix(self, rows: Matrix) -> Matrix:
        if isinstance(rows, np.ndarray):
            return self.of(rows)
        padded = sparse.vstack([rows, sparse.csr_array((1, rows.shape[1]))], "csr")
        return padded[self.added] - padded[self.subtracted]

    def on_rows(self, weights: Vector, count: int) -> Vector:
        """What weights on the pieces come to, on each of so many rows."""
        added, subtracted = (sum_by(each + 1, weights, count + 1) for each in self)
        return (added - subtracted)[1:]


class Hinges(NamedTuple):
    """Hinge h is the largest of 0 and of the pieces that have h as their ``owner``.

    A piece is a difference of the losses of some ``rows``, less ``slopes * v[levels]``.
    """

    rows: Indices
    pieces: Differences
    slopes: Vector
    levels: Indices
    owners: Indices
    #: q, for each hinge.
    weights: Vector
    #: A number for each piece, which is the same in every band.
    names: Indices

    def capped(self, duals: Vector) -> Vector:
        """Valid duals of the pieces: for each hinge, they add up to its q at most."""
        duals = np.maximum(duals, 0.0)
        totals = sum_by(self.owners, duals, len(self.weights))
        return duals * (self.weights / np.maximum(totals, self.weights))[self.owners]

    def room(self, duals: Vector) -> Vector:
        """For each piece, an even part of what valid duals leave of its hinge's q."""
        left = self.weights - sum_by(self.owners, duals, len(self.weights))
        return left.clip(0)[self.owners] / np.bincount(self.owners)[self.owners]


class Band:
    """Masks have a row per level and a column per scenario."""

    def __init__(self, risk: RiskFunction) -> None:
        """Without hinges, and with the scenarios assumed below the thresholds."""
        self.risk, measure = risk, risk.hinge_form
        self._rates = measure.weights / measure.levels
        self.above = np.zeros((len(measure.levels), risk.scenario_count), bool)
        self.hinged = np.zeros_like(self.above)
        self._assumed_rows = np.zeros(risk.scenario_count, np.intp)
        if measure.levels[-1] >= (1 - 1e-9) * risk.mass:
            # The mean's threshold may sink without end. Were any scenario assumed
            # below it, a weight lost to rounding would make that a gain.
            rows, owners = risk.groups.rows_of(np.arange(risk.scenario_count))
            self.above[-1], self._assumed_rows[owners] = True, rows

    @classmethod
    def of_all_scenarios(cls, risk: RiskFunction) -> "Band":
        """The reformulation."""
        band = cls(risk)
        band.hinged[:] = True
        return band

    @classmethod
    def around(
        cls,
        risk: RiskFunction,
        reference: Evaluation,
        widths: Indices | int,
        *,
        assume_sides: bool = True,
    ) -> "Band":
        """With hinges within so many ranks of each level's value-at-risk.

        Two rows of ``widths`` are those above it and those below.
        """
        band, levels = cls(risk), risk.hinge_form.levels
        widths = np.broadcast_to(widths, (2, len(levels)))
        if risk.has_fixed_kinks:
            band._place_at_fixed_kinks(reference, 1 + int(widths[:, -1].sum()))
            levels, widths = levels[:-1], widths[:, :-1]
        if not len(levels):
            return band
        order, mass = worst_first(
            reference.losses, risk.probabilities, levels[-1], int(np.max(widths))
        )
        ranks = np.minimum(np.searchsorted(mass, levels), len(order) - 1)
        firsts, lasts = np.maximum(0, ranks - widths[0]), ranks + widths[1]
        for hinged, first, last in zip(band.hinged, firsts, lasts, strict=False):
            hinged[order[first : last + 1]] = True
        if assume_sides:
            for above, rank in zip(band.above, ranks, strict=False):
                above[order[:rank]] = True
            band._assumed_rows[order] = risk.groups.worst_rows(order, *reference[:2])
        return band

    def _place_at_fixed_kinks(self, reference: Evaluation, count: int) -> None:
        risk, scenarios = self.risk, np.arange(self.risk.scenario_count)
        self._assumed_rows = risk.groups.worst_rows(scenarios, *reference[:2])
        count = min(count, len(scenarios))
        self.hinged[-1, worst_scenarios.largest(-leads(risk, reference), count)] = True

    def distances(self, evaluation: Evaluation, thresholds: Vector) -> Vector:
        """For each level and scenario, how far it is from needing its hinge."""
        others = abs(evaluation.losses - thresholds[:-1, None])
        return np.vstack([others, last_distances(self.risk, evaluation, thresholds)])

    def keep_sides_of(self, earlier: "Band") -> None:
        """Where both have a hinge, so that it stays the same function."""
        is_shared = self.hinged & earlier.hinged
        self.above[is_shared] = earlier.above[is_shared]
        was_assumed = (is_shared & earlier.above).any(axis=0)
        self._assumed_rows[was_assumed] = earlier._assumed_rows[was_assumed]

    def with_hinges(self, added: Mask) -> "Band":
        wider = copy(self)
        wider.hinged = self.hinged | added
        return wider

    @property
    def size(self) -> int:
        """Its hinges."""
        return int(np.count_nonzero(self.hinged))

    @cached_property
    def base(self) -> Base:
        rows, weights = self._base_weights
        cut = self.risk.combine(rows, weights.sum(axis=0))
        on_thresholds = self.risk.hinge_form.weights - weights.sum(axis=1)
        on_thresholds[-1] *= not self.risk.has_fixed_kinks  # It is only rounding.
        return Base(cut, on_thresholds)

    @cached_property
    def _base_weights(self) -> tuple[Indices, Vector]:
        """The rows that are assumed above any threshold, and their q by level."""
        scenarios = np.flatnonzero(self.above.any(axis=0))
        weights = np.outer(self._rates, self.risk.probabilities[scenarios])
        return self._assumed_rows[scenarios], weights * self.above[:, scenarios]

    def hinges(self, chosen: Mask) -> Hinges:
        levels, scenarios = np.nonzero(chosen & (self.risk.probabilities > 0))
        rows, owners = self.risk.groups.rows_of(scenarios)
        is_mean = (levels == len(self.above) - 1) & self.risk.has_fixed_kinks
        if is_mean.any():  # It needs no piece for zero.
            has_others = (is_mean & (np.bincount(owners) > 1))[owners]
            is_kept = ~has_others | (rows != self._assumed_rows[scenarios][owners])
            rows, owners = rows[is_kept], owners[is_kept]
        weights = (self._rates[levels] * self.risk.probabilities[scenarios])[owners]
        levels, scenarios, is_mean = levels[owners], scenarios[owners], is_mean[owners]
        # A piece is a row's excess over the threshold, or zero, less the assumed one.
        # So the assumed row's own place is free to hold the piece for zero.
        is_above, assumed = self.above[levels, scenarios], self._assumed_rows[scenarios]
        is_zero = is_above & (rows == assumed)
        is_first = np.diff(owners, prepend=-1) > 0
        if isinstance(self.risk.loss_map, LargestLine):  # Each kink is a hinge apart.
            assumed = np.where(is_mean, rows + np.sign(assumed - rows), assumed)
            is_first |= is_mean
        both = np.append(np.where(is_zero, -1, rows), np.where(is_above, assumed, -1))
        used = np.unique(both[both >= 0])
        places = np.where(both >= 0, np.searchsorted(used, both), -1)
        pieces, owners = Differences(*places.reshape(2, -1)), np.cumsum(is_first) - 1
        slopes = pieces.of(np.ones(len(used)))
        names = levels * self.risk.source.shape[0] + rows
        return Hinges(used, pieces, slopes, levels, owners, weights[is_first], names)

    def misplaced(self, evaluation: Evaluation, thresholds: Vector) -> Vector:
        """For each level and scenario, the risk that is lost for want of its hinge."""
        if self.risk.has_fixed_kinks:
            thresholds = np.append(thresholds[:-1], evaluation.losses.min())
        lost = evaluation.losses - thresholds[:, None]
        np.maximum(lost, 0.0, out=lost)
        levels, scenarios = np.nonzero(self.above)
        assumed = evaluation.row_losses[self._assumed_rows[scenarios]]
        lost[levels, scenarios] -= assumed - thresholds[levels]
        lost[self.hinged] = 0.0
        lost *= self._rates[:, None]
        lost *= self.risk.probabilities
        return np.maximum(lost, 0.0, out=lost)

    def cut_from_duals(
        self, duals: Sequence[tuple[Hinges, Vector]], inexact: float = INEXACT
    ) -> tuple[Cut | None, float]:
        """From the pieces' duals at a price of 1: a cut, and the error of its weights.

        It is valid only if the terms in each threshold cancel. Duals that miss this by
        less than ``inexact`` are made to fit. Any others give None.
        """
        base, risk = self.base, self.risk
        shares = [(hinges, hinges.capped(dual)) for hinges, dual in duals]
        rows, weights = [self._base_weights[0]], [self._base_weights[1].sum(axis=0)]
        for hinges, own in _balanced(shares, base.on_thresholds, inexact):
            rows.append(hinges.rows)
            weights.append(hinges.pieces.on_rows(own, len(hinges.rows)))
        used, places = np.unique(np.concatenate(rows), return_inverse=True)
        total = sum_by(places, np.concatenate(weights))
        if (error := abs(total.sum() / risk.measure.shift_rate - 1)) > 1e-7:
            return None, error
        # Hinges that are apart may leave a negative weight on the line between them.
        is_used = total != 0 if isinstance(risk.loss_map, LargestLine) else total > 0
        return risk.combine(used[is_used], total[is_used]), error


def last_distances(risk: RiskFunction, found: Evaluation, thresholds: Vector) -> Vector:
    """How far each scenario is from a kink of the last level. It may be infinite."""
    if risk.has_fixed_kinks:
        return leads(risk, found)
    return np.asarray(abs(found.losses - thresholds[-1]))


def _balanced(
    shares: list[tuple[Hinges, Vector]], wanted: Vector, inexact: float
) -> list[tuple[Hinges, Vector]]:
    """Shrink the shares on one side of each threshold until they add up as wanted.

    Where that side has too little to give, those on the other grow towards their caps.
    """
    count = len(wanted)
    up, down = np.zeros((2, count))
    for hinges, own in shares:
        up += sum_by(hinges.levels, own * (hinges.slopes > 0), count)
        down += sum_by(hinges.levels, own * (hinges.slopes < 0), count)
    surplus = up - down - wanted
    if abs(surplus).max(initial=0.0) < 1e-15:  # As at most vertices.
        return shares
    side = np.where(surplus > 0, up, down)
    can_shrink = abs(surplus) < np.minimum(side, inexact)
    parts = np.divide(surplus, side, out=np.zeros(count), where=can_shrink)
    lacking = surplus * (~can_shrink & (abs(surplus) < min(inexact, INEXACT)))
    rooms = [h.room(own) * (h.slopes * lacking[h.levels] < 0) for h, own in shares]
    spare = np.zeros(count)
    for (hinges, _), room in zip(shares, rooms, strict=True):
        spare += sum_by(hinges.levels, room, count)
    growth = abs(lacking) / np.maximum(np.maximum(spare, abs(lacking)), 1e-300)
    balanced = []
    for (hinges, own), room in zip(shares, rooms, strict=True):
        kept = 1 - np.maximum(0.0, hinges.slopes * parts[hinges.levels])
        balanced.append((hinges, own * kept + room * growth[hinges.levels]))
    return balanced


def largest(amounts: Vector, most: int) -> Mask:
    """The places of the largest positive amounts."""
    places = np.flatnonzero(amounts > 0)
    if len(places) > most:
        places = places[np.argpartition(amounts.ravel()[places], -most)[-most:]]
    chosen = np.zeros(amounts.shape, bool)
    chosen.ravel()[places] = True
    return chosen
