"""The project's performance targets, each as a ratio measured in one run."""

from collections.abc import Callable, Iterator
from functools import partial

from benchmarks import contenders as c
from benchmarks import report, verdicts
from benchmarks.answer import MIP_GAP
from benchmarks.bench import Bench
from benchmarks.families import (
    cardinality,
    catastrophe,
    few_names,
    least_cvar,
    long_only,
    long_short,
    paper,
)
from benchmarks.measure import Measurement
from benchmarks.problem import Problem
from benchmarks.two_stage import newsvendor

OUR_CAP = 120
FAMILIES = (paper, long_only, long_short, catastrophe)
SMALL_SIZES = ((250, 20), (250, 50), (1_000, 50))
ALLOWANCE = 0.05  # seconds that a small problem may lose to the reformulation

# Our run; then the cells Ours, Comparator, Result, Target and Verdict.
Outcome = tuple[Measurement, str, str, str, str, str]
Target = tuple[str, Callable[[Bench], Outcome]]


def run(bench: Bench) -> None:
    table = report.Table(
        "Targets",
        f"Seed {bench.seeds[0]}, tolerance 1e-6, model building counted. A ratio "
        "marked > is a lower bound, because the comparator reached its time cap.",
        *("Case", "Ours", "Comparator", "Result", "Target", "Verdict", "Violation"),
    )
    for label, evaluate in _targets(bench):
        if bench.wants(label):
            ours, *cells = evaluate(bench)
            table.row(label, *cells, report.violation(ours))


def _targets(bench: Bench) -> Iterator[Target]:
    at = bench.problem
    largest = at(paper, 1_000_000, 1_000)
    yield _faster(largest, c.PAPER_LOOP, 20, cap=300)
    yield _within(largest, c.OURS, largest, c.ONE_PASS, 5)
    yield f"{largest}, passes", partial(_passes, largest)
    yield f"{largest}, memory", partial(_memory, largest)
    for family in long_only, long_short:
        yield _faster(at(family, 10_000, 200), c.REFORMULATION, 10)
        yield _faster(at(family, 10_000, 200), c.DUAL, 1)
    narrow, wide = at(long_short, 100_000, 200), at(long_short, 100_000, 500)
    yield _faster(narrow, c.CVQP_TIGHT, 1, cap=30)
    yield _faster(narrow, c.CVQP, 0.5)
    yield f"{wide}, exactness", partial(_exact, wide)
    yield _within(wide, c.OURS, narrow, c.OURS, 8)
    yield _faster(at(catastrophe, 100_000, 1_000), c.PAPER_LOOP, 5)
    for instruments in 10, 50:
        yield _faster(at(least_cvar, 10_000, instruments), c.FORTITUDO, 1)
    for family in FAMILIES:
        for problem in dict.fromkeys(at(family, *size) for size in SMALL_SIZES):
            yield str(problem), partial(_little_slower, problem)
    for family in FAMILIES:
        more, fewer = at(family, 100_000, 200), at(family, 10_000, 200)
        yield _within(more, c.OURS, fewer, c.OURS, 12)
    yield _within(largest, c.OURS, at(paper, 100_000, 1_000), c.OURS, 12)
    for family in cardinality, few_names:
        yield _faster(at(family, 10_000, 50), c.PYOMO, 5, cap=90, slack=2 * MIP_GAP)
    yield _faster(at(newsvendor, 2_000, 10), c.PYOMO_TWO_STAGE, 1, c.OURS_TWO_STAGE)
    yield _faster(
        at(long_only, 10_000, 10), c.FORTITUDO_FRONTIER_9, 1, c.OURS_FRONTIER_9
    )


def _faster(
    problem: Problem,
    comparator: c.Contender,
    factor: float,
    contender: c.Contender = c.OURS,
    cap: float = 60,
    slack: float = verdicts.OBJECTIVE_SLACK,
) -> Target:
    def evaluate(bench: Bench) -> Outcome:
        ours = bench.measure(contender, problem, OUR_CAP)
        other = bench.measure(comparator, problem, cap)
        inexact = other.score and not other.score.feasible
        note = f" (violation {report.violation(other)})" if inexact else ""
        return (
            ours,
            report.duration(ours),
            f"{comparator.name}: {report.duration(other)}{note}",
            f"{report.ratio(other, ours)} as fast",
            f"at least {factor}x",
            verdicts.against(
                ours, other, other.seconds >= factor * ours.seconds, slack
            ),
        )

    return _label(problem, contender), evaluate


def _within(
    problem: Problem,
    contender: c.Contender,
    base: Problem,
    yardstick: c.Contender,
    factor: float,
) -> Target:
    def evaluate(bench: Bench) -> Outcome:
        ours = bench.measure(contender, problem, OUR_CAP)
        other = bench.measure(yardstick, base, OUR_CAP)
        verdict = verdicts.verdict(ours, ours.seconds <= factor * other.seconds)
        return (
            ours,
            report.duration(ours),
            f"{yardstick.name}, {base.size}: {report.duration(other)}",
            f"{report.ratio(ours, other)} the time",
            f"at most {factor}x",
            verdict if other.finished else "undecided",
        )

    scaling = "" if base == problem else ", scaling"
    return _label(problem, contender) + scaling, evaluate


def _label(problem: Problem, contender: c.Contender) -> str:
    if contender.function == "frontier":
        return f"{problem}, frontier of {contender.arguments[0]} points"
    return str(problem)


def _little_slower(problem: Problem, bench: Bench) -> Outcome:
    ours = bench.measure(c.OURS, problem, OUR_CAP)
    other = bench.measure(c.PYOMO, problem, OUR_CAP)
    delay = ours.seconds - other.seconds
    return (
        ours,
        report.duration(ours),
        f"{c.PYOMO.name}: {report.duration(other)}",
        f"{delay * 1e3:+,.0f} ms" if ours.finished and other.finished else "-",
        f"at most +{ALLOWANCE * 1e3:.0f} ms",
        verdicts.against(ours, other, delay <= ALLOWANCE),
    )


def _passes(problem: Problem, bench: Bench) -> Outcome:
    ours = bench.measure(c.OURS, problem, OUR_CAP)
    result = f"{report.count(ours, 'passes')} passes"
    reached = ours.counts.get("passes", 0) <= 3
    return _alone(ours, result, "at most 3, and one to validate", reached)


def _memory(problem: Problem, bench: Bench) -> Outcome:
    ours = bench.measure(c.OURS, problem, OUR_CAP)
    share = ours.extra_bytes / max(ours.data_bytes, 1)
    result = f"{report.memory(ours.extra_bytes)} extra, {share:.1%}"
    return _alone(ours, result, "under 15% of the matrix", share < 0.15)


def _exact(problem: Problem, bench: Bench) -> Outcome:
    ours = bench.measure(c.OURS, problem, OUR_CAP, certify=True)
    error = ours.score and ours.score.error(ours.bound)
    result = f"{report.small(error)} from an independent bound"
    return _alone(ours, result, "within 1e-6", error is not None and error <= 1e-6)


def _alone(ours: Measurement, result: str, target: str, reached: bool) -> Outcome:
    result = result if ours.finished else "-"
    verdict = verdicts.verdict(ours, reached)
    return ours, report.duration(ours), "-", result, target, verdict
