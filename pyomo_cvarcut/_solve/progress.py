"""The rounds of a solve as the user sees them: in the history, a log and a callback."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, TextIO

import numpy as np
import pandas as pd

from pyomo_cvarcut._algorithms.incumbent import relative_gap
from pyomo_cvarcut._algorithms.monitor import Round
from pyomo_cvarcut._data.storage.meter import Meter, metering
from pyomo_cvarcut._problem.status import Clock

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
#: With integers, the history also has these, and the table shows them for the risk.
INTEGER_COLUMNS = {"best": (16, ".9g"), "bound": (16, ".9g"), "gap": (9, ".3%")}
INTEGER_TABLE = (
    {name: COLUMNS[name] for name in ("iteration", "phase", "objective", "violation")}
    | INTEGER_COLUMNS
    | {"seconds": COLUMNS["seconds"]}
)
#: Seconds between the lines of an integer search, but for those of better points.
LINE_EVERY = 1.0
#: The longest that a watched solve stays silent, roughly.
QUIET_SECONDS = 2.0


@dataclass
class Progress:
    """One round, as the callback sees it. The model's variables hold its point.

    Attributes
    ----------
    iteration : int
        Counted from 1.
    phase : str
        ``cuts``, ``finish`` or ``newton``; with integers ``relaxation``, then ``dive``,
        ``improve``, ``branch``, ``integer`` or ``fixed``; with
        value-at-risk ``cvar`` or ``exchange`` too.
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
    best, bound : float or None
        With integers, the objective of the best feasible point so far, and what no
        point can beat. None without integers, and until they are known.
    gap : float or None
        Between those two, relative to the best.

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
    best: float | None = None
    bound: float | None = None
    _is_stopped: bool = field(default=False, init=False, repr=False)

    @property
    def gap(self) -> float | None:
        return relative_gap(self.best, self.bound)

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
        self.has_integers = False
        self._last_shown: Progress | None = None

    @property
    def passes(self) -> int:
        return int(-(-self.meter.passes // 1))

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

    def write(self, text: object) -> None:
        """Show a line, if anybody is looking."""
        self._last_line = self.clock.elapsed
        if self._tee:
            print(text, flush=True)
        if self._file is not None:
            print(text, file=self._file, flush=True)

    def add(
        self, latest: Round, objective: float, best: float | None, bound: float | None
    ) -> Progress:
        """Note a round. The other numbers are in the user's units."""
        self.has_integers |= latest.primal_dual is not None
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
            best=best,
            bound=bound,
        )
        self.rounds.append(progress)
        self._show(progress)
        return progress

    def show_bounds(self, best: float | None, bound: float | None) -> None:
        """Between rounds, as while the solver searches by itself."""
        if self._is_shown and self.rounds:
            news: dict[str, Any] = dict.fromkeys(["objective", "violation"])
            news |= {"best": best, "bound": bound, "seconds": self.clock.elapsed}
            self._show(replace(self.rounds[-1], phase="integer", **news))

    def _show(self, progress: Progress) -> None:
        last = self._last_shown
        if not self._is_shown:
            return
        is_news = last is None or progress.best != last.best or not self.has_integers
        if last and not is_news and progress.seconds - last.seconds < LINE_EVERY:
            return
        self._last_shown = progress
        table = INTEGER_TABLE if self.has_integers else COLUMNS
        self.write(_as_text(progress, table, with_header=last is None))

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


def history_of(rounds: list[Progress], has_integers: bool) -> pd.DataFrame:
    columns: dict[str, Any] = {
        name: [getattr(each, name) for each in rounds] for name in COLUMNS
    }
    for name in INTEGER_COLUMNS if has_integers else ():
        columns[name] = np.array([getattr(each, name) for each in rounds], float)
    return pd.DataFrame(columns)


def _as_text(
    progress: Progress, table: dict[str, tuple[int, str]], *, with_header: bool
) -> str:
    cells = []
    for name, (width, kind) in table.items():
        value = getattr(progress, name)
        cells.append(("-" if value is None else format(value, kind)).rjust(width))
    header = " ".join(name.rjust(width) for name, (width, _) in table.items())
    return f"{header}\n" * with_header + " ".join(cells)


@contextmanager
def heartbeat(beat: Callable[[], None]) -> Iterator[None]:
    """Call ``beat`` now and then, from a thread. Solvers let other threads run."""
    is_over = threading.Event()

    def keep_beating() -> None:
        while not is_over.wait(QUIET_SECONDS / 4):
            beat()

    thread = threading.Thread(
        target=keep_beating, name="cvarcut heartbeat", daemon=True
    )
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()
