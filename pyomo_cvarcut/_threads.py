"""What lets independent solves run side by side, in threads and in forked workers."""

import gc
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.RLock()


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """For Pyomo's solvers, which take over the process's output, log and temp files."""
    with _lock:
        yield


@contextmanager
def paused_gc() -> Iterator[None]:
    """Spare the collector many new objects. Pyomo's ``PauseGC`` fails in threads."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()  # A thread that held it does not exist in the child.


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
