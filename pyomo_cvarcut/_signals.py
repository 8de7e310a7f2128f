"""Keeps what a signal handler raises from being lost in a solver.

HiGHS drops any exception from its callbacks, which is where Python runs the handlers.
Elsewhere, one that is raised within a solver's interface looks like a solver's failure.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

SIGNALS = tuple(signal.valid_signals())


@contextmanager
def keeping_handler_errors(*, defer: bool = False) -> Iterator[list[BaseException]]:
    """Gives the list of the handlers' exceptions. The context ends with the first.

    With ``defer`` they are not raised before that, so the solver has to watch the list.
    """
    errors: list[BaseException] = []

    def call(handler: Callable[..., Any], *arguments: Any) -> None:
        try:
            handler(*arguments)
        except BaseException as error:
            errors.append(error)
            if not defer:
                raise

    # Nothing takes Ctrl-C for a failure, so only a solver's callback could lose it.
    spared = None if defer else signal.default_int_handler
    handlers = {n: each for n, each in _handlers().items() if each is not spared}
    wrappers = {number: partial(call, each) for number, each in handlers.items()}
    try:
        for number, wrapper in wrappers.items():
            signal.signal(number, wrapper)
        yield errors
    except Exception:
        if not errors:
            raise
    finally:
        for number, wrapper in wrappers.items():
            if signal.getsignal(number) is wrapper:  # A handler may have set another.
                signal.signal(number, handlers[number])
    if errors:
        raise errors[0]


def _handlers() -> dict[int, Callable[..., Any]]:
    """Those written in Python, which only the main thread runs."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    found = zip(SIGNALS, map(signal.getsignal, SIGNALS), strict=True)
    return {number: handler for number, handler in found if callable(handler)}
