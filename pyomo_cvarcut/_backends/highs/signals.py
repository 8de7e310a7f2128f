"""Ways into a long run of HiGHS: for signals, and for news of an integer search."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import highspy
import numpy as np

from pyomo_cvarcut._backends.base import Listener, SolverNews
from pyomo_cvarcut._signals import keeping_handler_errors


@contextmanager
def listening(
    highs: highspy.Highs, listener: Listener | None, node_cost: float
) -> Iterator[None]:
    """Python sees a signal only when HiGHS calls back. Errors wait for the end."""

    def poll(event: Any) -> None:
        event.interrupt(bool(errors))

    def tell(event: Any, values: Any = None) -> None:
        if listener is not None and not errors:
            try:
                data = event.data_out
                work = node_cost * max(0, data.mip_node_count)
                listener(SolverNews(data.mip_dual_bound, work, values))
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
            for hook, function in hooks:
                hook.subscribe(function)
            yield
        finally:
            for hook, function in hooks:
                hook.unsubscribe(function)
