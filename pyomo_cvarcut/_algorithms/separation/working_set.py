"""The working set: the worst scenarios so far, held in memory.

A cut built on some of the scenarios holds for all of them, and the tail moves little
from one round to the next. So most rounds need only these rows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._arrays import Indices
from pyomo_cvarcut._data.storage.dense import DenseScenarios
from pyomo_cvarcut._data.storage.nearby import KEPT_SHARE, NearbyScenarios, RunningSum
from pyomo_cvarcut._risk.function import Cut, Evaluation, RiskFunction
from pyomo_cvarcut._risk.worst_scenarios import worst_first

#: Each pass adds the worst so many tails.
WORKING_SET_TAILS = 2.0


class HeldScenarios(NamedTuple):
    """Some scenarios, and the risk on them alone."""

    members: Indices
    risk: RiskFunction


class WorkingSet:
    """Holds at most ``budget`` bytes. If one tail does not fit, it stays empty."""

    def __init__(
        self,
        full: RiskFunction,
        budget: float,
        tuning: Tuning,
        earlier: HeldScenarios | None = None,
    ) -> None:
        self._full, self._tuning = full, tuning
        self._sum: RunningSum | None = None
        count, source = full.scenario_count, full.source
        fitting = budget / (8 * (1 + KEPT_SHARE) * max(1.0, source.cells / count))
        is_quick = source.cells < tuning.min_working_set_cells and not source.lazy
        #: In scenarios. Past half of an array in memory, a copy saves too little.
        self._capacity = int(min(fitting, count / (2 - source.lazy)))
        is_long = WORKING_SET_TAILS * full.tail_count > count / 2
        if is_quick or not full.has_short_tail or (is_long and not source.lazy):
            self._capacity = 0
        fits = earlier is not None and len(earlier.members) <= self._capacity
        self.held = earlier if fits else None

    @property
    def risk(self) -> RiskFunction:
        """The risk on the set, or on all scenarios while the set is empty."""
        return self._full if self.held is None else self.held.risk

    @property
    def intake(self) -> int:
        """How many of a scan's worst scenarios :meth:`absorb` will ask for."""
        wanted = int(WORKING_SET_TAILS * self._full.tail_count)
        return min(wanted + self._tuning.working_set_extra_scenarios, self._capacity)

    def absorb(
        self, scanned: Evaluation, full: RiskFunction
    ) -> tuple[Evaluation, RiskFunction]:
        """Take in the worst scenarios of a scan of the ``full`` risk.

        Returns the same pair for the set, or as it came if there is none.
        """
        tail = scanned.support.scenarios
        if len(tail) > self._capacity or not self._capacity:
            self._clear()
            return scanned, full
        mass = min(1.0, WORKING_SET_TAILS * full.tail_probability)
        worst, _ = worst_first(
            scanned.losses,
            full.probabilities,
            mass,
            self._tuning.working_set_extra_scenarios,
        )
        # Where losses tie, the tail need not be among the first of another sorting.
        worst = np.append(tail, np.setdiff1d(worst, tail, True))[: self._capacity]
        members = self.held.members if self.held else worst[:0]
        added = np.setdiff1d(worst, members, assume_unique=True)
        if len(members) + len(added) > self._capacity:
            self._clear()
            members, added = members[:0], worst
        if len(added):
            part = self._for_many_rounds(full.subset(np.sort(added)))
            risk = self.held.risk.joined(part) if self.held else part
            self.held = HeldScenarios(np.append(members, np.sort(added)), risk)
        risk = self.risk
        return risk.summarise(scanned.row_losses[risk.origin]), risk

    def cut(self, evaluation: Evaluation, risk: RiskFunction) -> Cut:
        """The cut for an evaluation of the set, or of all while there is none."""
        is_small = risk.source.cells < self._tuning.min_incremental_cut_cells
        if is_small or risk.source.lazy or risk.tail_probability > 0.5:
            return risk.cut(evaluation)
        if self._sum is None or len(self._sum.weights) != risk.source.shape[0]:
            self._sum = RunningSum(risk.source.shape)
        rows, weights = risk.row_weights(evaluation)
        total = self._sum.of(rows, weights, risk.source.weighted_sum)
        return risk.as_cut(rows, weights, total, risk.intercept(evaluation))

    def _clear(self) -> None:
        self.held, self._sum = None, None

    def _for_many_rounds(self, part: RiskFunction) -> RiskFunction:
        source = part.source
        is_large = source.cells >= self._tuning.min_incremental_product_cells
        if isinstance(source, DenseScenarios) and is_large:
            return replace(part, source=NearbyScenarios(source))
        return part
