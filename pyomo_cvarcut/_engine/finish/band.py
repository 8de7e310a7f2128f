"""The band: the scenarios near the value-at-risk, which get rows of their own.

With a threshold v, a level's risk is ``v + sum_j q_j max(loss_j - v, 0)``. Assume for
each scenario the side of v on which it lies at some reference point. The sum is then
linear: the *base*. A scenario that changes sides adds a non-negative correction, its
*hinge*. Leaving hinges out gives a relaxation, and one that is exact wherever those
left out are zero. So only scenarios that may change sides need one.
"""

import numpy as np

from pyomo_cvarcut._arrays import Indices, Mask, Vector, uneven_shares
from pyomo_cvarcut._engine.master.hinge_rows import Base, Differences, Hinges
from pyomo_cvarcut._risk.function import Cut, Evaluation, RiskFunction
from pyomo_cvarcut._risk.ranking import worst_first

#: However many scenarios are misplaced, a round admits only this many per position.
ADMITTED_PER_POSITION = 1
FEWEST_ADMITTED = 100


class Band:
    """Masks have a row per level and a column per scenario."""

    def __init__(
        self, risk: RiskFunction, reference: Evaluation | None, spare: int = 0
    ) -> None:
        """Without a reference, scenarios are assumed to lie below the threshold.

        :meth:`near` the reference then costs nothing, up to ``spare`` ranks.
        """
        self.risk, measure = risk, risk.hinge_form
        self._rates = measure.weights / measure.levels
        self.above = np.zeros((len(measure.levels), risk.scenario_count), bool)
        self.hinged = np.zeros_like(self.above)
        #: Sums of the rows that were read. They show later if those are still the same.
        self.witnesses: list[Cut] = []
        self._ranking: tuple[Evaluation, int, Indices, Indices] | None = None
        self._assumed_rows = np.zeros(risk.scenario_count, np.intp)
        if measure.levels[-1] >= (1 - 1e-9) * risk.mass:
            # The mean's threshold may sink without end. Were any scenario assumed
            # below it, a weight lost to rounding would make that a gain.
            rows, owners = risk.groups.rows_of(np.arange(risk.scenario_count))
            self.above[-1], self._assumed_rows[owners] = True, rows
        if reference is not None:
            order, ranks = self._ranked(reference, spare)
            self._ranking = reference, spare, order, ranks
            for above, rank in zip(self.above, ranks, strict=True):
                above[order[:rank]] = True
            self._assumed_rows[order] = risk.groups.worst_rows(order, *reference[:2])

    @property
    def size(self) -> int:
        """Its hinges."""
        return int(np.count_nonzero(self.hinged))

    def base(self) -> Base:
        scenarios = np.flatnonzero(self.above[-1])
        weights = self.above[:, scenarios] * self._weights(
            *np.ix_(self._levels, scenarios)
        )
        cut = self.risk.combine(self._assumed_rows[scenarios], weights.sum(axis=0))
        self.witnesses.append(cut)
        return Base(cut, self.risk.hinge_form.weights - weights.sum(axis=1))

    def near(self, evaluation: Evaluation, widths: Indices | int) -> Mask:
        """The scenarios within so many ranks of each level's value-at-risk."""
        known, self._ranking, spare = self._ranking, None, int(np.max(widths))
        is_known = known is not None and known[0] is evaluation and known[1] >= spare
        order, ranks = (
            known[2:] if known and is_known else self._ranked(evaluation, spare)
        )
        chosen = np.zeros_like(self.above)
        firsts, lasts = np.maximum(0, ranks - widths), ranks + widths
        for level, first, last in zip(chosen, firsts, lasts, strict=True):
            level[order[first : last + 1]] = True
        return chosen

    def misplaced(self, evaluation: Evaluation, thresholds: Vector) -> Vector:
        """For each level and scenario, the risk that is lost for want of its hinge."""
        lost = evaluation.losses - thresholds[:, None]
        np.maximum(lost, 0.0, out=lost)
        levels, scenarios = np.nonzero(self.above)
        assumed = evaluation.row_losses[self._assumed_rows[scenarios]]
        lost[levels, scenarios] -= assumed - thresholds[levels]
        lost[self.hinged] = 0.0
        lost *= self._rates[:, None]
        lost *= self.risk.probabilities
        return np.maximum(lost, 0.0, out=lost)

    def worst_misplaced(
        self, evaluation: Evaluation, thresholds: Vector, positions: int
    ) -> Mask:
        """Those that one round should admit, for a limit with so many positions."""
        most = max(ADMITTED_PER_POSITION * positions, FEWEST_ADMITTED)
        most = max(most, self.size // 4)
        return largest(self.misplaced(evaluation, thresholds), most)

    def admit(self, chosen: Mask) -> Hinges:
        """Give hinges to those of the chosen that lack one."""
        chosen = chosen & ~self.hinged & (self.risk.probabilities > 0)
        self.hinged |= chosen
        levels, scenarios = np.nonzero(chosen)
        rows, owners = self.risk.groups.rows_of(scenarios)
        # A piece is a row's excess over the threshold, or zero, less the assumed one.
        # So the assumed row's own place is free to hold the piece for zero.
        is_above = self.above[levels, scenarios][owners]
        assumed = self._assumed_rows[scenarios][owners]
        is_zero = is_above & (rows == assumed)
        both = np.append(np.where(is_zero, -1, rows), np.where(is_above, assumed, -1))
        used = np.unique(both[both >= 0])
        places = np.where(both >= 0, np.searchsorted(used, both), -1)
        pieces = Differences(*places.reshape(2, -1))
        matrix, constants = self.risk.fetch(used)
        shares = uneven_shares(len(used))
        self.witnesses.append(Cut(used, shares, shares @ matrix, 0.0))
        return Hinges(
            matrix=pieces.of(matrix),
            constants=pieces.of(constants),
            slopes=pieces.of(np.ones(len(used))),
            levels=levels[owners],
            owners=owners,
            weights=self._weights(levels, scenarios),
            pieces=pieces,
            rows=used,
        )

    @property
    def _levels(self) -> Indices:
        return np.arange(len(self._rates))

    def _weights(self, levels: Indices, scenarios: Indices) -> Vector:
        return self._rates[levels] * self.risk.probabilities[scenarios]

    def _ranked(self, evaluation: Evaluation, spare: int) -> tuple[Indices, Indices]:
        """The worst scenarios in order, and the rank where each level's tail ends."""
        levels = self.risk.hinge_form.levels
        order, mass = worst_first(
            evaluation.losses, self.risk.probabilities, levels[-1], spare
        )
        return order, np.minimum(np.searchsorted(mass, levels), len(order) - 1)


def largest(amounts: Vector, most: int) -> Mask:
    """The places of the largest positive amounts."""
    places = np.flatnonzero(amounts > 0)
    if len(places) > most:
        places = places[np.argpartition(amounts.ravel()[places], -most)[-most:]]
    chosen = np.zeros(amounts.shape, bool)
    chosen.ravel()[places] = True
    return chosen
