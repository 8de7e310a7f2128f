"""The two tables of Hofmann's paper, measured for this library."""

from benchmarks import report, verdicts
from benchmarks.bench import Bench
from benchmarks.contenders import OURS, OURS_PAPER, PYOMO
from benchmarks.families import paper
from benchmarks.problem import Problem

CAP = 300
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
        for contender in OURS_PAPER, OURS:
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
        "The reformulation is written in Pyomo and solved by appsi_highs. Each cell "
        "has our factor, the published one in brackets, and the two times.",
        "Scenarios",
        *(
            f"{bench.problem(paper, 1, n).instruments:,} instruments"
            for n in INSTRUMENTS
        ),
    )
    for scenarios, factors in PUBLISHED_SPEED_UPS.items():
        problems = [bench.problem(paper, scenarios, n) for n in INSTRUMENTS]
        if any(map(bench.wants, problems)):
            cells = [
                _cell(bench, problem, factor) if bench.wants(problem) else "-"
                for problem, factor in zip(problems, factors, strict=True)
            ]
            table.row(f"{problems[0].scenarios:,}", *cells)


def _cell(bench: Bench, problem: Problem, published: int) -> str:
    ours = bench.measure(OURS, problem, CAP)
    other = bench.measure(PYOMO, problem, CAP)
    verdict = verdicts.against(ours, other, other.seconds > published * ours.seconds)
    return (
        f"**{report.ratio(other, ours)}** ({published}x) {verdict}<br>"
        f"{report.duration(other)} / {report.duration(ours)}"
    )
