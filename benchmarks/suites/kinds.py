"""How fast is my kind of model?"""

from collections.abc import Callable
from functools import partial
from math import inf
from statistics import median
from typing import Any

import numpy as np

import pyomo_cvarcut as cvarcut
from benchmarks import report
from benchmarks.bench import Bench
from benchmarks.comparison import Builder, Comparison, Rival, Timer, compare, timer
from benchmarks.contenders import clarabel_loop, convex_in_cvxpy, on_arrays, plain_highs
from benchmarks.contenders.plain_highs import best_of_reformulation, reformulation
from benchmarks.contenders.relax_and_round import relax_and_round
from benchmarks.models import (
    convex,
    families,
    hand_written,
    integers,
    measures,
    portfolios,
    recourse,
    repeated,
    tradable,
    treaties,
)
from benchmarks.models.measures import LONG_ONLY, LONG_SHORT
from benchmarks.models.pyomo_cases import with_block
from benchmarks.models.scenarios import market
from benchmarks.releases import released
from benchmarks.timing import Solve, Timing, attempt, ours, peak_bytes, timed
from benchmarks.workloads import for_each_draw, for_each_window, trace_frontier

#: Seconds for our search for integer points, and for a rival on integers.
POINT_CAP, INTEGER_CAP = 10, 60
LARGE = 1_000_000, 200
#: Each with its size, and how many times as fast as the reformulation it should be.
RULES = [
    ("130/30 fund", portfolios.gross_exposure, (10_000, 400), 10),
    ("turnover cap", portfolios.trading_costs, (20_000, 500), 10),
    ("liability tree", recourse.liabilities, (20, 8), 1 / 1.5),
    ("wide", portfolios.plain, (60, 3000), 1 / 1.5),
]
#: The same beside CVXPY, with the formulation for that.
CONVEX = [
    ("risk parity", convex.risk_parity, (50_000, 100), 100,
     convex_in_cvxpy.risk_parity),
    ("net return over CVaR", convex.net_ratio, (20_000, 200), 50,
     convex_in_cvxpy.net_ratio),
    ("3/2-power impact", convex.power_law_impact, (20_000, 500), 50,
     convex_in_cvxpy.power_law_impact),
]  # fmt: skip
#: Each with how many times as fast as release 0.2.0 it should be.
SPELLINGS = [
    ("mean less CVaR, returns as Vars", hand_written.mean_less_cvar, 5),
    ("a cap, with probabilities", hand_written.capped, 2),
    ("three levels, each a Var", hand_written.three_levels, 2),
    ("a threshold that binds at 0",
     partial(hand_written.mean_less_cvar, bounds=(None, 0)), 2),
    ("a floor under each return", partial(hand_written.mean_less_cvar, floor=0.7), 2),
    ("six names", hand_written.an_eighth_of_the_names, 2),
    ("the block on returns as Vars", hand_written.block_on_outcomes, 2),
]  # fmt: skip
#: Each with its size, and the same model for appsi_highs.
RECOURSE = [
    ("storage", recourse.storage, (250, 24), recourse.storage),
    ("storage, with the block", partial(recourse.storage, with_block=True), (250, 24),
     recourse.storage),
    ("newsvendor", recourse.many_products, (2000, 10), recourse.many_products),
]  # fmt: skip
INTEGER_POINTS = [
    ("take or leave", integers.take_or_leave, (100_000, 1000)),
    ("ten names", integers.ten_names, (10_000, 400)),
    ("ten names, 130/30", integers.ten_names_levered, (10_000, 400)),
]
INTEGER_PROOFS = [
    ("fees", integers.fees, (500, 40)),
    ("take or leave", integers.take_or_leave, (10_000, 200)),
]
TRADABLE = [
    ("25 names that track an index", tradable.index_tracking, (3000, 200)),
    ("12 names on each side", tradable.long_short_names, (5000, 200)),
    ("tax lots", tradable.tax_lots, (3000, 150)),
    ("whole tickets", tradable.whole_tickets, (50_000, 500)),
    ("lots under a tracking error", tradable.lots_under_tracking_error, (2000, 200)),
    ("least lines under a ratio", tradable.least_lines, (20_000, 400)),
]
#: For answers that an integer search or a conic solver leaves less exact.
WITHIN_GAP = partial(Timing.agrees_with, gap=2e-4)


def with_rules(bench: Bench) -> None:
    """Costs, leverage, liabilities and quadratics beside the block."""
    rows = []
    for name, build, size, target in RULES:
        rival = Rival("reformulation", timer(build, reformulation), target)
        rows.append(Comparison(name, size, timer(build), [rival]))
    for where in "objective", "budget", "tracking":
        build = partial(portfolios.market_impact, where=where)
        rival = Rival("plain cuts, Clarabel", timer(build, clarabel_loop.solve), 1)
        rows.append(
            Comparison(f"quadratic {where}", (5000, 500), timer(build), [rival])
        )
    compare(bench, "Rules beside the block", rows, cap=40)


