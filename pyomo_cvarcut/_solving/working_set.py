"""The working set: the worst scenarios so far, held in memory.

A cut built on some of the scenarios holds for all of them, and the tail moves little
from one round to the next. So most rounds need only these rows.
"""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._measures import worst_first
from pyomo_cvarcut._risk import Cut, Evaluation, RiskFunction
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


class WorkingSet:
    """Holds at most ``budget`` bytes. If one tail does not fit, it stays empty."""

    def __init__(self, whole: RiskFunction, budget: float) -> None:
        self._whole = self._ready = whole
        self.subset: RiskFunction | None = None
        self._members = np.zeros(0, np.intp)
        self._weights = self._sum = np.zeros(0)
        count, source = whole.scenario_count, whole.source
        fitting = budget / (8 * (1 + KEPT_SHARE) * max(1.0, source.cells / count))
        is_quick = source.cells < SMALLEST_WORTHWHILE_CELLS and not source.lazy
        #: In scenarios. Past half of an array in memory, a copy saves too little.
        self._capacity = 0 if is_quick else int(min(fitting, count / (2 - source.lazy)))

    def scan(self, x: Vector) -> Evaluation:
        """Read all scenarios."""
        wanted = int(TAILS * self._whole.tail_count) + SPARE_SCENARIOS
        self._ready = self._whole  # Frees the rows of the last scan before the next.
        evaluation, self._ready = self._whole.scan(x, min(wanted, self._capacity))
        return evaluation

    def absorb(self, scanned: Evaluation) -> Evaluation:
        """Take in the worst scenarios of the last scan.

        Returns that evaluation as :meth:`cut` needs it: on the set, if there is one.
        """
        whole = self._whole
        if len(scanned.tail.scenarios) > self._capacity:
            self.clear()
            return scanned
        mass = min(1.0, TAILS * whole.measure.levels[-1])
        worst, _ = worst_first(
            scanned.losses, whole.probabilities, mass, SPARE_SCENARIOS
        )
        # Where losses tie, the tail need not be among the first of another sorting.
        worst = np.append(
            scanned.tail.scenarios, np.setdiff1d(worst, scanned.tail.scenarios, True)
        )[: self._capacity]
        added = np.setdiff1d(worst, self._members, assume_unique=True)
        if len(self._members) + len(added) > self._capacity:
            self.clear()
            added = worst
        if len(added):
            part = _for_many_rounds(self._ready.subset(np.sort(added)))
            self.subset = part if self.subset is None else self.subset.joined(part)
            self._members = np.append(self._members, np.sort(added))
        self._ready = whole
        assert self.subset is not None
        return self.subset.summarise(scanned.row_losses[self.subset.origin])

    def take_over(self, earlier: "WorkingSet") -> None:
        """Start with the scenarios of an earlier set for the same risk, if they fit."""
        if len(earlier._members) <= self._capacity:
            self.subset, self._members = earlier.subset, earlier._members

    def clear(self) -> None:
        self.subset, self._members = None, np.zeros(0, np.intp)
        self._weights = np.zeros(0)

    @property
    def risk(self) -> RiskFunction:
        """The risk on the set, or on all scenarios while the set is empty."""
        return self.subset or self._ready

    def cut(self, evaluation: Evaluation) -> Cut:
        """The cut for an evaluation of :attr:`risk`."""
        risk = self.risk
        if risk.source.cells < INCREMENTAL_CELLS or risk.source.lazy:
            return risk.cut(evaluation)
        rows = risk.worst_rows(evaluation.tail.scenarios, evaluation)
        weights = np.zeros(risk.source.shape[0])
        weights[rows] = evaluation.tail.weights
        if len(self._weights) != len(weights):
            self._weights = np.zeros(len(weights))
            self._sum = np.zeros(risk.source.shape[1])
        change = weights - self._weights
        changed = np.flatnonzero(abs(change) > 1e-11 * weights)
        self._sum = self._sum + risk.source.weighted_sum(changed, change[changed])
        self._weights[changed] = weights[changed]
        return risk.as_cut(rows, self._weights[rows], self._sum)


def read_afresh(risk: RiskFunction, cuts: list[tuple[float, Cut]]) -> Cut:
    """The weighted sum of the cuts, computed from the scenarios as they are now."""
    weights = np.zeros(risk.source.shape[0])
    for share, cut in cuts:
        weights[cut.rows] += share * cut.weights
    rows = np.flatnonzero(weights)
    return risk.combine(rows, weights[rows])


def _for_many_rounds(part: RiskFunction) -> RiskFunction:
    source = part.source
    if isinstance(source, DenseScenarios) and source.cells >= NEARBY_CELLS:
        return replace(part, source=NearbyScenarios(source))
    return part
