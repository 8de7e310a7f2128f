"""The rounds of a solve as the user sees them: in the history, a log and a callback."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import TextIO

import pandas as pd

from pyomo_cvarcut._engine.monitor import Round
from pyomo_cvarcut._engine.status import Clock
from pyomo_cvarcut._scenarios.meter import Meter, metering
from pyomo_cvarcut._solving.heartbeat import QUIET_SECONDS, heartbeat

#: The columns of the history, with the width and format of each in the progress table.
COLUMNS = {
    "iteration": (9, "d"),
    "phase": (11, "s"),
    "objective": (16, ".9g"),
    "risk": (14, ".7g"),
    "limit": (14, ".7g"),
    "violation": (10, ".1e"),
    "cuts": (5, "d"),
    "passes": (7, "d"),
    "seconds": (8, ".2f"),
}


@dataclass
class Progress:
    """One round, as the callback sees it. The model's variables hold its point.

    Attributes
    ----------
    iteration : int
        Counted from 1.
    phase : str
        ``cuts`` or ``finish``; with integers ``relaxation``, then ``branch``,
        ``integer`` or ``fixed``.
    objective : float
        At this round's point, which need not be feasible.
    risk, limit : float
        Of the block that is furthest over its limit. Until the last rounds the risk may
        come from the working set alone, and then be too low.
    violation : float
        That block's excess, relative to its limit. The solve ends at ``tolerance``.
    cuts, passes : int
        Cuts in the master, and reads of a whole matrix so far.
    seconds : float
        Since the solve began.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_cvarcut import CVaRConstraint, solve
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 10))
    >>> m.risk = CVaRConstraint(losses=[-m.x, 2 * m.x], confidence=0.5, limit=6)
    >>> m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
    >>> _ = solve(m, method="paper", callback=lambda p: print(p.iteration, p.risk))
    1 20.0
    2 6.0
    """

    iteration: int
    phase: str
    objective: float
    risk: float
    limit: float
    violation: float
    cuts: int
    passes: int
    seconds: float
    _is_stopped: bool = field(default=False, init=False, repr=False)

    def stop(self) -> None:
        """End the solve after this round, as returning True from the callback does.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> from pyomo_cvarcut import CVaRConstraint, Progress
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var(bounds=(0, 10))
        >>> m.risk = CVaRConstraint(losses=[-m.x, 2 * m.x], confidence=0.5, limit=6)
        >>> m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
        >>> solver = pyo.SolverFactory("cvarcut", method="paper")
        >>> print(solver.solve(m, callback=Progress.stop).cvarcut.status)
        interrupted
        """
        self._is_stopped = True


class Log:
    """The time, passes and rounds of one solve, however often it reads the model."""

    def __init__(
        self, time_limit: float | None, tee: bool, file: TextIO | None = None
    ) -> None:
        self.clock, self._tee, self._file = Clock(time_limit), tee, file
        self._is_shown, self._last_line = tee or file is not None, 0.0
        self._may_stop_reads = False
        is_watched = self._is_shown or self.clock.has_limit
        self.meter = Meter(self._note_read if is_watched else None)
        self.rounds: list[Progress] = []

    @property
    def passes(self) -> int:
        return int(-(-self.meter.passes // 1))

    def history(self) -> pd.DataFrame:
        return pd.DataFrame({c: [getattr(r, c) for r in self.rounds] for c in COLUMNS})

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Count the reads within the context, and show life during its long steps."""
        with (
            metering(self.meter),
            heartbeat(self._beat) if self._is_shown else nullcontext(),
        ):
            yield

    @contextmanager
    def timing_reads(self, is_on: bool = True) -> Iterator[None]:
        """Within the context, the time limit may end a read of a matrix midway."""
        before, self._may_stop_reads = self._may_stop_reads, is_on
        try:
            yield
        finally:
            self._may_stop_reads = before

    def write(self, text: str) -> None:
        """Show a line, if anybody is looking."""
        self._last_line = self.clock.elapsed
        if self._tee:
            print(text, flush=True)
        if self._file is not None:
            print(text, file=self._file, flush=True)

    def add(self, latest: Round, objective: float) -> Progress:
        """Note a round, whose objective is given in the user's units."""
        checks = latest.checks
        worst = max(checks, key=lambda c: (c.risk - c.cap) / c.scale, default=None)
        progress = Progress(
            iteration=len(self.rounds) + 1,
            phase=latest.phase,
            objective=objective,
            risk=worst.risk if worst else float("nan"),
            limit=worst.cap if worst else float("nan"),
            violation=worst.violation if worst else 0.0,
            cuts=latest.cut_count,
            passes=self.passes,
            seconds=self.clock.elapsed,
        )
        self.rounds.append(progress)
        if self._is_shown:
            self.write(_as_text(progress))
        return progress

    def _note_read(self, share: float) -> None:
        self.clock.activity = f"reading scenarios: {share:.0%}"
        if self._is_shown:
            self._beat()
        if self._may_stop_reads and share < 1:
            self.clock.remaining()

    def _beat(self) -> None:
        clock = self.clock
        if clock.elapsed - self._last_line >= QUIET_SECONDS:
            self.write(f"{'':>9} {clock.activity} ({clock.elapsed:.0f} s)")


def _as_text(progress: Progress) -> str:
    line = " ".join(
        f"{getattr(progress, n):>{width}{kind}}" for n, (width, kind) in COLUMNS.items()
    )
    header = " ".join(f"{name:>{width}}" for name, (width, _) in COLUMNS.items())
    return f"{header}\n{line}" if progress.iteration == 1 else line
