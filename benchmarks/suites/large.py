"""A million scenarios: of each family, and too wide to be stored dense."""

from benchmarks import families, report, verdicts
from benchmarks.bench import Bench
from benchmarks.contenders import OURS
from benchmarks.families import catastrophe_sparse, paper, paper_factors, paper_lazy
from benchmarks.measure import Measurement
from benchmarks.problem import Problem

SCENARIOS = 1_000_000
CONTRACTS = (2_000, 5_000, 10_000)
CAP = 150
DENSE = (
    families.long_only,
    families.long_short,
    families.least_cvar,
    families.catastrophe,
)
LAZY_CAP = 400  # every pass generates 80 GB


def run(bench: Bench) -> None:
    table = report.Table(
        "Large scenario sets",
        f"Seed {bench.seeds[0]}. The peak is the whole process's, data included.",
        *("Case", "Time", "Iterations", "Passes", "Data", "Peak memory", "Violation"),
        *("Target", "Verdict"),
    )

    def row(problem: Problem, run: Measurement, target: str, reached: bool) -> None:
        table.row(
            problem,
            report.duration(run),
            report.count(run, "iterations"),
            report.count(run, "passes"),
            report.memory(run.data_bytes),
            report.memory(run.peak_bytes),
            report.violation(run),
            target,
            verdicts.verdict(run, reached),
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
