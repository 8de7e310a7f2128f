"""Decides from the progress of the cuts when the exact finish would be quicker."""

import math

#: Progress is judged over this many rounds.
WINDOW = 6
#: Early progress is erratic, so cuts get at least this share of the finish's cost.
TRIAL_SHARE = 0.03
#: Cuts slow down as they go, so they take this much longer than their rate suggests.
SLOWING = 2.0
#: A violation that jumps by this factor comes from new scenarios: progress starts anew.
SETBACK = 100.0
#: Within this factor of the tolerance, the rate is too uneven to go by.
NEARLY_DONE = 100.0
#: Cuts get at most this share of the reformulation's cost, unless that is under this.
SHARE_OF_WHOLE = 0.3
LEAST_TRIAL = 1e-2


class Pace:
    """Costs are those of ``cost_model``."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._least_violations: list[float] = []
        self._spent, self._rounds = 0.0, 0

    @property
    def least_violation(self) -> float:
        return self._least_violations[-1]

    @property
    def is_nearly_done(self) -> bool:
        return self.least_violation < NEARLY_DONE * self._tolerance

    @property
    def is_at_lap(self) -> bool:
        """Whether the rounds so far make whole windows."""
        return self._rounds > 0 and self._rounds % WINDOW == 0

    def is_too_slow(
        self,
        violation: float,
        cost: float,
        finish_cost: float,
        whole_cost: float = math.inf,
    ) -> bool:
        """Note a round. Would the remaining ones, at this rate, outlast the finish?

        ``whole_cost`` is that of the plain reformulation, which is never far exceeded.
        """
        least = self._least_violations
        if least and violation > SETBACK * least[-1]:
            least.clear()
        least.append(min([max(violation, self._tolerance), *least[-1:]]))
        self._spent += cost
        self._rounds += 1
        if self._rounds > WINDOW and self._spent > finish_cost:
            return True
        if self._spent > max(LEAST_TRIAL, SHARE_OF_WHOLE * whole_cost):
            return True
        is_early = len(least) <= WINDOW or self._spent < TRIAL_SHARE * finish_cost
        if is_early or self.is_nearly_done:
            return False
        window = max(WINDOW, len(least) // 2)
        gained_per_round = math.log(least[-window - 1] / least[-1]) / window
        to_gain = math.log(least[-1] / self._tolerance)
        return SLOWING * to_gain * cost > gained_per_round * finish_cost
