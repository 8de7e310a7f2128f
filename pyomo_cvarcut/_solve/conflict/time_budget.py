"""How long the search for a conflict may take, and each of its trials."""

from pyomo_cvarcut._algorithms.monitor import Monitor
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._problem.status import Clock
from pyomo_cvarcut._solve.conflict.trials import TrialMonitor

#: The first trials decide the fewest members, so the rest go this much faster.
CONFLICT_SPEED_UP = 2.0


class TimeBudget:
    """It starts when it is made. The monitor's clock has the time of the solve."""

    def __init__(self, monitor: Monitor, tuning: Tuning) -> None:
        self._monitor, self._start = monitor, monitor.clock.elapsed
        share = tuning.conflict_time_in_solves * self._start
        self._usual = max(share, tuning.min_conflict_seconds)
        self._most = max(share, tuning.max_conflict_seconds)
        self._speed_up = CONFLICT_SPEED_UP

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
        is_on_course = seconds * (1 - share_done) < (
            self._speed_up * share_done * self._left
        )
        return self.spent < self._usual or is_on_course
