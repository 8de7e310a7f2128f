"""How the algorithms let somebody watch a solve, and stop it."""

import math
from collections.abc import Callable
from typing import NamedTuple

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.status import Clock, Status, Stop
from pyomo_cvarcut._risk.limit import LimitCheck

#: The rounds allowed to a solve that is one step of a larger task, however low the
#: user's limit is: a step of a value-at-risk search, or finding a frontier's end.
MIN_ROUNDS_OF_A_SUBPROBLEM = 1000


class PrimalDualBounds(NamedTuple):
    """Of an integer search. Either is infinite until there is one."""

    primal: float
    dual: float


class Round(NamedTuple):
    """One point of the master, and how the limits stand there."""

    #: For display only.
    phase: str
    point: Vector
    objective: float
    checks: list[LimitCheck]
    cut_count: int
    #: None if there are no integers.
    primal_dual: PrimalDualBounds | None
    #: No feasible point is better.
    bound: float = -math.inf
    #: Whether its point is feasible, and better than all before it.
    is_best: bool = False


class Monitor:
    """Watches the clock and counts the rounds. Its methods may raise ``Stop``."""

    #: If not, the point of a round that it is told of may be in any units.
    reads_points = False

    def __init__(self, clock: Clock, most_rounds: int | None) -> None:
        self.clock, self.most_rounds, self._rounds = clock, most_rounds, 0

    def aside(self, at_least: int = 0) -> "Monitor":
        """For a search whose rounds nobody is shown. It gets as many of its own."""
        most = self.most_rounds
        return Monitor(self.clock, None if most is None else max(most, at_least))

    @property
    def is_spent(self) -> bool:
        """Whether it would allow no further round."""
        is_over = self.most_rounds is not None and self._rounds >= self.most_rounds
        return is_over or self.clock.left <= 0

    def count_afresh(self) -> None:
        self._rounds = 0

    def allow_round(self) -> None:
        """Called before each solve of the master."""
        self._allow_round_after(self._rounds)
        self._rounds += 1

    def _allow_round_after(self, rounds: int) -> None:
        if self.most_rounds is not None and rounds >= self.most_rounds:
            message = f"The limit of {self.most_rounds} rounds was reached."
            raise Stop(Status.iteration_limit, message)
        self.clock.remaining()

    def report(self, latest: Round) -> None:
        """Called once the master's point has been checked."""

    def note_relaxed_optimum(self, z: Vector) -> None:
        """Called before a search among integers starts from there."""

    def note_proof(self, bounds: PrimalDualBounds, work: float) -> None:
        """Called now and then while an integer search closes its gap, with its cost."""


class Relay(Monitor):
    """Passes everything on to another monitor. A subclass converts some of it."""

    def __init__(self, shown: Monitor) -> None:
        super().__init__(shown.clock, shown.most_rounds)
        self._shown, self.reads_points = shown, shown.reads_points

    def allow_round(self) -> None:
        self._shown.allow_round()

    def count_afresh(self) -> None:
        self._shown.count_afresh()

    def converted(self, bounds: PrimalDualBounds) -> PrimalDualBounds:
        return bounds

    def report(self, latest: Round) -> None:
        bounds = latest.primal_dual and self.converted(latest.primal_dual)
        self._shown.report(latest._replace(primal_dual=bounds))

    def note_relaxed_optimum(self, z: Vector) -> None:
        self._shown.note_relaxed_optimum(z)

    def note_proof(self, bounds: PrimalDualBounds, work: float) -> None:
        self._shown.note_proof(self.converted(bounds), work)


class WithoutPoints(Relay):
    """For a relaxation, whose bounds hold but whose points do not."""

    def converted(self, bounds: PrimalDualBounds) -> PrimalDualBounds:
        return bounds._replace(primal=math.inf)

    def report(self, latest: Round) -> None:
        if latest.primal_dual is None:
            bounds = PrimalDualBounds(math.inf, latest.bound)
            latest = latest._replace(phase="relaxation", primal_dual=bounds)
        super().report(latest._replace(is_best=False))


class PassingOn(Monitor):
    """Shows no round, but passes on each better point."""

    def __init__(self, aside: Monitor, offer: Callable[[Vector], None]) -> None:
        super().__init__(aside.clock, aside.most_rounds)
        self._offer = offer

    def report(self, latest: Round) -> None:
        if latest.is_best:
            self._offer(latest.point)
