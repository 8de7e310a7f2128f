"""Decides from the progress of the cuts when the exact finish would be quicker."""

import math

#: Progress is judged over this many rounds.
WINDOW = 6
#: Early progress is erratic, so cuts get at least this share of the finish's cost.
TRIAL_SHARE = 0.1


class Pace:
    """Costs are those of ``effort``."""

    def __init__(self, finish_cost: float, tolerance: float) -> None:
        self._finish_cost, self._tolerance = finish_cost, tolerance
        self._least_violations: list[float] = []
        self._spent = 0.0

    def is_too_slow(self, violation: float, cost: float) -> bool:
        """Note a round. Would the remaining ones, at this rate, outlast the finish?"""
        least = self._least_violations
        least.append(min([max(violation, self._tolerance), *least[-1:]]))
        self._spent += cost
        if len(least) <= WINDOW or self._spent < TRIAL_SHARE * self._finish_cost:
            return False
        if self._spent > self._finish_cost:
            return True
        window = max(WINDOW, len(least) // 2)
        gained_per_round = math.log(least[-window - 1] / least[-1]) / window
        to_gain = math.log(least[-1] / self._tolerance)
        return to_gain * cost > gained_per_round * self._finish_cost
