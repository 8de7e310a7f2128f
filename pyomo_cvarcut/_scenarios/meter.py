"""Counts the reads of whole matrices and shows the progress of long ones."""

import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

SECONDS_BETWEEN_REPORTS = 2.0
T = TypeVar("T")


@dataclass
class Meter:
    """What was read since :func:`metering` began."""

    verbose: bool = False
    passes: float = 0.0
    _last_report: float = field(default_factory=time.monotonic)
    _made: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """``make()``, or what it gave for this key earlier in the same solve."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def begin(self, share: float = 1.0) -> None:
        """Note a read of this share of a matrix."""
        self.passes += share
        self._last_report = time.monotonic()

    def report(self, done: int, total: int) -> None:
        """Say how far the read has come, if it is a slow one."""
        now = time.monotonic()
        if self.verbose and now - self._last_report >= SECONDS_BETWEEN_REPORTS:
            self._last_report = now
            print(f"      reading scenarios: {done / total:4.0%}", flush=True)


_active: ContextVar[Meter | None] = ContextVar("meter", default=None)


def current_meter() -> Meter:
    """The meter of the running solve, or one that nobody looks at."""
    return _active.get() or Meter()


@contextmanager
def metering(meter: Meter) -> Iterator[None]:
    """Record all reads within the context on ``meter``.

    Within another such context, as for a frontier's points, they see the same rows.
    """
    meter._made = (_active.get() or meter)._made
    token = _active.set(meter)
    try:
        yield
    finally:
        _active.reset(token)
