"""The table in which a call's time stands as a multiple of a floor."""

from collections.abc import Callable, Iterable
from functools import partial
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np

from benchmarks import report
from benchmarks.bench import Bench
from benchmarks.comparison import Builder, Timer
from benchmarks.timing import REPEATS, timed

CAP = 60


class Floor(NamedTuple):
    name: str
    time: Timer


class Gap(NamedTuple):
    name: str
    size: tuple[int, int]
    time: Timer
    floor: Floor
    #: The largest multiple of the floor that it should take.
    target: float | None = None


def call(build: Builder, action: Callable[[Any], Any], repeats: int = REPEATS) -> Timer:
    """Times the action on what the builder gives."""

    def act(built: Any, time_limit: float) -> float:
        action(built)
        return 0.0

    return lambda size, cap: timed(act, partial(build, *size), cap, repeats)


def one_pass(matrix: Builder) -> Floor:
    """A product with the matrix, and finding the tail among the losses."""

    def read(returns: Any) -> None:
        losses = returns @ np.ones(returns.shape[1])
        np.argpartition(losses, len(losses) // 20)

    return Floor("one pass", call(matrix, read))


def tabulate(bench: Bench, title: str, note: str, gaps: Iterable[Gap]) -> None:
    table = report.MarkdownTable(
        title,
        f"Geometric means over seeds {bench.seeds}. {note}",
        *("Case", "Time", "Floor", "Its time", "Multiple", "Target", "Verdict"),
    )
    for name, size, time, floor, target in gaps:
        for label, sizes in bench.cases(name, *size):
            turns = [
                [t(e, bench.capped(CAP)) for t in (time, floor.time)] for e in sizes
            ]
            own, least = (
                geometric_mean(timing.seconds for timing in side)
                for side in zip(*turns, strict=True)
            )
            verdict = report.verdict(own <= target * least) if target else "-"
            if any(timing.objective is None for timing, _ in turns):
                verdict = "missed (no optimum)"
            table.row(
                label,
                report.seconds(own),
                floor.name,
                report.seconds(least),
                f"{report.figure(own / least)}x",
                f"{report.figure(target)}x" if target else "-",
                verdict,
            )
