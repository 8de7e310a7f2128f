"""How does it compare with other solvers?

Each solve has a process of its own, and its answer is checked without the library.
"""

from dataclasses import replace
from functools import partial
from statistics import median

from benchmarks import contenders as c
from benchmarks import report, targets
from benchmarks.answer import MIP_GAP
from benchmarks.bench import Bench
from benchmarks.measure import Measurement
from benchmarks.models import published
from benchmarks.models.families import (
    catastrophe,
    few_names,
    least_cvar,
    long_only,
    long_short,
    paper,
)
from benchmarks.problem import Family, SeededCase
from benchmarks.targets import Outcome, Target

FAMILY_CAP, PAPER_CAP, SHAPE_CAP = 10, 300, 60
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
SMALL_SIZES = ((250, 20), (1_000, 50))
ALLOWANCE = 0.05  # seconds that a small problem may lose to the reformulation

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

OWN = c.Contender(c.OURS.name, "programmes", "by_cvarcut")
CVQP = c.Contender(c.CVQP.name, "programmes", "by_cvqp")
TIGHT = c.Contender(c.CVQP_TIGHT.name, "programmes", "by_tight_cvqp", stand_in=CVQP)
CLARABEL = c.Contender(c.CVXPY.name, "programmes", "by_cvxpy")
ALL = OWN, CVQP, TIGHT, CLARABEL
SHAPES = [
    (published.covariance_portfolio, (1_000, 10_000, 100_000), 2_000, ALL),
    (published.quantile_regression, (10_000, 100_000), 500, ALL),
    (published.gaussian_linear, (2_000, 16_000, 128_000), 1_000, ALL),
    (published.gaussian_quadratic, (2_000, 16_000, 128_000), 1_000, ALL),
    # CVQP takes one limit.
    (published.gaussian_ten_limits, (2_000, 16_000), 1_000, (OWN, CLARABEL)),
]


def on_families(bench: Bench) -> None:
    """Every family beside every rival, at three sizes."""
    for family in paper, long_only, long_short, catastrophe:
        _family(bench, family, PEERS)
    # The one problem that fortitudo.tech can state.
    _family(bench, least_cvar, (*PEERS, c.FORTITUDO))


def against_targets(bench: Bench) -> None:
    """The project's targets against the usual methods."""
    at = bench.problem
    tall, wide = at(long_short, 100_000, 200), at(long_short, 100_000, 500)
    rows = [_faster(at(paper, 1_000_000, 1_000), c.PAPER_LOOP, 20, cap=300)]
    for family in long_only, long_short:
        rows.append(_faster(at(family, 10_000, 200), c.REFORMULATION, 10))
        rows.append(_faster(at(family, 10_000, 200), c.DUAL, 1))
    rows += [
        _faster(tall, c.CVQP_TIGHT, 1, cap=30),
        _faster(tall, c.CVQP, 0.5),
        (f"{wide}, exactness", partial(_exact, wide)),
        _faster(at(catastrophe, 100_000, 1_000), c.PAPER_LOOP, 5),
        *(_faster(at(least_cvar, 10_000, n), c.FORTITUDO, 1) for n in (10, 50)),
    ]
    for family in paper, long_only, long_short, catastrophe:
        for problem in (at(family, *size) for size in SMALL_SIZES):
            rows.append((str(problem), partial(_little_slower, problem)))
    names = at(few_names, 10_000, 50)
    rows.append(_faster(names, c.PYOMO, 5, cap=90, slack=2 * MIP_GAP))
    targets.tabulate(bench, "Targets", rows)


def on_the_papers_case(bench: Bench) -> None:
    """The two tables of Hofmann's paper."""
    _sizes(bench)
    _speed_ups(bench)


def on_published_shapes(bench: Bench) -> None:
    """The benchmarks of other methods, beside CVQP and Clarabel."""
    table = report.MarkdownTable(
        "Published shapes",
        f"Seed {bench.seeds[0]}, model building counted. The shortfall is relative to "
        "cvarcut's objective; a negative one was bought with a violation. A rival that "
        "reaches the time cap is not run on the larger sizes.",
        *("Case", "Contender", "Time", "Of it, building", "Shortfall", "Violation"),
    )
    for family, heights, width, contenders in SHAPES:
        problems = dict.fromkeys(bench.problem(family, h, width) for h in heights)
        for problem in filter(bench.wants, problems):
            runs = {
                each: bench.measure(each, problem, SHAPE_CAP) for each in contenders
            }
            own = runs[OWN].score
            for contender, run in runs.items():
                building = run.counts.get("milliseconds building")
                table.row(
                    problem,
                    contender.name,
                    report.duration(run),
                    "-" if building is None else report.seconds(building / 1e3),
                    report.small(own and run.score and run.score.error(own.objective)),
                    report.violation(run),
                )
            contenders = [each for each in runs if each is OWN or runs[each].finished]


