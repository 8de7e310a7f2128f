"""Narrows an infeasible problem down to an irreducible infeasible subset.

That is a set of *members* that cannot all hold, while the rest can without any one. A
member is one or more parts. This is the deletion filter (Chinneck and Dravnieks, 1991):
leave members out, and keep them out if the rest still clash. It leaves out more at a
time after each success, and fewer after each failure.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._algorithms.monitor import Monitor
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._arrays import Indices, Mask, sum_by
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import Clock, Stop
from pyomo_cvarcut._solve.conflict.trials import (
    ByPart,
    Outcome,
    TrialMonitor,
    Trials,
    Verdict,
)

#: The first trials decide the fewest members, so the rest go this much faster.
SPEED_UP = 2.0
#: The owner of a part that is in every trial, and that can always be satisfied.
NOBODY = -1
#: The order of trials: bounds, then constraints and limits, then integers' bounds.
FIRST, SECOND, LAST = range(3)


class TimeBudget:
    """Of the search and its trials. The monitor's clock has the time of the solve."""

    def __init__(self, monitor: Monitor, tuning: Tuning) -> None:
        self._monitor, self._start = monitor, monitor.clock.elapsed
        share = tuning.conflict_time_in_solves * self._start
        self._usual = max(share, tuning.min_conflict_seconds)
        self._most = max(share, tuning.max_conflict_seconds)

    @property
    def spent(self) -> float:
        return self._monitor.clock.elapsed - self._start

    @property
    def _left(self) -> float:
        return min(self._most - self.spent, self._monitor.clock.left)

    def for_a_trial(self, share: float) -> Monitor:
        """With this share of the time left, so that a hard trial does not take all."""
        return TrialMonitor(Clock(share * self._left), self._monitor)

    def allows_more(self, seconds: float, share_done: float) -> bool:
        """After that share of the work has taken so many seconds.

        Beyond the usual time, the search goes on only if it is on course to finish.
        """
        if self._left <= 0 or self._monitor.is_spent:
            return False
        is_on_course = seconds * (1 - share_done) < SPEED_UP * share_done * self._left
        return self.spent < self._usual or is_on_course


class Conflict(NamedTuple):
    members: Indices
    is_irreducible: bool


class DeletionFilter:
    """``owners`` has the member of each part. The solve has ``found`` it infeasible."""

    def __init__(
        self,
        problem: Problem,
        owners: Indices,
        trials: Trials,
        budget: TimeBudget,
        found: Answer,
    ) -> None:
        self._owners, self._trials, self._budget = owners, trials, budget
        count = owners.max(initial=NOBODY) + 1
        self._is_kept, self._is_needed = np.ones(count, bool), np.zeros(count, bool)
        self._weights, self._is_sure = np.ones(count), True
        members, parts = np.arange(count), ByPart.of(problem, owners)
        self._is_bound = np.isin(members, parts.columns)
        # Without its bounds, an integer can make a trial endless.
        self._turns = np.where(self._is_bound, FIRST, SECOND)
        self._turns[np.isin(members, parts.columns[problem.program.integer])] = LAST
        in_reach = [limit.name not in found.least_risks for limit in problem.limits]
        self._is_limit_in_reach = np.isin(members, parts.limits[in_reach])

    def run(self) -> Conflict:
        """At worst all members, which the solve has shown to clash."""
        # A solver may refuse a big M that the solve had shrunk.
        with suppress(KeyboardInterrupt, Stop):
            if self._has_first_clash():
                self._filter()
        is_done = self._is_sure and not len(self._untested)
        return Conflict(np.flatnonzero(self._is_kept), is_done)

    def _has_first_clash(self) -> bool:
        """Try without the bounds, then without the limits in reach, then with all."""
        trials, everything = self._trials, self._is_kept
        guesses = [(trials.of_linear_parts, ~self._is_bound, 0.5)]
        if self._is_limit_in_reach.any():
            guesses.append((trials.of, ~self._is_limit_in_reach, 0.5))
        for trial, is_kept, share in [*guesses, (trials.of, everything, 1.0)]:
            outcome = trial(self._parts_of(is_kept), self._budget.for_a_trial(share))
            if outcome.verdict is Verdict.clash:
                self._is_kept = is_kept
                self._learn(outcome)
                return True
        return False

    def _filter(self) -> None:
        count, started = len(self._untested), self._budget.spent
        step = int(sum(self._turns[self._untested] == FIRST)) or count // 2
        while len(untested := self._untested):
            seconds = self._budget.spent - started
            if not self._budget.allows_more(seconds, 1 - len(untested) / count):
                return
            left_out, is_kept = untested[: max(step, 1)], self._is_kept.copy()
            is_kept[left_out] = False
            outcome = self._trials.of(
                self._parts_of(is_kept), self._budget.for_a_trial(0.5)
            )
            if outcome.verdict is Verdict.clash:
                self._is_kept, step = is_kept, 2 * len(left_out)
                self._learn(outcome)
            elif not (step := len(left_out) // 2):
                self._is_needed[left_out] = True
                self._is_sure &= outcome.verdict is Verdict.hold

    def _learn(self, outcome: Outcome) -> None:
        if outcome.weights is None:
            return
        owners, count = self._owners, len(self._is_kept)
        is_owned, has_weight = owners != NOBODY, outcome.weights > 0
        self._weights = sum_by(owners[is_owned], outcome.weights[is_owned], count)
        self._is_kept &= self._weights > 0
        # Other parts, of theirs or of nobody's, might make one of them needless.
        their_parts = self._parts_of(self._is_kept) & is_owned
        if outcome.is_irreducible and np.array_equal(has_weight, their_parts):
            self._is_needed, self._is_sure = self._is_kept, True

    @property
    def _untested(self) -> Indices:
        """By their turns, and within one by their weights."""
        order = np.lexsort([self._weights, self._turns])
        return order[(self._is_kept & ~self._is_needed)[order]]

    def _parts_of(self, members: Mask) -> Mask:
        return np.append(members, True)[self._owners]
