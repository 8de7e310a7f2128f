"""How a solve can end."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum

#: Seconds. Solvers refuse time limits that are much longer, such as infinity.
A_LIFETIME = 2e9
#: Seconds past the time limit in which a last point may be checked or made feasible.
GRACE = 0.5
INTERRUPTED = "The solve was interrupted."


class Status(str, Enum):
    """How a solve ended. Members equal their names.

    Attributes
    ----------
    optimal
        Every limit, constraint and bound holds, and no such point is better.
    locally_optimal
        They all hold, and the search found no better point, but there is no proof. Only
        with a :class:`VaRConstraint`. It raises no error.
    infeasible, unbounded
        There is no optimum.
    time_limit, iteration_limit
        A limit of the solve, or one of the solver's own, was reached.
    interrupted
        By Ctrl-C or by the callback.
    error
        The solver failed, or its answer did not pass the checks. Or no point was found
        under a limit on value-at-risk, with no proof that there is none.

    Examples
    --------
    >>> from pyomo_cvarcut import Status
    >>> Status.optimal == "optimal"
    True
    """

    optimal = "optimal"
    infeasible = "infeasible"
    unbounded = "unbounded"
    time_limit = "time_limit"
    iteration_limit = "iteration_limit"
    interrupted = "interrupted"
    error = "error"
    locally_optimal = "locally_optimal"

    def __str__(self) -> str:
        return self.value


#: The ends of a search that ran its course and has a point.
SOLVED = (Status.optimal, Status.locally_optimal)
#: Those of a search that was cut short.
EARLY_ENDS = (Status.time_limit, Status.iteration_limit, Status.interrupted)


class Stop(Exception):
    """Ends a solve from wherever it is."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status, self.message = status, message


class Undecided(Stop):
    """The solver could not tell, as happens where a limit is on the edge of reach."""


class SolverFailure(Stop):
    """The solver or its interface raised an exception, which is this one's cause."""

    def __init__(self, error: Exception) -> None:
        message = f"The solver failed: {type(error).__name__}: {error}".rstrip(".")
        super().__init__(Status.error, message + ".")


class Abandon(Stop):
    """Ends a solve whose problem is out of date, so that no point of it is wanted."""

    def __init__(self) -> None:
        super().__init__(Status.interrupted, INTERRUPTED)


def time_left(seconds: float | None, start: float) -> float | None:
    """Of a time limit that began at this reading of ``time.monotonic``."""
    return None if seconds is None else max(0.0, seconds - (time.monotonic() - start))


@contextmanager
def attempting() -> Iterator[None]:
    """Around a solve that nothing rests on. It ends if the solver cannot decide it."""
    try:
        yield
    except Stop as stop:
        if stop.status is not Status.error or isinstance(stop, SolverFailure):
            raise


class Clock:
    """The time since a solve began, and its limit."""

    def __init__(self, limit: float | None = None) -> None:
        self._limit, self._start = limit, time.monotonic()
        #: What the time is going to, for anybody who is watching.
        self.activity = "reading the model"

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def has_limit(self) -> bool:
        return self._limit is not None and self._limit <= A_LIFETIME

    @property
    def left(self) -> float:
        """In seconds. Infinite without a limit, and negative after it."""
        return math.inf if self._limit is None else self._limit - self.elapsed

    @contextmanager
    def extended(self, seconds: float) -> Iterator[None]:
        """Within the context, at least this much time is left."""
        before = self._limit
        self._limit = None if before is None else max(before, self.elapsed + seconds)
        try:
            yield
        finally:
            self._limit = before

    def remaining(self, activity: str | None = None) -> float | None:
        """The seconds left, if there is a limit. Stops the solve if none are."""
        self.activity = activity or self.activity
        if not self.has_limit:
            return None
        if (left := self.left) <= 0:
            raise self._run_out()
        return left

    def blame(self, stop: Stop) -> Stop:
        """A solver that stops at the time that we gave it was stopped by our limit."""
        is_late = self._limit is not None and self.elapsed > 0.95 * self._limit
        return self._run_out() if stop.status is Status.time_limit and is_late else stop

    def _run_out(self) -> Stop:
        return Stop(Status.time_limit, f"The time limit of {self._limit:g} s ran out.")
