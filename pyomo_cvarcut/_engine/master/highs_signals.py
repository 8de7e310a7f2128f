"""Ways into a long run of HiGHS: for Ctrl-C, and for news of an integer search."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import highspy
import numpy as np

from pyomo_cvarcut._engine.master.backend import Watch


@contextmanager
def listening(highs: highspy.Highs, watch: Watch | None) -> Iterator[None]:
    """Python sees a signal only when HiGHS calls back. Errors wait for the end."""
    errors: list[BaseException] = []
    should_end = False

    def poll(event: Any) -> None:
        event.interrupt(should_end or bool(errors))

    def tell(event: Any, values: Any = None) -> None:
        nonlocal should_end
        if watch is not None and not (should_end or errors):
            try:
                should_end = watch(event.data_out.mip_dual_bound, values)
            except Exception as error:
                errors.append(error)

    def tell_point(event: Any) -> None:
        tell(event, np.array(event.data_out.mip_solution))

    hooks = [
        (highs.cbSimplexInterrupt, poll),
        (highs.cbIpmInterrupt, poll),
        (highs.cbMipImprovingSolution, tell_point),
        (highs.cbMipInterrupt, tell),
        (highs.cbMipInterrupt, poll),
    ]
    with _noting_ctrl_c(errors) if _may_take_signals() else nullcontext():
        try:
            for hook, listener in hooks:
                hook.subscribe(listener)
            yield
        finally:
            for hook, listener in hooks:
                hook.unsubscribe(listener)
    if errors:
        raise errors[0]


def _may_take_signals() -> bool:
    return (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )


@contextmanager
def _noting_ctrl_c(errors: list[BaseException]) -> Iterator[None]:
    signal.signal(signal.SIGINT, lambda *_: errors.append(KeyboardInterrupt()))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
