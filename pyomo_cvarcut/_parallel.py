"""Spreads large array operations over the cores, in place of BLAS's own threads.

Those spin while they wait for each other, so one busy core slows them many times over.
Ours sleep, and whichever is free takes the next block.
"""

import os
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import repeat
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Value = TypeVar("Value")


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  SciPy's BLAS has to be loaded to be found.

    return ThreadpoolController().select(user_api="blas")


def _set_blas_threads(counts: Iterable[int]) -> None:
    for library, count in zip(_blas().lib_controllers, counts, strict=False):
        library.set_num_threads(count)
    # threadpoolctl now ignores all other threads, until a context ends in this one.
    with _blas().limit(limits=None):
        pass


class _Cores:
    """Holds BLAS to one thread for as long as any thread asks for that."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        #: How often each thread has entered.
        self._users: Counter[int] = Counter()
        self._blas_threads: list[int] = []
        self._pools: dict[int, ThreadPoolExecutor] = {}

    @property
    def count(self) -> int:
        """As many as BLAS had, so that the user's own limit on it holds for us too."""
        return max(self._blas_threads, default=1)

    def enter(self, user: int) -> None:
        with self._lock:
            if not self._users:
                libraries = _blas().lib_controllers
                self._blas_threads = [each.num_threads or 1 for each in libraries]
            self._users[user] += 1
            if self._users[user] == 1 and self.count > 1:
                _set_blas_threads(repeat(1))

    def leave(self, user: int) -> None:
        """OpenBLAS has one setting for the process, and MKL one for each thread."""
        with self._lock:
            self._users -= Counter([user])
            if user in self._users or self.count == 1:
                return
            _set_blas_threads(self._blas_threads)
            if self._users:  # From another thread, this reaches only the first kind.
                other = threading.Thread(target=_set_blas_threads, args=[repeat(1)])
                other.start()
                other.join()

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
    _cores.enter(user := threading.get_ident())
    try:
        yield
    finally:
        _cores.leave(user)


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

    def submit(item: Item) -> Future[Value]:
        try:
            return _cores.pool().submit(work_in_thread, item)
        except RuntimeError:  # Once the main thread has ended, pools take no work.
            return Future()  # So the caller will claim it.

    futures = list(map(submit, items))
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
