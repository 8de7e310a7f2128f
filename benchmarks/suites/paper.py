"""The two tables of Hofmann's paper, measured for this library."""

from benchmarks import report, verdicts
from benchmarks.bench import Bench
from benchmarks.contenders import (
    DUAL,
    OURS,
    OURS_PAPER,
    PAPER_LOOP,
    PYOMO,
    REFORMULATION,
)
from benchmarks.families import paper

CAP = 300
RIVALS = (PYOMO, REFORMULATION, DUAL)
PUBLISHED_ITERATIONS = {
    (1_000, 100): 4,
    (10_000, 200): 14,
    (100_000, 500): 58,
    (1_000_000, 1_000): 223,
}
INSTRUMENTS = (100, 200, 500, 1_000)
PUBLISHED_SPEED_UPS = {
    1_000: (13, 13, 11, 8),
    2_000: (22, 26, 19, 15),
    5_000: (43, 48, 43, 41),
    10_000: (96, 90, 115, 97),
}


def run(bench: Bench) -> None:
    _sizes(bench)
    _speed_ups(bench)


def _sizes(bench: Bench) -> None:
    table = report.Table(
        "Iterations and size of the linear programme",
        "As in the paper, bounds count as constraints. For cvarcut the constraints are "
        "the bounds and the cuts held at the end.",
        *("Size", "Method", "Iterations", "Variables", "Constraints", "Passes", "Time"),
    )
    for size, published in PUBLISHED_ITERATIONS.items():
        problem = bench.problem(paper, *size)
        if not bench.wants(problem):
            continue
        if not bench.quick:
            J, n = size
            for method, *counts in (
                ("reformulation", 1, n + J + 1, 2 * (J + n) + 1),
                ("published", published, n, 2 * n + published),
            ):
                table.row(problem.size, method, *(f"{c:,}" for c in counts), "-", "-")
        # The largest takes minutes, and the targets need that loop's time anyway.
        is_largest = size == max(PUBLISHED_ITERATIONS)
        for contender in PAPER_LOOP if is_largest else OURS_PAPER, OURS:
            run = bench.measure(contender, problem, CAP)
            n, cuts = problem.instruments, run.counts.get("cuts")
            table.row(
                problem.size,
                contender.name,
                report.count(run, "iterations"),
                f"{n:,}",
                "-" if cuts is None else f"{2 * n + cuts:,}",
                report.count(run, "passes"),
                report.duration(run),
            )


def _speed_ups(bench: Bench) -> None:
    table = report.Table(
        "Speed-up over the reformulation",
        "Most of the time in Pyomo goes to building the model. The verdict holds the "
        "published factor against the reformulation on highspy, which builds none.",
        *("Size", "cvarcut", *(rival.name for rival in RIVALS), "Published", "Verdict"),
    )
    for scenarios, factors in PUBLISHED_SPEED_UPS.items():
        for instruments, published in zip(INSTRUMENTS, factors, strict=True):
            if not bench.wants(problem := bench.problem(paper, scenarios, instruments)):
                continue
            ours = bench.measure(OURS, problem, CAP)
            runs = {rival: bench.measure(rival, problem, CAP) for rival in RIVALS}
            raw = runs[REFORMULATION]
            table.row(
                problem.size,
                report.duration(ours),
                *(
                    f"{report.duration(r)}, {report.ratio(r, ours)}"
                    for r in runs.values()
                ),
                f"{published}x",
                verdicts.against(ours, raw, raw.seconds > published * ours.seconds),
            )
