"""Counts rounds, keeps the history, prints it, and calls the user's callback."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TextIO

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._scenarios.meter import Meter
from pyomo_cvarcut._solving.separator import Check
from pyomo_cvarcut._solving.status import Clock, Status, Stop
from pyomo_cvarcut._solving.translation import Translation, assign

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
        """End the solve after this round, as returning True from the callback does."""
        self._is_stopped = True


class ModelChanged(Exception):
    """The callback changed the model, so the solve has to read it again."""


class Monitor:
    """Watches the clock and nothing else."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock

    def allow_round(self) -> None:
        """Stop the solve if it may not have another round."""
        self.clock.remaining()

    def report(
        self, phase: str, z: Vector, objective: float, checks: list[Check], cuts: int
    ) -> None:
        """Take note of a round."""


class Reporter(Monitor):
    """Watches the solve that the user asked for."""

    translation: Translation

    def __init__(
        self,
        clock: Clock,
        max_iterations: int | None,
        callback: Callable[[Progress], Any] | None,
        tee: bool,
        log: TextIO | None = None,
    ) -> None:
        super().__init__(clock)
        self._max_iterations, self._callback = max_iterations, callback
        self.meter = Meter(verbose=tee)
        self._log = log
        self.rounds: list[Progress] = []

    @property
    def passes(self) -> int:
        return int(-(-self.meter.passes // 1))

    def history(self) -> pd.DataFrame:
        return pd.DataFrame({c: [getattr(r, c) for r in self.rounds] for c in COLUMNS})

    def write(self, text: str) -> None:
        """Show a line, if anybody is looking."""
        if self.meter.verbose:
            print(text, flush=True)
        if self._log is not None:
            print(text, file=self._log, flush=True)

    def allow_round(self) -> None:
        if self.rounds and self.rounds[-1]._is_stopped:
            raise Stop(Status.interrupted, "The callback stopped the solve.")
        if (
            self._max_iterations is not None
            and len(self.rounds) >= self._max_iterations
        ):
            message = f"The limit of {self._max_iterations} rounds was reached."
            raise Stop(Status.iteration_limit, message)
        super().allow_round()

    def report(
        self, phase: str, z: Vector, objective: float, checks: list[Check], cuts: int
    ) -> None:
        worst = max(checks, key=lambda c: (c.risk - c.cap) / c.scale, default=None)
        progress = Progress(
            iteration=len(self.rounds) + 1,
            phase=phase,
            objective=self.translation.objective(objective),
            risk=worst.risk if worst else float("nan"),
            limit=worst.cap if worst else float("nan"),
            violation=worst.violation if worst else 0.0,
            cuts=cuts,
            passes=self.passes,
            seconds=self.clock.elapsed,
        )
        self.rounds.append(progress)
        if self.meter.verbose or self._log is not None:
            self.write(_as_text(progress))
        if self._callback is not None:
            assign(self.translation.values(z))
            answer = self._callback(progress)
            if answer is True or answer is np.True_:
                progress.stop()
            if not self.translation.is_current():
                raise ModelChanged


def _as_text(progress: Progress) -> str:
    line = " ".join(
        f"{getattr(progress, n):>{width}{kind}}" for n, (width, kind) in COLUMNS.items()
    )
    header = " ".join(f"{name:>{width}}" for name, (width, _) in COLUMNS.items())
    return f"{header}\n{line}" if progress.iteration == 1 else line
