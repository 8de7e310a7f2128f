"""Ways into a long run of HiGHS: for signals, and for news of an integer search."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import highspy
import numpy as np

from pyomo_cvarcut._backends.base import Watch
from pyomo_cvarcut._signals import keeping_handler_errors


@contextmanager
def listening(highs: highspy.Highs, watch: Watch | None) -> Iterator[None]:
    """Python sees a signal only when HiGHS calls back. Errors wait for the end."""
    should_end = False

    def poll(event: Any) -> None:
        event.interrupt(should_end or bool(errors))

    def tell(event: Any, values: Any = None) -> None:
        nonlocal should_end
        if watch is not None and not (should_end or errors):
            try:
                should_end = watch(event.data_out.mip_dual_bound, values)
            except BaseException as error:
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
    with keeping_handler_errors(defer=True) as errors:
        try:
            for hook, listener in hooks:
                hook.subscribe(listener)
            yield
        finally:
            for hook, listener in hooks:
                hook.unsubscribe(listener)
