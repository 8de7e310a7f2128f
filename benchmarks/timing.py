"""Times the solve of a model in this process. Building the model is off the clock."""

import gc
import os
import tracemalloc
from collections.abc import Callable
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple

import pyomo_cvarcut
from benchmarks.contenders.plain_highs import reformulation
from benchmarks.models import portfolios

REPEATS = 3
REPEAT_SECONDS = 1.5  # no further repeat starts once this much has been spent

#: Takes a model and a `time_limit`. Gives the objective, or None without an optimum.
Solve = Callable[..., float | None]


class Timing(NamedTuple):
    seconds: float
    objective: float | None

    def agrees_with(self, other: "Timing", gap: float = 2e-5) -> bool:
        """Also if neither has an optimum."""
        if self.objective is None or other.objective is None:
            return self.objective is other.objective
        difference = abs(self.objective - other.objective)
        return difference <= gap * abs(other.objective) + 1e-9


def attempt(model: Any, **options: Any) -> pyomo_cvarcut.Result:
    """The result, however the solve ends."""
    return pyomo_cvarcut.solve(
        model, raise_exception_on_nonoptimal_result=False, **options
    )


def ours(model: Any, time_limit: float, **options: Any) -> float | None:
    try:
        result = attempt(model, time_limit=time_limit, **options)
    except pyomo_cvarcut.InputError:  # An earlier release may not take the model.
        return None
    return result.objective if result.status.endswith("optimal") else None


def timed(
    solve: Solve, build: Callable[[], Any], cap: float, repeats: int = REPEATS
) -> Timing:
    """The median of a few solves, each of a fresh model."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < REPEAT_SECONDS:
        model = build()
        gc.collect()
        _move_to_first_core()
        start = perf_counter()
        objective = solve(model, time_limit=cap)
        times.append(perf_counter() - start)
    return Timing(median(times), objective)


def peak_bytes(action: Callable[[], Any]) -> int:
    """Of the allocations of Python and NumPy."""
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def warm_up() -> None:
    """So that no first solve pays for imports."""
    for solve in (ours, reformulation):
        solve(portfolios.plain(200, 40, 0), 10)


def _move_to_first_core() -> None:
    """A virtual machine's cores can differ in speed. The thread is not held there."""
    if hasattr(os, "sched_setaffinity"):
        cores = os.sched_getaffinity(0)
        os.sched_setaffinity(0, {min(cores)})
        os.sched_setaffinity(0, cores)
