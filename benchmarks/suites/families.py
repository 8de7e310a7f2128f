"""Every family beside every peer, over several sizes and seeds."""

from dataclasses import replace
from statistics import median

from benchmarks import contenders as c
from benchmarks import report
from benchmarks.bench import Bench
from benchmarks.families import catastrophe, least_cvar, long_only, long_short, paper
from benchmarks.measure import Measurement
from benchmarks.problem import Family, Problem

CAP = 10
# Below about 100 instruments the long-short limit is out of reach on some seeds.
SIZES = ((1_000, 100), (10_000, 200), (100_000, 200))
PEERS = (
    c.PAPER_LOOP,
    c.REFORMULATION,
    c.DUAL,
    c.CVXPY,
    c.SKFOLIO,
    c.CVQP,
    c.CVQP_TIGHT,
)
FIELD = {
    paper: PEERS,
    long_only: PEERS,
    long_short: PEERS,
    catastrophe: PEERS,
    least_cvar: (*PEERS, c.FORTITUDO),  # the one problem that fortitudo.tech can state
}


def run(bench: Bench) -> None:
    for family, peers in FIELD.items():
        _family(bench, family, peers)


def _family(bench: Bench, family: Family, peers: tuple[c.Contender, ...]) -> None:
    problems = [bench.problem(family, *size) for size in SIZES]
    table = report.Table(
        f"Family: {problems[0].family_name}",
        f"Seeds {', '.join(map(str, bench.seeds))}: the median time and the worst of "
        "the rest. The objective error is the relative shortfall from an independent "
        "bound on the optimum; a negative one was bought with a violation. A peer "
        "that reaches the time cap is not run on further seeds or larger sizes.",
        *("Size", "Contender", "Time", "Extra memory", "Objective error"),
        *("Over the limit", "Outside bounds"),
    )
    capped = set()
    for problem in filter(bench.wants, dict.fromkeys(problems)):
        bounds: dict[int, float | None] = {}
        for contender in c.OURS, *(peer for peer in peers if peer not in capped):
            runs = _runs(bench, contender, problem)
            if contender is c.OURS:
                bounds = {seed: run.bound for seed, run in runs.items()}
            summary = _summary(list(runs.values()))
            if summary.status == "time cap":
                capped.add(contender)
            errors = [
                run.score.error(bounds[seed])
                for seed, run in runs.items()
                if summary.score and run.score and bounds.get(seed) is not None
            ]
            table.row(
                problem.size,
                contender.name,
                report.duration(summary),
                _memory(summary),
                report.small(max(errors, key=abs, default=None)),
                report.small(summary.score and summary.score.limit_violation),
                report.small(summary.score and summary.score.bound_violation),
                family=problem.family_name,
                status=summary.status,
                seconds=summary.seconds if summary.seconds > 0 else None,
                is_inexact=bool(summary.score and not summary.score.feasible),
            )


def _runs(
    bench: Bench, contender: c.Contender, problem: Problem
) -> dict[int, Measurement]:
    runs = {}
    for seed in bench.seeds:
        seeded = replace(problem, seed=seed)
        runs[seed] = bench.measure(contender, seeded, CAP, certify=contender is c.OURS)
        if not runs[seed].finished:
            break
    return runs


def _summary(runs: list[Measurement]) -> Measurement:
    if not runs[-1].finished:
        return runs[-1]
    scores = [run.score for run in runs if run.score]
    worst = None
    if scores:
        worst = replace(
            scores[0],
            limit_violation=max(score.limit_violation for score in scores),
            bound_violation=max(score.bound_violation for score in scores),
        )
    seconds = median(run.seconds for run in runs)
    return Measurement(
        "finished", seconds, max(run.extra_bytes for run in runs), score=worst
    )


def _memory(run: Measurement) -> str:
    if run.status == "time cap":
        return f"> {report.memory(run.extra_bytes)}"
    return report.memory(run.extra_bytes) if run.finished else "-"
