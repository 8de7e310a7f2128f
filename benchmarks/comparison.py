"""The one table in which a model's solve stands beside a rival's."""

from collections.abc import Callable, Iterable
from functools import partial
from statistics import geometric_mean
from typing import Any, NamedTuple

from benchmarks import report
from benchmarks.bench import Bench
from benchmarks.timing import Solve, Timing, ours, timed

#: Takes two sizes and a seed.
Builder = Callable[[int, int, int], Any]
#: Takes the two sizes with the seed, and a time cap.
Timer = Callable[[tuple[int, int, int], float], Timing]


def timer(build: Builder, solve: Solve = ours, call: Any = None) -> Timer:
    """It runs here, or in an earlier release through the `call` of `released`."""
    run = partial(call, timed) if call else timed
    return lambda size, cap: run(solve, partial(build, *size), cap)


class Rival(NamedTuple):
    name: str
    time: Timer
    #: How many times as fast as the rival we should be.
    target: float | None = None
    #: Judges our answer by the rival's. None for a yardstick, with another problem.
    agrees: Callable[[Timing, Timing], bool] | None = Timing.agrees_with
    #: It is stopped at this multiple of our time, instead of at the cap.
    patience: float | None = None


class Comparison(NamedTuple):
    name: str
    size: tuple[int, int]
    time: Timer
    rivals: list[Rival]


def compare(
    bench: Bench,
    title: str,
    comparisons: Iterable[Comparison],
    cap: float,
    note: str = "Building the model is off the clock.",
) -> None:
    table = report.MarkdownTable(
        title,
        f"Geometric means over seeds {bench.seeds}. {note} A rival marked > was "
        "stopped without an optimum.",
        *("Case", "cvarcut", "Rival", "Its time", "Speed-up", "Target", "Verdict"),
    )
    cap = bench.capped(cap)
    for name, size, time, rivals in comparisons:
        for label, sizes in bench.cases(name, *size):
            # The sides take turns, since the machine's speed drifts.
            turns = [_turn(time, rivals, each, cap) for each in sizes]
            own, *others = zip(*turns, strict=True)
            for rival, theirs in zip(rivals, others, strict=True):
                table.row(label, *_cells(own, rival, theirs))


def _turn(
    time: Timer, rivals: list[Rival], size: tuple[int, int, int], cap: float
) -> list[Timing]:
    own = time(size, cap)
    caps = [r.patience * own.seconds if r.patience else cap for r in rivals]
    return [own, *(r.time(size, c) for r, c in zip(rivals, caps, strict=True))]


def _cells(
    own: tuple[Timing, ...], rival: Rival, theirs: tuple[Timing, ...]
) -> list[str]:
    mine, other = (geometric_mean(t.seconds for t in side) for side in (own, theirs))
    solved = [
        (a, b) for a, b in zip(own, theirs, strict=True) if b.objective is not None
    ]
    over = "> " * (len(solved) < len(theirs))
    if any(timing.objective is None for timing in own):
        verdict = "missed (no optimum)"
    elif rival.agrees and not all(rival.agrees(*pair) for pair in solved):
        verdict = "missed (objective)"
    else:
        verdict = report.verdict(other / mine >= rival.target) if rival.target else "-"
    return [
        report.seconds(mine),
        rival.name,
        over + report.seconds(other),
        f"{over}{report.figure(other / mine)}x",
        f"{report.figure(rival.target)}x" if rival.target else "-",
        verdict,
    ]