def _family(bench: Bench, family: Family, peers: tuple[c.Contender, ...]) -> None:
    problems = [bench.problem(family, *size) for size in SIZES]
    table = report.MarkdownTable(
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
    bench: Bench, contender: c.Contender, problem: SeededCase
) -> dict[int, Measurement]:
    runs = {}
    for seed in bench.seeds:
        seeded = replace(problem, seed=seed)
        runs[seed] = bench.measure(
            contender, seeded, FAMILY_CAP, certify=contender is c.OURS
        )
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


def _faster(
    problem: SeededCase,
    comparator: c.Contender,
    factor: float,
    cap: float = 60,
    slack: float = targets.OBJECTIVE_SLACK,
) -> Target:
    def evaluate(bench: Bench) -> Outcome:
        ours = bench.measure(c.OURS, problem, targets.CAP)
        other = bench.measure(comparator, problem, cap)
        inexact = other.score and not other.score.feasible
        note = f" (violation {report.violation(other)})" if inexact else ""
        return (
            ours,
            f"{comparator.name}: {report.duration(other)}{note}",
            f"{report.ratio(other, ours)} as fast",
            f"at least {factor}x",
            targets.against(ours, other, other.seconds >= factor * ours.seconds, slack),
        )

    return str(problem), evaluate


def _little_slower(problem: SeededCase, bench: Bench) -> Outcome:
    ours = bench.measure(c.OURS, problem, targets.CAP)
    other = bench.measure(c.PYOMO, problem, targets.CAP)
    delay = ours.seconds - other.seconds
    return (
        ours,
        f"{c.PYOMO.name}: {report.duration(other)}",
        f"{delay * 1e3:+,.0f} ms" if ours.finished and other.finished else "-",
        f"at most +{ALLOWANCE * 1e3:.0f} ms",
        targets.against(ours, other, delay <= ALLOWANCE),
    )


def _exact(problem: SeededCase, bench: Bench) -> Outcome:
    ours = bench.measure(c.OURS, problem, targets.CAP, certify=True)
    error = ours.score and ours.score.error(ours.bound)
    result = f"{report.small(error)} from an independent bound"
    return targets.alone(
        ours, result, "within 1e-6", error is not None and error <= 1e-6
    )


def _sizes(bench: Bench) -> None:
    table = report.MarkdownTable(
        "Iterations and size of the linear programme",
        "As in the paper, bounds count as constraints. For cvarcut the constraints are "
        "the bounds and the cuts held at the end.",
        *("Size", "Method", "Iterations", "Variables", "Constraints", "Passes", "Time"),
    )
    for size, rounds in PUBLISHED_ITERATIONS.items():
        problem = bench.problem(paper, *size)
        if not bench.wants(problem):
            continue
        if not bench.quick:
            J, n = size
            for method, *counts in (
                ("reformulation", 1, n + J + 1, 2 * (J + n) + 1),
                ("published", rounds, n, 2 * n + rounds),
            ):
                table.row(problem.size, method, *(f"{c:,}" for c in counts), "-", "-")
        # The largest takes minutes, and the targets need that loop's time anyway.
        is_largest = size == max(PUBLISHED_ITERATIONS)
        for contender in c.PAPER_LOOP if is_largest else c.OURS_PAPER, c.OURS:
            run = bench.measure(contender, problem, PAPER_CAP)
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
    rivals = c.PYOMO, c.REFORMULATION, c.DUAL
    table = report.MarkdownTable(
        "Speed-up over the reformulation",
        "Most of the time in Pyomo goes to building the model. The verdict holds the "
        "published factor against the reformulation on highspy, which builds none.",
        *("Size", "cvarcut", *(rival.name for rival in rivals), "Published", "Verdict"),
    )
    for scenarios, factors in PUBLISHED_SPEED_UPS.items():
        for instruments, factor in zip(INSTRUMENTS, factors, strict=True):
            if not bench.wants(problem := bench.problem(paper, scenarios, instruments)):
                continue
            ours = bench.measure(c.OURS, problem, PAPER_CAP)
            runs = {rival: bench.measure(rival, problem, PAPER_CAP) for rival in rivals}
            raw = runs[c.REFORMULATION]
            table.row(
                problem.size,
                report.duration(ours),
                *(
                    f"{report.duration(r)}, {report.ratio(r, ours)}"
                    for r in runs.values()
                ),
                f"{factor}x",
                targets.against(ours, raw, raw.seconds > factor * ours.seconds),
            )


PARTS = {
    "families": on_families,
    "targets": against_targets,
    "paper": on_the_papers_case,
    "published": on_published_shapes,
}
