"""What it costs to name the constraints, bounds and limits that clash."""

from functools import partial
from statistics import median
from typing import Any

import pyomo.environ as pyo

from benchmarks import books, integer_books, report, written_books
from benchmarks.bench import Bench
from benchmarks.model_timing import warm_up
from pyomo_cvarcut import Result, solve
from pyomo_cvarcut._algorithms.tuning import Tuning

CAP = 60
NO_SEARCH = Tuning(
    conflict_time_in_solves=0, min_conflict_seconds=0, max_conflict_seconds=0
)
LONG_ONLY = partial(books.plain, short=False, share=0.9)
ZONES = partial(books.treaties, zones=40)


def floors(m: Any) -> None:
    """Two sectors need 110% of the budget."""
    held, size = list(m.x.values()), len(m.x) // 10
    m.first = pyo.Constraint(expr=sum(held[:size]) >= 0.6)
    m.second = pyo.Constraint(expr=sum(held[-size:]) >= 0.5)


def greed(m: Any) -> None:
    """The objective has to beat its optimum by a tenth."""
    best = solve(m.clone()).objective
    m.wanted = pyo.Constraint(expr=m.goal.expr >= best + 0.1 * abs(best))


def small_weights(m: Any) -> None:
    m.x.setub(0.09)


ROWS = [
    ("sector floors", LONG_ONLY, floors, 2000, 10_000),
    ("sector floors, tracking cap", partial(books.market_impact, where="tracking"),
     floors, 5000, 500),
    ("ten names of 9%", integer_books.ten_names, small_weights, 2000, 50),
    ("return floor", LONG_ONLY, greed, 2000, 50),
    ("return floor, turnover cap", books.trading_costs, greed, 20_000, 500),
    ("return floor, 41 limits", ZONES, greed, 100_000, 1000),
    ("return floor, by hand", written_books.capped, greed, 5000, 50),
]  # fmt: skip


def run(bench: Bench) -> None:
    table = report.Table(
        "Conflicts",
        f"Medians over seeds {bench.seeds}. The verdict is the same solve without the "
        "search for a conflict.",
        *("Case", "Verdict", "With the conflict", "Ratio", "Members", "Irreducible"),
    )
    warm_up()
    for name, family, spoil, rows, columns in ROWS:
        if bench.quick:
            rows, columns = min(rows, 500), min(columns, 50)
        if not bench.wants(label := f"{name} {rows:,} x {columns:,}"):
            continue
        verdicts, results = [], []
        for seed in bench.seeds:
            spoil(model := family(rows, columns, seed))
            verdicts.append(_solved(model, NO_SEARCH, bench).seconds)
            results.append(_solved(model, Tuning(), bench))
        seconds = [result.seconds for result in results]
        proved = sum("smallest" not in result.message for result in results)
        table.row(
            label,
            report.seconds(median(verdicts)),
            report.seconds(median(seconds)),
            f"{median(a / b for a, b in zip(seconds, verdicts, strict=True)):.1f}x",
            f"{median(len(result.conflict) for result in results):,.0f}",
            f"{proved} of {len(results)}",
        )


def _solved(model: Any, tuning: Tuning, bench: Bench) -> Result:
    result = solve(
        model.clone(),
        time_limit=bench.cap or CAP,
        raise_exception_on_nonoptimal_result=False,
        _tuning=tuning,
    )
    assert result.status == "infeasible", result
    return result