def with_convex_terms(bench: Bench) -> None:
    """Convex terms and ratios, beside CVXPY, SCIP and a linear model of that size."""
    import cvxpy

    def on_market(build: Any, solve: Solve = ours, factors: int = 20) -> Timer:
        draw = partial(convex.FactorMarket.drawn, factors=factors)
        return timer(lambda *size: build(draw(*size)), solve)

    def rival(name: str, time: Timer, target: float) -> Rival:
        return Rival(name, time, target, WITHIN_GAP, patience=1.5 * target)

    linear, rows = _yardstick("a linear book", portfolios.trading_costs), []
    for name, build, size, target, in_cvxpy in CONVEX:
        time = on_market(partial(in_cvxpy, cvxpy), convex_in_cvxpy.on_clarabel)
        rivals = [rival("CVXPY, Clarabel", time, target), linear]
        rows.append(Comparison(name, size, on_market(build), rivals))
    names = partial(on_market, convex.ten_names_with_variance, factors=5)
    scip = rival("ours on SCIP", names(partial(ours, solver="scip_direct")), 2)
    name = "ten names with a variance"
    rows.append(Comparison(name, (5000, 100), names(), [scip, linear]))
    compare(bench, "Convex terms", rows, cap=60)


def with_other_measures(bench: Bench) -> None:
    """Drawdown, entropic and dominance limits and spectra, beside skfolio or CVaR."""
    rows = []
    for measure, build, side, bounds, size, target in (
        ("CDaR", measures.least_cdar, "long-only", LONG_ONLY, (10_000, 100), 50),
        ("CDaR", measures.least_cdar, "long-short", LONG_SHORT, (5000, 100), 10),
        ("EVaR", measures.least_evar, "long-only", LONG_ONLY, (10_000, 100), 30),
        ("EVaR", measures.least_evar, "long-short", LONG_SHORT, (5000, 100), 5),
    ):
        time = partial(on_arrays.timed_skfolio, measure, bounds)
        rival = Rival("skfolio", time, target, _is_as_good)
        own = timer(partial(build, bounds=bounds))
        rows.append(Comparison(f"least {measure}, {side}", size, own, [rival]))
    tight = partial(measures.capped_cvar, bounds=LONG_SHORT, share=0.7)
    for name, build, size, plain, target in (
        ("least CDaR on paths of 100", measures.least_cdar_on_paths, (200_000, 20),
         measures.least_cvar, 1 / 5),
        ("dominance", measures.dominance, (30_000, 76), measures.capped_cvar, 1 / 10),
        ("smooth spectrum", measures.smooth_spectrum, (20_000, 100), tight, 1 / 20),
    ):  # fmt: skip
        rival = _yardstick("one CVaR limit", plain, target)
        rows.append(Comparison(name, size, timer(build), [rival]))
    compare(bench, "Other measures", rows, cap=90)
    _extra_memory(bench, "EVaR's memory", {"least EVaR": measures.least_evar}, 0.15)


def with_functions(bench: Bench) -> None:
    """The mean of a function of the loss, beside CVXPY and beside the least CVaR."""
    import cvxpy

    def in_cvxpy(name: str, scenarios: int, assets: int, seed: int) -> Any:
        returns = market(scenarios, assets, np.random.default_rng(seed))
        return convex_in_cvxpy.least_mean(cvxpy, name, returns)

    builders = {name: partial(measures.least_mean, name) for name in measures.FUNCTIONS}
    rows, plain = [], _yardstick("least CVaR", measures.least_cvar, 1 / 10)
    for name, build in builders.items():
        time = timer(partial(in_cvxpy, name), convex_in_cvxpy.on_clarabel)
        rival = Rival("CVXPY, Clarabel", time, 50, WITHIN_GAP)
        rows.append(Comparison(name, (20_000, 100), timer(build), [rival]))
        rows.append(Comparison(name, LARGE, timer(build), [plain]))
    compare(bench, "Functions of the loss", rows, cap=90)
    _extra_memory(bench, "Memory of functions of the loss", builders, 0.5)


def _extra_memory(
    bench: Bench, title: str, builders: dict[str, Builder], most: float
) -> None:
    note = "The peak of the solve's allocations, as a share of the matrix."
    table = report.MarkdownTable(title, note, "Case", "Extra", "Target", "Verdict")
    for name, build in builders.items():
        for label, (size, *_) in bench.cases(name, *LARGE):
            peak = peak_bytes(partial(cvarcut.solve, build(*size)))
            share, target = peak / (8 * size[0] * size[1]), f"under {most:.0%}"
            table.row(label, f"{share:.1%}", target, report.verdict(share < most))


