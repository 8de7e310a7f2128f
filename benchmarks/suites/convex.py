"""Convex terms and ratios: beside a linear book of the same size, CVXPY and SCIP."""

from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any, NamedTuple

import pyomo_cvarcut
from benchmarks import books, report
from benchmarks import convex_books as convex
from benchmarks.bench import Bench
from benchmarks.convex_books import Market
from benchmarks.model_timing import Timing, ours, timed, warm_up

CAP = 60
#: A rival is stopped at this multiple of the time that the target gives it.
PATIENCE = 1.5


class Row(NamedTuple):
    label: str
    shape: tuple[int, int]
    build: Callable[[Market], Any]
    #: Its formulation in CVXPY. Without one, the rival is SCIP on the same model.
    in_cvxpy: Callable[[Any, Market], tuple[Any, float]] | None
    #: How many times faster than the rival it should be.
    target: float
    factors: int = 20


ROWS = [
    Row(
        "risk parity",
        (50_000, 100),
        convex.risk_parity,
        convex.risk_parity_in_cvxpy,
        100,
    ),
    Row(
        "net return over CVaR",
        (20_000, 200),
        convex.net_ratio,
        convex.net_ratio_in_cvxpy,
        50,
    ),
    Row(
        "3/2-power impact",
        (20_000, 500),
        convex.market_impact,
        convex.market_impact_in_cvxpy,
        50,
    ),
    Row("ten names with a variance", (5000, 100), convex.few_names, None, 2, factors=5),
]


def run(bench: Bench) -> None:
    table = report.Table(
        "Convex terms",
        f"Geometric means over seeds {bench.seeds}. Building the model is off the "
        "clock. The linear book has the same size, and trading costs. The rival is "
        "CVXPY on Clarabel, or SCIP as the master's solver where there are integers. "
        f"It is stopped at {PATIENCE:g} times the time that the target gives it.",
        *("Model", "Time", "Over a linear book", "Rival", "Faster by", "Target"),
        "Same objective",
    )
    warm_up()
    for row in filter(lambda row: bench.wants(row.label), ROWS):
        if bench.quick:
            row = row._replace(shape=(row.shape[0] // 20, row.shape[1] // 5))
        runs = [_measure(row, seed, bench.cap or CAP) for seed in bench.seeds]
        sides = zip(*runs, strict=True)
        own, linear, rival = (geometric_mean(t.seconds for t in s) for s in sides)
        finished = [(a, b) for a, _, b in runs if b.objective is not None]
        over = "> " * (len(finished) < len(runs))
        has_failed = any(timing.objective is None for timing, _, _ in runs)
        table.row(
            "{}, {:,} x {:,}".format(row.label, *row.shape),
            "failed" if has_failed else report.seconds(own),
            f"{report.figure(own / linear)}x",
            over + report.seconds(rival),
            f"{over}{report.figure(rival / own)}x",
            f"{row.target:g}x",
            all(_agree(*pair) for pair in finished) if finished else "-",
        )


def _measure(row: Row, seed: int, cap: float) -> tuple[Timing, Timing, Timing]:
    market = Market.drawn(*row.shape, seed, row.factors)
    own = timed(ours, partial(row.build, market), cap)
    linear = timed(ours, partial(books.trading_costs, *row.shape, seed), cap)
    patience = PATIENCE * row.target * own.seconds
    if row.in_cvxpy is None:
        return own, linear, timed(_on_scip, partial(row.build, market), patience, 1)
    import cvxpy

    return (
        own,
        linear,
        timed(_on_clarabel, partial(row.in_cvxpy, cvxpy, market), patience, 1),
    )


def _on_scip(model: Any, cap: float) -> float | None:
    try:
        return pyomo_cvarcut.solve(
            model, solver="scip_direct", time_limit=cap
        ).objective
    except pyomo_cvarcut.SolveError:
        return None


def _on_clarabel(formulation: tuple[Any, float], cap: float) -> float | None:
    problem, unit = formulation
    problem.solve(solver="CLARABEL", direct_solve_method="faer", time_limit=cap)
    return unit * problem.value if problem.status.startswith("optimal") else None


def _agree(own: Timing, rival: Timing) -> bool:
    """Within the gap that an integer search may leave."""
    return own.objective is not None and abs(own.objective / rival.objective - 1) < 2e-4
