"""How the engine lets somebody watch a solve, and stop it."""

from typing import NamedTuple

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.status import Clock
from pyomo_cvarcut._risk.limit import LimitCheck


class Standing(NamedTuple):
    """Of an integer search. Either is infinite until there is one."""

    best: float
    bound: float


class Round(NamedTuple):
    """One point of the master, and how the limits stand there."""

    #: For display only.
    phase: str
    point: Vector
    objective: float
    checks: list[LimitCheck]
    cut_count: int
    #: None if there are no integers.
    standing: Standing | None


class Monitor:
    """Watches the clock and nothing else. Its methods may raise ``Stop``."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock

    def allow_round(self) -> None:
        """Called before each solve of the master."""
        self.clock.remaining()

    def report(self, latest: Round) -> None:
        """Called once the master's point has been checked."""

    def note_standing(self, standing: Standing) -> None:
        """Called often while the solver searches among integers, if it can tell."""