def with_value_at_risk(bench: Bench) -> None:
    """Beside CVaR, and beside the exact big-M form on HiGHS."""
    build = treaties.under_value_at_risk
    plain = partial(build, kind=cvarcut.CVaRConstraint)
    rivals = [_yardstick("one CVaR limit", plain, 1 / 20)]
    row = Comparison("treaties", (100_000, 1000), timer(build), rivals)
    compare(bench, "Value-at-risk beside CVaR", [row], cap=60)

    table = report.MarkdownTable(
        "Value-at-risk",
        f"Median times, over seeds {bench.seeds} or over the small models.",
        *("Case", "cvarcut", "Result", "Target", "Verdict"),
    )
    if bench.wants(label := "small models that big-M proves"):
        numbers = [(number,) for number in range(4 if bench.quick else 101)]
        times, leads = _leads(measures.small_value_at_risk, numbers, reformulation, 10)
        near = leads[leads < inf] >= -0.01
        found = f"{near.sum()} of {len(near)} within 1%"
        verdict = report.verdict(near.mean() >= 0.95)
        table.row(label, report.seconds(median(times)), found, "95%", verdict)
    cap = bench.capped(INTEGER_CAP)
    for label, sizes in bench.cases("treaties", 10_000, 200):
        times, leads = _leads(build, sizes, best_of_reformulation, cap)
        found = f"{min(leads):+.1%} to {max(leads):+.1%} beside big-M after {cap:g} s"
        verdict = report.verdict(max(times) <= 6 and min(leads) >= -0.01)
        table.row(label, report.seconds(median(times)), found, "-1%, in 6 s", verdict)


def with_integers(bench: Bench) -> None:
    """How soon a first point comes, how good it gets, and proofs."""
    own_cap, cap = min(POINT_CAP, bench.capped(POINT_CAP)), bench.capped(INTEGER_CAP)
    table = report.MarkdownTable(
        "Integer points",
        f"Medians over seeds {bench.seeds}. Gaps are to our bound. The rival is the "
        "reformulation on HiGHS.",
        *("Case", "Relaxation", "First point", "Gap at 10x relaxation"),
        *(f"Gap at {own_cap:g} s", f"Rival's at {cap:g} s"),
    )
    for name, build, size in INTEGER_POINTS:
        for label, sizes in bench.cases(name, *size):
            found = [_points(partial(build, *each), own_cap, cap) for each in sizes]
            relaxation, first, *gaps = np.median(found, axis=0)
            shown = (f"{gap:.2%}" if gap < inf else "no point" for gap in gaps)
            table.row(label, *map(report.seconds, (relaxation, first)), *shown)
    rows = []
    for name, build, size in INTEGER_PROOFS:
        rival = Rival("reformulation", timer(build, reformulation), agrees=WITHIN_GAP)
        rows.append(Comparison(name, size, timer(build), [rival]))
    compare(bench, "Integer proofs", rows, INTEGER_CAP)


def tradable_portfolios(bench: Bench) -> None:
    """Beside what a user would write around `solve`: relax, round, and solve again."""
    cap = min(POINT_CAP, bench.capped(POINT_CAP))
    table = report.MarkdownTable(
        "Tradable portfolios",
        f"Medians over seeds {bench.seeds}, and the least lead. "
        f"Ours ends at {cap:g} s. By hand, limits tighten until a rounding fits.",
        *("Case", "By hand", "Ours is as good after", "Lead", "Gap", "Verdict"),
    )
    for name, build, size in TRADABLE:
        for label, sizes in bench.cases(name, *size):
            races = np.array([_race(partial(build, *each), cap) for each in sizes])
            by_hand, as_good, lead, gap = np.median(races, axis=0)
            least = races[:, 2].min()
            times = map(report.seconds, (by_hand, as_good))
            leads = f"{lead:+.2%} ({least:+.2%})"
            table.row(label, *times, leads, f"{gap:.2%}", report.verdict(least > -1e-4))


def existing(bench: Bench) -> None:
    """Models that write out their CVaR, beside release 0.2.0 and appsi_highs."""
    with released("0.2.0") as call:
        rows = []
        for name, build, target in SPELLINGS if call else ():
            old = Rival("release 0.2.0", timer(build, call=call), target)
            rows.append(Comparison(name, (20_000, 50), timer(build), [old]))
        compare(bench, "Existing models", rows, cap=30)
    by_ipm, rows = partial(ours, solver_options={"solver": "ipm"}), []
    for name, build, size, by_hand in RECOURSE:
        rivals = [
            Rival("appsi_highs, by hand", timer(by_hand, plain_highs.as_written)),
            Rival("ours on HiGHS's interior-point method", timer(build, by_ipm)),
        ]
        rows.append(Comparison(name, size, timer(build), rivals))
    compare(bench, "Recourse", rows, cap=30)


