"""Large models of everyday equity work: beside 0.2.0, in memory, and cut short."""

import tracemalloc
from collections.abc import Callable, Iterable
from functools import partial
from statistics import geometric_mean
from typing import Any, NamedTuple

import pyomo_cvarcut
from benchmarks import report
from benchmarks.bench import Bench
from benchmarks.mixed_books import mixed
from benchmarks.model_timing import ours, released, timed, warm_up

VERSION, CAP = "0.2.0", 60
#: A time limit of this share of the solve, or of so many seconds, must give a point.
SHARE, SECONDS = 0.2, 4.0


class Row(NamedTuple):
    label: str
    #: Takes a seed.
    build: Callable[[int], Any]
    #: The release is stopped at this multiple of our time.
    patience: float = 4.0


def run(bench: Bench) -> None:
    def row(label: str, scenarios: int, assets: int, **traits: Any) -> Row:
        if bench.quick:
            scenarios, assets = scenarios // 20, max(assets // 20, 51)
        label = f"{label}, {scenarios:,} x {assets:,}"
        return Row(label, partial(mixed, scenarios, assets, **traits))

    free = {"bounds": "free", "columns": "skewed", "tail": 0.1}
    rows = [
        row("free positions, skewed", 100_000, 18, **free),
        row("dense covariance", 10_000, 500, quadratic="covariance", room=0.05),
        row("cap on tracking", 20_000, 2000, quadratic="tracking", room=-1.0),
        row("tight long-short", 20_000, 2000, room=0.05),
        row("50 desks", 20_000, 1000, limits=51, others="desks"),
        row("ten matrices", 16_000, 1000, limits=10, others="matrices", tail=0.01),
    ]
    measure(filter(lambda row: bench.wants(row.label), rows), bench)


def measure(rows: Iterable[Row], bench: Bench) -> None:
    table = report.Table(
        f"Large models beside {VERSION}",
        f"Geometric means over seeds {bench.seeds}. Building the model is off the "
        "clock. Memory is the peak of Python's and NumPy's allocations in the first "
        f"seed's solve. The gap is the widest after {SHARE:.0%} of the solve's time, "
        f"or {SECONDS:g} s if that is more.",
        *("Model", "Now", VERSION, "Faster by", "Memory", "Gap", "Same objective"),
    )
    warm_up()
    cap = bench.cap or CAP
    with released(VERSION) as call:
        for label, build, patience in rows if call else ():
            builds = [partial(build, seed) for seed in bench.seeds]
            own = [timed(ours, each, cap, 1) for each in builds]
            pairs = list(zip(builds, own, strict=True))
            old = [call(timed, ours, b, patience * t.seconds, 1) for b, t in pairs]
            now, then = (geometric_mean(t.seconds for t in side) for side in (own, old))
            over = "> " * any(timing.objective is None for timing in old)
            gaps = [_gap(b(), t.seconds) for b, t in pairs if t.seconds > SECONDS]
            finished = [(a, b) for a, b in zip(own, old, strict=True) if b.objective]
            table.row(
                label,
                report.seconds(now)
                if None not in (t.objective for t in own)
                else "failed",
                over + report.seconds(then),
                f"{over}{report.figure(then / now)}x",
                report.memory(_peak_memory(builds[0](), cap)),
                f"{max(gaps, default=0):.0%}",
                all(a.agrees_with(b) for a, b in finished) if finished else "-",
            )


def _gap(model: Any, full_seconds: float) -> float:
    """Infinite without both a feasible point and a bound."""
    result = pyomo_cvarcut.solve(
        model,
        time_limit=max(SECONDS, SHARE * full_seconds),
        raise_exception_on_nonoptimal_result=False,
    )
    return float("inf") if result.gap is None else result.gap


def _peak_memory(model: Any, cap: float) -> int:
    tracemalloc.start()
    try:
        ours(model, cap)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
