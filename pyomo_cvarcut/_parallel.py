"""Spreads large array operations over the cores, in place of BLAS's own threads.

Those spin while they wait for each other, so one busy core slows them many times over.
Ours sleep, and whichever is free takes the next block.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Value = TypeVar("Value")


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  SciPy's BLAS has to be loaded to be found.

    return ThreadpoolController().select(user_api="blas")


class _Cores:
    """BLAS's threads are the whole process's, so the last user restores them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users, self._limits = 0, None
        self._pools: dict[int, ThreadPoolExecutor] = {}
        #: As many as BLAS had, so that the user's own limit on it holds for us too.
        self.count = 1

    def enter(self) -> None:
        with self._lock:
            if not self._users:
                self.count = max(
                    (lib.num_threads or 1 for lib in _blas().lib_controllers), default=1
                )
                self._limits = _blas().limit(limits=1) if self.count > 1 else None
            self._users += 1

    def leave(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and self._limits is not None:
                self._limits.restore_original_limits()

    def pool(self) -> ThreadPoolExecutor:
        with self._lock:
            if self.count not in self._pools:
                self._pools[self.count] = ThreadPoolExecutor(self.count - 1, "cvarcut")
            return self._pools[self.count]

    def after_fork(self) -> None:
        self._lock, self._pools = threading.Lock(), {}


_cores = _Cores()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_cores.after_fork)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    _cores.enter()
    try:
        yield
    finally:
        _cores.leave()


def in_parallel(
    work: Callable[[Item], Value], items: Sequence[Item]
) -> Iterator[Value]:
    """``map(work, items)``, in order. The work must release the interpreter's lock."""
    return map(work, items) if len(items) < 2 else _on_all_cores(work, items)


def _on_all_cores(
    work: Callable[[Item], Value], items: Sequence[Item]
) -> Iterator[Value]:
    with single_threaded_blas():
        yield from (map if _cores.count == 1 else _shared)(work, items)


def _shared(work: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[Value]:
    """The caller takes items too, so it never waits for a thread to wake."""
    handling = np.geterr()  # Each thread has its own.

    def work_in_thread(item: Item) -> Value:
        with np.errstate(**handling):
            return work(item)

    futures = [_cores.pool().submit(work_in_thread, item) for item in items]
    unclaimed = (i for i, future in enumerate(futures) if future.cancel())
    own: dict[int, Value] = {}
    try:
        for i, future in enumerate(futures):
            while not future.done() and (j := next(unclaimed, None)) is not None:
                own[j] = work(items[j])
            yield own.pop(i) if i in own else future.result()
    finally:
        for future in futures:
            future.cancel()
