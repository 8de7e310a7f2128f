"""How do time and memory grow with the size of the model?"""

from functools import partial

from benchmarks import report, targets
from benchmarks.bench import Bench
from benchmarks.comparison import Comparison, Rival, compare, timer
from benchmarks.contenders import ONE_PASS, OURS, Contender
from benchmarks.measure import Measurement
from benchmarks.models.families import (
    catastrophe,
    catastrophe_sparse,
    least_cvar,
    long_only,
    long_short,
    paper,
    paper_factors,
    paper_lazy,
)
from benchmarks.models.mixed import mixed
from benchmarks.problem import SeededCase
from benchmarks.releases import released
from benchmarks.targets import Outcome, Target
from benchmarks.timing import attempt, peak_bytes

SCENARIOS, CAP = 1_000_000, 150
LAZY_CAP = 400  # every pass generates 80 GB
DENSE = long_only, long_short, least_cvar, catastrophe
CONTRACTS = (2_000, 5_000, 10_000)
#: Each with its size, and its traits in `mixed`.
EQUITY = [
    ("free positions, skewed", (100_000, 18),
     {"bounds": "free", "columns": "skewed", "tail": 0.1}),
    ("dense covariance", (10_000, 500), {"quadratic": "covariance", "room": 0.05}),
    ("cap on tracking", (20_000, 2000), {"quadratic": "tracking", "room": -1.0}),
    ("tight long-short", (20_000, 2000), {"room": 0.05}),
    ("50 desks", (20_000, 1000), {"limits": 51, "others": "desks"}),
    ("ten matrices", (16_000, 1000),
     {"limits": 10, "others": "matrices", "tail": 0.01}),
]  # fmt: skip
EQUITY_CAP, CUT_SHORT = 60, 4


def growth(bench: Bench) -> None:
    """The time of a larger model over that of a smaller, and the paper's largest."""
    at = bench.problem
    largest = at(paper, SCENARIOS, 1_000)
    rows = [
        _within(largest, largest, 5, ONE_PASS),
        (f"{largest}, passes", partial(_passes, largest)),
        (f"{largest}, memory", partial(_memory, largest)),
        _within(at(long_short, 100_000, 500), at(long_short, 100_000, 200), 8),
        *(
            _within(at(family, 100_000, 200), at(family, 10_000, 200), 12)
            for family in (paper, long_only, long_short, catastrophe)
        ),
        _within(largest, at(paper, 100_000, 1_000), 12),
    ]
    targets.tabulate(bench, "Growth", rows)


def million(bench: Bench) -> None:
    """A million scenarios: of each family, and too wide to be stored dense."""
    table = report.MarkdownTable(
        "Large scenario sets",
        f"Seed {bench.seeds[0]}. The peak is the whole process's, data included.",
        *("Case", "Time", "Iterations", "Passes", "Data", "Peak memory", "Violation"),
        *("Target", "Verdict"),
    )

    def row(problem: SeededCase, run: Measurement, target: str, reached: bool) -> None:
        table.row(
            problem,
            report.duration(run),
            report.count(run, "iterations"),
            report.count(run, "passes"),
            report.memory(run.data_bytes),
            report.memory(run.peak_bytes),
            report.violation(run),
            target,
            targets.verdict(run, reached),
        )

    dense = [bench.problem(f, SCENARIOS, n) for f in DENSE for n in (200, 1_000)]
    for problem in filter(bench.wants, dense):
        row(problem, bench.measure(OURS, problem, CAP), f"under {CAP} s", True)

    if bench.wants(problem := bench.problem(paper_factors, SCENARIOS, 10_000)):
        run = bench.measure(OURS, problem, CAP)
        baseline = bench.problem(paper, SCENARIOS, 1_000)
        stored = bench.measure(OURS, baseline, CAP)
        target = f"under 3 GB; no slower than {baseline} ({report.duration(stored)})"
        row(
            problem, run, target, run.peak_bytes < 3e9 and run.seconds <= stored.seconds
        )

    if bench.wants(problem := bench.problem(paper_lazy, SCENARIOS, 10_000)):
        run = bench.measure(OURS, problem, LAZY_CAP)
        reached = run.peak_bytes < 8e9 and run.counts.get("passes", 0) <= 4
        row(problem, run, "under 8 GB; at most 4 passes", reached)

    sparse = [bench.problem(catastrophe_sparse, SCENARIOS, n) for n in CONTRACTS]
    for problem in filter(bench.wants, sparse):
        run = bench.measure(OURS, problem, CAP)
        multiple = run.extra_bytes / max(run.data_bytes, 1)
        # A dense copy would take some 80 times the data.
        target = f"extra memory under 5x the data ({multiple:.1f}x)"
        row(problem, run, target, multiple < 5)
        if not run.finished:
            break


def equity(bench: Bench) -> None:
    """Large models with many rules: beside 0.2.0, in memory, and cut short."""
    rows = [(name, size, partial(mixed, **traits)) for name, size, traits in EQUITY]
    with released("0.2.0") as call:
        comparisons = []
        for name, size, build in rows if call else ():
            old = Rival("release 0.2.0", timer(build, call=call), patience=4)
            comparisons.append(Comparison(name, size, timer(build), [old]))
        compare(bench, "Large models", comparisons, EQUITY_CAP)
    table = report.MarkdownTable(
        "Memory and early answers",
        "The peak of Python's and NumPy's allocations in the first seed's solve, and "
        f"the widest gap over seeds {bench.seeds} at a time limit of {CUT_SHORT} s.",
        *("Case", "Memory", "Gap"),
    )
    solve = partial(attempt, time_limit=bench.capped(EQUITY_CAP))
    for name, size, build in rows:
        for label, sizes in bench.cases(name, *size):
            peak = peak_bytes(partial(solve, build(*sizes[0])))
            gaps = [attempt(build(*each), time_limit=CUT_SHORT).gap for each in sizes]
            gap = "none known" if None in gaps else f"{max(gaps):.0%}"
            table.row(label, report.memory(peak), gap)


def _within(
    problem: SeededCase, base: SeededCase, factor: float, yardstick: Contender = OURS
) -> Target:
    def evaluate(bench: Bench) -> Outcome:
        ours = bench.measure(OURS, problem, targets.CAP)
        other = bench.measure(yardstick, base, targets.CAP)
        verdict = targets.verdict(ours, ours.seconds <= factor * other.seconds)
        return (
            ours,
            f"{yardstick.name}, {base.size}: {report.duration(other)}",
            f"{report.ratio(ours, other)} the time",
            f"at most {factor}x",
            verdict if other.finished else "undecided",
        )

    scaling = "" if base == problem else ", scaling"
    return f"{problem}{scaling}", evaluate


def _passes(problem: SeededCase, bench: Bench) -> Outcome:
    ours = bench.measure(OURS, problem, targets.CAP)
    result = f"{report.count(ours, 'passes')} passes"
    reached = ours.counts.get("passes", 0) <= 3
    return targets.alone(ours, result, "at most 3, and one to validate", reached)


def _memory(problem: SeededCase, bench: Bench) -> Outcome:
    ours = bench.measure(OURS, problem, targets.CAP)
    share = ours.extra_bytes / max(ours.data_bytes, 1)
    result = f"{report.memory(ours.extra_bytes)} extra, {share:.1%}"
    return targets.alone(ours, result, "under 15% of the matrix", share < 0.15)


PARTS = {"growth": growth, "million": million, "equity": equity}
