"""Counts the reads of whole matrices and tells a watcher how far each has come."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

T = TypeVar("T")


@dataclass
class Meter:
    """What was read since :func:`metering` began."""

    #: Is told the share done of each read, and may stop it by raising.
    watcher: Callable[[float], None] | None = None
    passes: float = 0.0
    _made: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """``make()``, or what it gave for this key earlier in the same solve."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def begin(self, share: float = 1.0) -> None:
        """Note a read of this share of a matrix."""
        self.passes += share

    def report(self, done: int, total: int) -> None:
        """Say how far the read has come."""
        if self.watcher is not None:
            self.watcher(done / total)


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
