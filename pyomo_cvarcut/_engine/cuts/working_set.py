"""The working set: the worst scenarios so far, held in memory.

A cut built on some of the scenarios holds for all of them, and the tail moves little
from one round to the next. So most rounds need only these rows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Indices
from pyomo_cvarcut._risk.function import Cut, Evaluation, RiskFunction
from pyomo_cvarcut._risk.ranking import worst_first
from pyomo_cvarcut._scenarios.dense import DenseScenarios
from pyomo_cvarcut._scenarios.nearby import KEPT_SHARE, NearbyScenarios

#: Each read of the whole matrix brings in this many tails' worth of scenarios.
TAILS = 2.0
#: A short tail moves further, relative to its length, so it gets these on top.
SPARE_SCENARIOS = 200
#: Below this, reading everything is as quick as keeping a set.
SMALLEST_WORTHWHILE_CELLS = 2**18
#: Above this, a cut is the last one plus the rows whose weight changed.
INCREMENTAL_CELLS = 2**18
#: Above this the set outgrows the cache, and a product reads only columns that moved.
NEARBY_CELLS = 2**22


class HeldScenarios(NamedTuple):
    """Some scenarios, and the risk on them alone."""

    members: Indices
    risk: RiskFunction


class WorkingSet:
    """Holds at most ``budget`` bytes. If one tail does not fit, it stays empty."""

    def __init__(
        self, whole: RiskFunction, budget: float, earlier: HeldScenarios | None = None
    ) -> None:
        self._whole = whole
        self._weights = self._sum = np.zeros(0)
        count, source = whole.scenario_count, whole.source
        fitting = budget / (8 * (1 + KEPT_SHARE) * max(1.0, source.cells / count))
        is_quick = source.cells < SMALLEST_WORTHWHILE_CELLS and not source.lazy
        #: In scenarios. Past half of an array in memory, a copy saves too little.
        self._capacity = int(min(fitting, count / (2 - source.lazy)))
        if is_quick or not whole.has_short_tail:
            self._capacity = 0
        fits = earlier is not None and len(earlier.members) <= self._capacity
        self.held = earlier if fits else None

    @property
    def risk(self) -> RiskFunction:
        """The risk on the set, or on all scenarios while the set is empty."""
        return self._whole if self.held is None else self.held.risk

    @property
    def appetite(self) -> int:
        """How many of a scan's worst scenarios :meth:`absorb` will ask for."""
        return min(
            int(TAILS * self._whole.tail_count) + SPARE_SCENARIOS, self._capacity
        )

    def absorb(
        self, scanned: Evaluation, whole: RiskFunction
    ) -> tuple[Evaluation, RiskFunction]:
        """Take in the worst scenarios of a scan of the ``whole``.

        Returns the same pair for the set, or as it came if there is none.
        """
        tail = scanned.support.scenarios
        if len(tail) > self._capacity or not self._capacity:
            self._clear()
            return scanned, whole
        mass = min(1.0, TAILS * whole.tail_probability)
        worst, _ = worst_first(
            scanned.losses, whole.probabilities, mass, SPARE_SCENARIOS
        )
        # Where losses tie, the tail need not be among the first of another sorting.
        worst = np.append(tail, np.setdiff1d(worst, tail, True))[: self._capacity]
        members = self.held.members if self.held else worst[:0]
        added = np.setdiff1d(worst, members, assume_unique=True)
        if len(members) + len(added) > self._capacity:
            self._clear()
            members, added = members[:0], worst
        if len(added):
            part = _for_many_rounds(whole.subset(np.sort(added)))
            risk = self.held.risk.joined(part) if self.held else part
            self.held = HeldScenarios(np.append(members, np.sort(added)), risk)
        risk = self.risk
        return risk.summarise(scanned.row_losses[risk.origin]), risk

    def cut(self, evaluation: Evaluation, risk: RiskFunction) -> Cut:
        """The cut for an evaluation of the set, or of the whole while there is none."""
        is_small = risk.source.cells < INCREMENTAL_CELLS
        if is_small or risk.source.lazy or risk.tail_probability > 0.5:
            return risk.cut(evaluation)
        rows, on_rows = risk.row_weights(evaluation)
        weights = np.zeros(risk.source.shape[0])
        weights[rows] = on_rows
        if len(self._weights) != len(weights):
            self._weights = np.zeros(len(weights))
            self._sum = np.zeros(risk.source.shape[1])
        change = weights - self._weights
        changed = np.flatnonzero(abs(change) > 1e-11 * abs(weights))
        self._sum = self._sum + risk.source.weighted_sum(changed, change[changed])
        self._weights[changed] = weights[changed]
        intercept = evaluation.support.constant
        return risk.as_cut(rows, self._weights[rows], self._sum, intercept)

    def _clear(self) -> None:
        self.held, self._weights = None, np.zeros(0)


def _for_many_rounds(part: RiskFunction) -> RiskFunction:
    source = part.source
    if isinstance(source, DenseScenarios) and source.cells >= NEARBY_CELLS:
        return replace(part, source=NearbyScenarios(source))
    return part
