"""Keeps a solver that holds the interpreter's lock from blocking on its own output.

Pyomo reads what a library prints through a pipe, in a thread that needs that lock. Once
the pipe is full, the solver waits for ever, whatever its time limit. SCIP's warnings do
that at any level of verbosity.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from pyomo.common import tee


@contextmanager
def without_pipes(is_shown: bool) -> Iterator[None]:
    """What libraries print goes straight to the terminal, or nowhere."""
    before = tee.OVERRIDE_CAPTURE_OUTPUT
    tee.OVERRIDE_CAPTURE_OUTPUT = before & tee.CaptureOutputMode.DISABLE_FD_CAPTURE
    try:
        with ExitStack() as stack:
            for descriptor in () if is_shown else (1, 2):
                stack.enter_context(tee.redirect_fd(descriptor, synchronize=False))
            yield
    finally:
        tee.OVERRIDE_CAPTURE_OUTPUT = before
