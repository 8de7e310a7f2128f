"""Checks one limit at the master's point, and finds a cut that excludes the point."""

from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._algorithms.separation.anchor import Anchor
from pyomo_cvarcut._algorithms.separation.working_set import WorkingSet
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._backends.cost_model import COSTS
from pyomo_cvarcut._risk.function import Cut, Evaluation, RiskFunction
from pyomo_cvarcut._risk.limit import Limit, LimitCheck

#: A pass renews the working set unasked once rounds on it have cost so many passes.
PASSES_BEFORE_RENEWAL = 8.0
#: The weight of the newest iterate in the running average.
AVERAGE_WEIGHT = 0.25


class _Scan(NamedTuple):
    """One read of all scenarios."""

    positions: Vector
    evaluation: Evaluation
    #: The risk on all of them. On a lazy source, it has the worst rows ready to hand.
    risk: RiskFunction


class Separator:
    """Owns the limit's working set and stabiliser."""

    def __init__(self, limit: Limit, working_set: WorkingSet, tuning: Tuning) -> None:
        self.limit, self.working_set, self._tuning = limit, working_set, tuning
        self._stabiliser = Stabiliser()
        self._last_scan: _Scan | None = None
        self._cost_since_scan = 0.0
        #: For a curved risk: where it has been least.
        self._anchor: Anchor | None = None

    @property
    def last_evaluation(self) -> Evaluation | None:
        """The latest on all scenarios."""
        return self._last_scan and self._last_scan.evaluation

    def check(self, z: Vector, *, complete: bool = False) -> LimitCheck:
        """On the working set, unless ``complete`` or there is none to use."""
        limit, held = self.limit, self.working_set.held
        x = limit.positions(z)
        allowed = PASSES_BEFORE_RENEWAL * COSTS.evaluation(limit.risk)
        is_due = complete or self._cost_since_scan > allowed
        if held is None or is_due or self._has_scanned(x):
            return limit.judge(z, x, self._scan(x).evaluation)
        self._cost_since_scan += COSTS.evaluation(held.risk) + COSTS.per_round
        return limit.judge(z, x, held.risk.evaluate(x), held.risk)

    def cost(self, is_complete: bool) -> float:
        """Of a check and a cut. Without a short tail, a cut reads every row again."""
        risk = (self.limit if is_complete else self.working_set).risk
        passes = 1 if risk.tail_probability < 1 else 3
        return COSTS.per_limit + passes * COSTS.evaluation(risk)

    def prime(self) -> None:
        """Fill an empty working set with the tail of equal positions, if known."""
        risk = self.limit.risk
        sums, is_empty = risk.source.row_sums, self.working_set.held is None
        can_prime = is_empty and risk.offsets is None
        if sums is not None and can_prime and self._tuning.primes_working_set:
            self.working_set.absorb(risk.summarise(risk.sign * sums), risk)

    def cut_at(self, z: Vector | None) -> Cut:
        """Whether or not the limit holds there. By default, at equal positions.

        Their size is arbitrary, so a curved risk is taken with all columns at 0.
        """
        limit = self.limit
        usual = limit.base if limit.risk.curve else np.ones(len(limit.base))
        x = usual if z is None else limit.positions(z)
        scan = self._scan(x)
        return self._cut(x, *self.working_set.absorb(scan.evaluation, scan.risk))

    def separate(
        self, check: LimitCheck, *, at_average: bool, anyway: bool = False
    ) -> Cut | None:
        """A cut that the checked point violates. None if it holds, unless ``anyway``.

        Either way, the working set takes in the worst scenarios of a complete check.
        """
        x, evaluation, risk = check.positions, check.evaluation, self.working_set.risk
        if check.is_complete:
            scan = self._scan(x)
            evaluation, risk = self.working_set.absorb(scan.evaluation, scan.risk)
            if self.working_set.held:  # It has the rows that the scan set aside.
                self._last_scan = scan._replace(risk=self.limit.risk)
        if check.holds and not anyway:
            return None
        if self._anchor is not None and not check.holds:
            room = check.cap + self.limit.tolerance * abs(check.cap)  # It has no shift.
            is_subset = risk.origin is not self.limit.risk.origin
            if near := self._anchor.drawn_in(risk, x, evaluation, is_subset, room):
                return self._cut(*near, risk)
        if check.breach is not None:
            own = self.limit.risk if check.is_complete else risk
            return own.feasibility_cut(check.breach)
        if at_average:
            average = self._stabiliser.advance(risk, x, evaluation)
            cut = self._cut(self._stabiliser.positions, average, risk)
            excess = check.risk - check.cap - (evaluation.support.risk - cut.at(x))
            if excess > self.limit.tolerance * check.scale:
                return cut
        return self._cut(x, evaluation, risk)

    def _cut(self, x: Vector, evaluation: Evaluation, risk: RiskFunction) -> Cut:
        cut = self.working_set.cut(evaluation, risk)
        is_heavy = len(cut.rows) > self._tuning.max_stored_cut_rows
        return cut.without_rows(x) if is_heavy and not self.working_set.held else cut

    def _has_scanned(self, x: Vector) -> bool:
        last = self._last_scan
        return last is not None and np.array_equal(x, last.positions)

    def _scan(self, x: Vector) -> _Scan:
        if self._last_scan is None or not self._has_scanned(x):
            self._last_scan = None  # Frees the rows of the last scan before the next.
            found = self.limit.risk.scan(x, self.working_set.intake)
            self._last_scan, self._cost_since_scan = _Scan(x, *found), 0.0
            if self.limit.risk.curve is not None:
                self._offer_anchor(Anchor(x, found[0]))
        return self._last_scan

    def _offer_anchor(self, new: Anchor) -> None:
        old, risk = self._anchor, new.evaluation.support.risk
        is_lower = old is None or risk < old.evaluation.support.risk
        if is_lower and self.limit.risk.breach(new.evaluation) is None:
            self._anchor = new


def blend(average: Vector, newest: Vector) -> Vector:
    """The running average after one more value."""
    return average + AVERAGE_WEIGHT * (newest - average)


class Stabiliser:
    """In-out separation (Ben-Ameur and Neto, 2007): cut at an average of the iterates.

    They jump between extremes, and a cut at an extreme says little about the optimum.
    Their running average is much closer to it, so its cut is used if that also cuts off
    the iterate. Losses are linear in the point, so averaging them spares a product.
    """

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
