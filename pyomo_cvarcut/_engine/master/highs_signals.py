"""Ctrl-C during a long run of HiGHS."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import highspy


@contextmanager
def interruptible(highs: highspy.Highs) -> Iterator[None]:
    """Let Ctrl-C end a run. Python sees a signal only when HiGHS calls back."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return
    pressed: list[bool] = []

    def poll(event: Any) -> None:
        event.interrupt(bool(pressed))

    hooks = highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt
    signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
    try:
        for hook in hooks:
            hook.subscribe(poll)
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        for hook in hooks:
            hook.unsubscribe(poll)
    if pressed:
        raise KeyboardInterrupt
