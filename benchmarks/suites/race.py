"""Looks for cliffs: mid-sized models of every shape, each against the reformulation."""

from collections import defaultdict
from statistics import median

from benchmarks import report
from benchmarks.bench import Bench
from benchmarks.draws import draw
from benchmarks.model_timing import Timing, ours, reformulation, timed, warm_up

MODELS = 100
CAP = 20
#: A cliff takes over this multiple of the reformulation's time, plus so many seconds.
FACTOR, SECONDS = 1.5, 0.05


def run(bench: Bench) -> None:
    warm_up()
    first, cap = MODELS * bench.seeds[0], bench.cap or CAP
    by_shape: dict[str, list[tuple[int, Timing, Timing]]] = defaultdict(list)
    for number in range(first, first + (10 if bench.quick else MODELS)):
        shape, build = draw(number, shrink=4 if bench.quick else 1)
        if bench.wants(f"{shape} {number}"):
            timings = (
                timed(solve, build, cap, repeats=1) for solve in (ours, reformulation)
            )
            by_shape[shape].append((number, *timings))
    table = report.Table(
        "Race against the reformulation",
        "Our time over that of `cvarcut.reformulate` and `appsi_highs`. A cliff takes "
        f"over {FACTOR}x that plus {report.seconds(SECONDS)}. "
        "Models are listed by number.",
        *("Shape", "Models", "Median", "Worst", "Cliffs", "Other objective"),
    )
    for shape, runs in by_shape.items():
        ratios = [own.seconds / other.seconds for _, own, other in runs]
        cliffs = [
            n
            for n, own, other in runs
            if own.seconds > FACTOR * other.seconds + SECONDS
        ]
        wrong = [
            n
            for n, own, other in runs
            if other.seconds < cap and not own.agrees_with(other)
        ]
        table.row(
            shape,
            len(runs),
            f"{median(ratios):.2f}",
            f"{max(ratios):.2f}",
            cliffs or "none",
            wrong or "none",
        )
