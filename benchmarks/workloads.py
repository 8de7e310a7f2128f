"""One workload of each kind that the other suites time, at sizes that take seconds."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from importlib import import_module
from time import perf_counter
from typing import Any, NamedTuple

import pyomo.environ as pyo

import pyomo_cvarcut as cvarcut
from benchmarks.bench import Bench
from benchmarks.models import (
    families,
    hand_written,
    integers,
    measures,
    portfolios,
    recourse,
    repeated,
    treaties,
)
from benchmarks.models.pyomo_cases import with_block
from benchmarks.timing import Solve, Timing, ours, timed


def for_each_draw(
    model: Any, time_limit: float, solve: Solve = ours, **options: Any
) -> float | None:
    """With each of `model.draws` as the Param `model.mean`."""
    edits = (model.mean.store_values(draw) for draw in model.draws)
    return _sum_of_optima(partial(solve, model, **options), edits, time_limit)


def for_each_window(model: Any, time_limit: float, **options: Any) -> float | None:
    edits = (model.risk.set_scenarios(profits=window) for window in model.windows)
    return _sum_of_optima(partial(ours, model, **options), edits, time_limit)


def _sum_of_optima(solve: Solve, edits: Iterator[None], seconds: float) -> float | None:
    end, total = perf_counter() + seconds, 0.0
    for _ in edits:
        if (objective := solve(time_limit=max(0.0, end - perf_counter()))) is None:
            return None
        total += objective
    return total


def trace_frontier(
    model: Any, time_limit: float, points: int, **options: Any
) -> float | None:
    """At the first point, the tolerance on the risk buys much: leave that one out."""
    try:
        found = cvarcut.frontier(
            model,
            model.risk,
            points=points,
            progress=False,
            time_limit=time_limit,
            **options,
        )
    except cvarcut.InputError:  # The time ran out while it looked for an end.
        return None
    is_complete = (found.table["status"] == "optimal").all()
    return found.table["objective"][1:].sum() if is_complete else None


class Workload(NamedTuple):
    label: str
    #: Takes the seed, and gives a fresh model.
    build: Callable[[int], Any]
    #: Takes the options of `solve` too.
    task: Solve = ours
    #: Whether every correct method ends with the same objective.
    is_exact: bool = True
    #: Whether the last release can build it.
    is_released: bool = True

    def on_one_model(self, seed: int) -> "Workload":
        """It is built once, and forgets its values and cuts before each use."""
        model = self.build(seed)

        def as_new(_: int) -> Any:
            for variable in model.component_data_objects(pyo.Var):
                variable.value = None
            for block in model.component_data_objects(pyo.Block):
                if hasattr(block, "cuts"):
                    block.cuts.clear()
            return model

        return self._replace(build=as_new)

    def time(self, seed: int, cap: float, **options: Any) -> Timing:
        return timed(partial(self.task, **options), partial(self.build, seed), cap, 1)


def wanted_by(bench: Bench) -> list[Workload]:
    source = import_module(bench.workloads or __name__)
    every = source.workloads(shrink=20 if bench.quick else 1)
    return [workload for workload in every if bench.wants(workload.label)]


def workloads(shrink: int = 1) -> Iterator[Workload]:
    def sized(name: str, book: Any, rows: int, columns: int, *rest: Any) -> Workload:
        size = max(min(rows, 200), rows // shrink), columns
        return Workload(
            "{} {:,} x {:,}".format(name, *size), partial(book, *size), *rest
        )

    for family, rows, columns in (
        (families.paper, 1000, 100),
        (families.paper, 10_000, 200),
        (families.paper, 500_000, 1000),
        (families.paper_factors, 500_000, 2000),
        (families.long_only, 1000, 100),
        (families.long_only, 100_000, 200),
        (families.long_short, 1000, 100),
        (families.long_short, 10_000, 200),
        (families.long_short, 50_000, 300),
        (families.least_cvar, 10_000, 200),
        (families.catastrophe, 10_000, 200),
        (families.catastrophe_sparse, 100_000, 1000),
    ):
        name = family.__name__.replace("_", "-")
        yield sized(name, partial(_of_family, family), rows, columns)
    yield sized("tail of 20%", partial(portfolios.plain, tail=0.2), 50_000, 30)
    yield sized("tail of 50%", partial(portfolios.plain, tail=0.5), 50_000, 40)
    yield sized("few positions", partial(portfolios.plain, tail=0.1), 20_000, 12)
    yield sized("wide", portfolios.plain, 60, 3000)
    yield sized("130/30 fund", portfolios.gross_exposure, 10_000, 400)
    yield sized("turnover cap", portfolios.trading_costs, 20_000, 500)
    yield sized("41 limits", partial(treaties.by_peril, zones=40), 100_000, 1000)
    yield sized("20 desks", partial(portfolios.desks, count=20, room=2), 20_000, 200)
    yield sized("one zone", treaties.one_zone, 500_000, 40)
    yield sized("four periods", portfolios.periods, 2000, 50)
    yield sized("liability tree", recourse.liabilities, 20, 8)
    yield sized("hand-written CVaR", hand_written.mean_less_cvar, 5000, 30)
    for where in "objective", "budget", "tracking":
        book = partial(portfolios.market_impact, where=where)
        yield sized(f"quadratic {where}", book, 5000, 500)

    for name, least in ("CDaR", measures.least_cdar), ("EVaR", measures.least_evar):
        yield sized(f"least {name}, long-only", least, 10_000, 100)
        short = partial(least, bounds=measures.LONG_SHORT)
        yield sized(f"least {name}, long-short", short, 5000, 100)
    for name in measures.FUNCTIONS:
        work = sized(name, partial(measures.least_mean, name), 20_000, 100)
        yield work._replace(is_released=False)
    yield sized("least CDaR on paths", measures.least_cdar_on_paths, 200_000, 20)
    yield sized(
        "least CDaR, squares capped", measures.least_cdar_with_squares, 3000, 40
    )
    yield sized("dominance", measures.dominance, 30_000, 76)
    yield sized("smooth spectrum", measures.smooth_spectrum, 20_000, 100)

    yield sized(
        "30 resampled means", repeated.resampled_means, 10_000, 10, for_each_draw
    )
    yield sized(
        "50 rolling windows", repeated.rolling_windows, 250, 20, for_each_window
    )
    frontier = partial(trace_frontier, points=12)
    yield sized("frontier", partial(portfolios.plain, share=1), 10_000, 10, frontier)
    yield sized("frontier", partial(portfolios.plain, share=1), 5000, 100, frontier)
    paper = partial(_of_family, families.paper)
    yield sized("frontier, paper", paper, 200_000, 500, frontier)

    yield sized("value-at-risk", treaties.under_value_at_risk, 10_000, 200, ours, False)
    for name, book, rows, columns, gap in (
        ("six names", partial(_of_family, families.few_names), 10_000, 50, 1e-4),
        ("fees", integers.fees, 500, 40, 1e-4),
        ("take or leave", integers.take_or_leave, 4000, 60, 1e-4),
        ("take or leave, within 1%,", integers.take_or_leave, 50_000, 600, 1e-2),
        ("ten names, first point,", integers.ten_names, 50_000, 400, 0.5),
    ):
        yield sized(name, book, rows, columns, partial(ours, rel_gap=gap), False)


#: Two of the largest cases would not fit in memory.
@lru_cache(maxsize=1)
def _case(family: Any, rows: int, columns: int, seed: int) -> Any:
    return family(rows, columns, seed)


def _of_family(family: Any, rows: int, columns: int, seed: int) -> Any:
    return with_block(_case(family, rows, columns, seed))
