"""How the engine lets somebody watch a solve, and stop it."""

from typing import NamedTuple

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.status import Clock
from pyomo_cvarcut._risk.limit import LimitCheck


class Round(NamedTuple):
    """One point of the master, and how the limits stand there."""

    #: For display only.
    phase: str
    point: Vector
    objective: float
    checks: list[LimitCheck]
    cut_count: int


class Monitor:
    """Watches the clock and nothing else. Either method may raise ``Stop``."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock

    def allow_round(self) -> None:
        """Called before each solve of the master."""
        self.clock.remaining()

    def report(self, latest: Round) -> None:
        """Called once the master's point has been checked."""
