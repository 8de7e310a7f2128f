"""The shapes of other methods' own benchmarks, beside CVQP and Clarabel."""

from benchmarks import published, report
from benchmarks.bench import Bench
from benchmarks.contenders import CVQP, CVQP_TIGHT, CVXPY, OURS, Contender

CAP = 60
OWN = Contender(OURS.name, "programmes", "by_cvarcut")
DEFAULTS = Contender(CVQP.name, "programmes", "by_cvqp")
TIGHT = Contender(CVQP_TIGHT.name, "programmes", "by_tight_cvqp", stand_in=DEFAULTS)
CLARABEL = Contender(CVXPY.name, "programmes", "by_cvxpy")
ALL = OWN, DEFAULTS, TIGHT, CLARABEL
ROWS = [
    (published.covariance_portfolio, (1_000, 10_000, 100_000), 2_000, ALL),
    (published.quantile_regression, (10_000, 100_000), 500, ALL),
    (published.gaussian_linear, (2_000, 16_000, 128_000), 1_000, ALL),
    (published.gaussian_quadratic, (2_000, 16_000, 128_000), 1_000, ALL),
    # CVQP takes one limit.
    (published.gaussian_ten_limits, (2_000, 16_000), 1_000, (OWN, CLARABEL)),
]


def run(bench: Bench) -> None:
    table = report.Table(
        "Published shapes",
        f"Seed {bench.seeds[0]}, model building counted. The shortfall is relative to "
        "cvarcut's objective; a negative one was bought with a violation. A rival that "
        "reaches the time cap is not run on the larger sizes.",
        *("Case", "Contender", "Time", "Of it, building", "Shortfall", "Violation"),
    )
    for family, heights, width, contenders in ROWS:
        problems = dict.fromkeys(bench.problem(family, h, width) for h in heights)
        for problem in filter(bench.wants, problems):
            runs = {each: bench.measure(each, problem, CAP) for each in contenders}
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