def solved_again(bench: Bench) -> None:
    """One model solved many times: rolling windows, resampled means and frontiers."""
    windows, draws = (25, 2) if bench.quick else (500, 40)
    history = partial(repeated.sp500_windows, count=windows)
    means = partial(repeated.shocks_and_means, count=draws)

    def from_data(data: Builder, build: Callable[[Any], Any], solve: Solve) -> Timer:
        return timer(data, lambda given, time_limit: solve(build(given), time_limit))

    def for_each_mean(solve: Solve) -> Timer:
        each = partial(for_each_draw, solve=solve)
        return from_data(means, lambda data: repeated.on_shocks(*data), each)

    on_paper = partial(from_data, families.paper, with_block)
    kept = for_each_mean(plain_highs.kept_reformulation)
    rows = [
        Comparison(
            f"{windows} rolling windows of",
            (250, 20),
            from_data(history, repeated.on_windows, for_each_window),
            [Rival("SciPy's linprog", timer(history, on_arrays.windows_by_scipy), 2)],
        ),
        Comparison(
            f"{draws} solves with resampled means,",
            (10_000, 10),
            for_each_mean(ours),
            [Rival("the reformulation, kept in appsi_highs", kept, 4)],
        ),
        Comparison(
            f"{draws} frontiers with resampled means,",
            (10_000, 10),
            for_each_mean(_least_risk_of_frontier),
            [
                Rival(
                    "fortitudo.tech", timer(means, on_arrays.frontiers_by_fortitudo), 1
                )
            ],
        ),
        Comparison(
            "20 frontier points, paper",
            (100_000, 500),
            on_paper(partial(trace_frontier, points=20)),
            [Rival("one solve of ours", on_paper(ours), 0.2, agrees=None)],
        ),
    ]
    compare(bench, "Solving again", rows, 120, "Building the model is on the clock.")


def _yardstick(name: str, build: Builder, target: float | None = None) -> Rival:
    """Our own solve of a simpler model."""
    return Rival(name, timer(build), target, agrees=None)


def _is_as_good(own: Timing, other: Timing) -> bool:
    return own.objective >= other.objective - 1e-5 * abs(other.objective)


def _leads(
    build: Callable[..., Any], arguments: list[Any], rival: Solve, cap: float
) -> tuple[list[float], Any]:
    """Our times, and our objectives' relative leads: infinite if the rival has none."""
    times, leads = [], []
    for each in arguments:
        own, best = attempt(build(*each)), rival(build(*each), cap)
        times.append(own.seconds)
        objective = -inf if own.objective is None else own.objective
        leads.append((objective - best) / abs(best) if best else inf)
    return times, np.array(leads)


def _points(build: Callable[[], Any], own_cap: float, cap: float) -> list[float]:
    """The times of the relaxation and the first point, and the table's three gaps."""
    result = attempt(build(), time_limit=own_cap)
    history = result.history
    relaxation = history.loc[history["phase"] == "relaxation", "seconds"].max()
    known = history.dropna(subset="best")
    if known.empty:
        return [relaxation, inf, inf, inf, inf]
    early = min(known.loc[known["seconds"] <= 10 * relaxation, "gap"], default=inf)
    rival = best_of_reformulation(build(), cap)
    gap = inf if rival is None else abs(rival - result.bound) / abs(rival)
    return [relaxation, known["seconds"].min(), early, result.gap, gap]


def _race(build: Callable[[], Any], cap: float) -> list[float]:
    """The rival's time, ours for as good a point, our lead at the end, and our gap."""
    rival = timed(relax_and_round, build, INTEGER_CAP, repeats=1)
    result = attempt(build(), time_limit=cap)
    if result.objective is None:
        return [rival.seconds, inf, -inf, inf]
    history, by_hand = result.history, rival.objective or -inf
    is_as_good = history["best"] >= by_hand - 1e-6 * abs(by_hand)
    lead = (result.objective - by_hand) / abs(by_hand) if rival.objective else inf
    as_good = min(history.loc[is_as_good, "seconds"], default=inf)
    return [rival.seconds, as_good, lead, result.gap]


def _least_risk_of_frontier(m: Any, time_limit: float) -> float:
    """The one point that two frontiers share, however they space the others."""
    points = on_arrays.FRONTIER_POINTS
    return cvarcut.frontier(m, m.risk, points=points, progress=False).table["limit"][0]


PARTS = {
    "rules": with_rules,
    "convex": with_convex_terms,
    "measures": with_other_measures,
    "functions": with_functions,
    "value-at-risk": with_value_at_risk,
    "integers": with_integers,
    "tradable": tradable_portfolios,
    "existing": existing,
    "again": solved_again,
}
