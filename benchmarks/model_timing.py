"""Times the solve of a Pyomo model from `books`. Building it is off the clock."""

import gc
import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple

import pyomo.environ as pyo

import pyomo_cvarcut
from benchmarks import books

ROOT = Path(__file__).parents[1]
COMMITS = {"0.2.0": "9b01f75", "0.3.0": "a5d8e5f"}
REPEATS = 3
REPEAT_SECONDS = 1.5  # no further repeat starts once this much has been spent

#: Takes a model and a time cap. Gives the objective, or None if it has no optimum.
Solve = Callable[[Any, float], float | None]


class Timing(NamedTuple):
    seconds: float
    objective: float | None

    def agrees_with(self, other: "Timing") -> bool:
        """Also if neither has an optimum."""
        if self.objective is None or other.objective is None:
            return self.objective is other.objective
        return (
            abs(self.objective - other.objective) <= 2e-5 * abs(other.objective) + 1e-9
        )


def ours(model: Any, cap: float) -> float | None:
    try:
        return pyomo_cvarcut.solve(model, time_limit=cap).objective
    except (pyomo_cvarcut.SolveError, pyomo_cvarcut.InputError):
        return None


def reformulation(model: Any, cap: float) -> float | None:
    """`cvarcut.reformulate`, and then plain HiGHS."""
    results = _on_plain_highs(model, cap)
    if not pyo.check_optimal_termination(results):
        return None
    model.solutions.load_from(results)
    return float(model.goal())


def best_of_reformulation(model: Any, cap: float) -> float | None:
    """The best objective that plain HiGHS has within the time. All books maximise."""
    best = _on_plain_highs(model, cap).problem.lower_bound
    return best if best is not None and abs(best) < float("inf") else None


def _on_plain_highs(model: Any, cap: float) -> Any:
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(model)
    solver = pyo.SolverFactory("appsi_highs")
    return solver.solve(model, timelimit=cap, load_solutions=False)


def timed(
    solve: Solve, build: Callable[[], Any], cap: float, repeats: int = REPEATS
) -> Timing:
    """The median of a few solves, each of a fresh model."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < REPEAT_SECONDS:
        model = build()
        gc.collect()
        start = perf_counter()
        objective = solve(model, cap)
        times.append(perf_counter() - start)
    return Timing(median(times), objective)


@contextmanager
def released(version: str) -> Iterator[Callable[..., Any] | None]:
    """Calls functions in a process that has that release's code, if git has it."""
    command = ["git", "archive", COMMITS[version], "pyomo_cvarcut"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        paths = [folder, str(ROOT), *map(os.path.abspath, sys.path)]
        with subprocess.Popen(
            [sys.executable, "-c", f"import {__name__} as m; m.serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=folder,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
        ) as process:

            def call(function: Callable[..., Any], *arguments: Any) -> Any:
                pickle.dump((function, arguments), process.stdin)
                process.stdin.flush()
                return pickle.load(process.stdout)

            yield call


def in_turns(
    first: Callable[[], Timing],
    second: Callable[[], Timing],
    turns: int,
    seconds: float,
) -> tuple[Timing, Timing]:
    """The pair with the median ratio, of three turns or of more within the seconds.

    A shared machine's speed drifts, but little from one run to the next.
    """
    pairs: list[tuple[Timing, Timing]] = []
    start = perf_counter()
    while len(pairs) < 3 or (len(pairs) < turns and perf_counter() - start < seconds):
        pairs.append((first(), second()))
    pairs.sort(key=lambda pair: pair[0].seconds / pair[1].seconds)
    return pairs[len(pairs) // 2]


def move_to_first_core() -> None:
    """A virtual machine's cores can differ in speed. The thread is not held there."""
    if hasattr(os, "sched_setaffinity"):
        cores = os.sched_getaffinity(0)
        os.sched_setaffinity(0, {min(cores)})
        os.sched_setaffinity(0, cores)


def warm_up() -> None:
    """So that no first solve pays for imports."""
    for solve in (ours, reformulation):
        solve(books.plain(200, 40, 0), 10)


def serve() -> None:
    """The other side of `released`."""
    warm_up()
    with suppress(EOFError):
        while True:
            function, arguments = pickle.load(sys.stdin.buffer)
            pickle.dump(function(*arguments), sys.stdout.buffer)
            sys.stdout.buffer.flush()
