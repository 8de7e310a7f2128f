"""Shows that a solve is alive during steps that print nothing themselves."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

#: The longest that a watched solve stays silent, roughly.
QUIET_SECONDS = 2.0


@contextmanager
def heartbeat(beat: Callable[[], None]) -> Iterator[None]:
    """Call ``beat`` now and then, from a thread. Solvers let other threads run."""
    is_over = threading.Event()

    def keep_beating() -> None:
        while not is_over.wait(QUIET_SECONDS / 4):
            beat()

    thread = threading.Thread(
        target=keep_beating, name="cvarcut heartbeat", daemon=True
    )
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()
