"""One workload of each kind that the other suites time, at sizes that take seconds."""

import gc
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from importlib import import_module
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

import pyomo_cvarcut as cvarcut
from benchmarks import books, families, integer_books, written_books
from benchmarks.bench import Bench
from benchmarks.contenders import ours
from benchmarks.contenders.pyomo_models import dot
from benchmarks.model_timing import Timing, move_to_first_core
from benchmarks.suites import measures, quantiles

#: Takes a model and the options of `solve`. Gives the objective, or None if cut short.
Task = Callable[..., float | None]


def solve_once(model: Any, **options: Any) -> float | None:
    result = cvarcut.solve(model, raise_exception_on_nonoptimal_result=False, **options)
    return result.objective if result.status.endswith("optimal") else None


def solve_for_each_draw(model: Any, time_limit: float, **options: Any) -> float | None:
    """The sum of the optima, with each of `model.draws` as the Param `model.mean`."""
    end, total = perf_counter() + time_limit, 0.0
    for draw in model.draws:
        model.mean.store_values(draw)
        left = max(0.0, end - perf_counter())
        if (objective := solve_once(model, time_limit=left, **options)) is None:
            return None
        total += objective
    return total


def solve_for_each_window(model: Any, **options: Any) -> float | None:
    total = 0.0
    for window in model.windows:
        model.risk.set_scenarios(profits=window)
        total += solve_once(model, **options) or 0.0
    return total


def trace_frontier(model: Any, points: int, **options: Any) -> float | None:
    """At the first point, the tolerance on the risk buys much: leave that one out."""
    try:
        found = cvarcut.frontier(
            model, model.risk, points=points, progress=False, **options
        )
    except cvarcut.InputError:  # The time ran out while it looked for an end.
        return None
    is_complete = (found.table["status"] == "optimal").all()
    return found.table["objective"][1:].sum() if is_complete else None


class Workload(NamedTuple):
    label: str
    #: Takes the seed, and gives a fresh model.
    build: Callable[[int], Any]
    task: Task = solve_once
    #: Whether every correct method ends with the same objective.
    is_exact: bool = True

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
        """Building the model is off the clock."""
        model = self.build(seed)
        gc.collect()
        move_to_first_core()
        start = perf_counter()
        objective = self.task(model, time_limit=cap, **options)
        return Timing(perf_counter() - start, objective)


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
    yield sized("tail of 20%", partial(books.plain, tail=0.2), 50_000, 30)
    yield sized("tail of 50%", partial(books.plain, tail=0.5), 50_000, 40)
    yield sized("few positions", partial(books.plain, tail=0.1), 20_000, 12)
    yield sized("wide", books.plain, 60, 3000)
    yield sized("130/30 fund", books.gross_exposure, 10_000, 400)
    yield sized("turnover cap", books.trading_costs, 20_000, 500)
    yield sized("41 limits", partial(books.treaties, zones=40), 100_000, 1000)
    yield sized("20 desks", partial(books.desks, count=20, room=2), 20_000, 200)
    yield sized("one zone", books.one_zone, 500_000, 40)
    yield sized("four periods", books.periods, 2000, 50)
    yield sized("liability tree", books.liabilities, 20, 8)
    yield sized("hand-written CVaR", written_books.mean_less_cvar, 5000, 30)
    for where in "objective", "budget", "tracking":
        book = partial(books.market_impact, where=where)
        yield sized(f"quadratic {where}", book, 5000, 500)

    cdar = partial(measures.least, cvarcut.CDaRConstraint)
    evar = partial(measures.least, cvarcut.EVaRConstraint)
    for name, aim, bounds, rows, columns in (
        ("least CDaR, long-only", cdar, measures.LONG_ONLY, 10_000, 100),
        ("least CDaR, long-short", cdar, measures.LONG_SHORT, 5000, 100),
        ("least CDaR on paths", measures.on_paths, measures.LONG_ONLY, 200_000, 20),
        ("least CDaR, squares capped", _with_squares, measures.LONG_SHORT, 3000, 40),
        ("least EVaR, long-only", evar, measures.LONG_ONLY, 10_000, 100),
        ("least EVaR, long-short", evar, measures.LONG_SHORT, 5000, 100),
        ("dominance", measures.dominant, measures.LONG_ONLY, 30_000, 76),
        ("smooth spectrum", measures.smooth, measures.LONG_SHORT, 20_000, 100),
    ):
        yield sized(name, partial(_of_measure, aim, bounds), rows, columns)

    yield sized("30 resampled means", _resampled, 10_000, 10, solve_for_each_draw)
    yield sized("50 rolling windows", _rolling, 250, 20, solve_for_each_window)
    frontier = partial(trace_frontier, points=12)
    yield sized("frontier", partial(books.plain, share=1), 10_000, 10, frontier)
    yield sized("frontier", partial(books.plain, share=1), 5000, 100, frontier)
    paper = partial(_of_family, families.paper)
    yield sized("frontier, paper", paper, 200_000, 500, frontier)

    yield sized("value-at-risk", quantiles.treaties, 10_000, 200, solve_once, False)
    for name, book, rows, columns, gap in (
        ("six names", partial(_of_family, families.few_names), 10_000, 50, 1e-4),
        ("fees", integer_books.fees, 500, 40, 1e-4),
        ("take or leave", integer_books.take_or_leave, 4000, 60, 1e-4),
        ("take or leave, within 1%,", integer_books.take_or_leave, 50_000, 600, 1e-2),
        ("ten names, first point,", integer_books.ten_names, 50_000, 400, 0.5),
    ):
        yield sized(name, book, rows, columns, partial(solve_once, rel_gap=gap), False)


#: Two of the largest cases would not fit in memory.
@lru_cache(maxsize=1)
def _case(family: Any, rows: int, columns: int, seed: int) -> Any:
    return family(rows, columns, seed)


def _of_family(family: Any, rows: int, columns: int, seed: int) -> Any:
    return ours.build_model(_case(family, rows, columns, seed))


def _of_measure(aim: Any, bounds: Any, rows: int, columns: int, seed: int) -> Any:
    return measures.model(aim, (rows, columns), bounds, seed)


def _with_squares(m: Any, returns: Any) -> None:
    measures.least(cvarcut.CDaRConstraint, m, returns)
    m.squares = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= 0.2)


def _resampled(rows: int, columns: int, seed: int) -> Any:
    m = books.plain(rows, columns, seed, short=False, share=1, tail=0.1)
    rng = np.random.default_rng(seed)
    returns = books.market(rows, columns, rng)
    means = returns[rng.integers(0, rows, (30, rows // 4))].mean(axis=1)
    m.draws = [dict(enumerate(mean.tolist())) for mean in means]
    m.mean = pyo.Param(m.assets, mutable=True, initialize=m.draws[0])
    m.goal.set_value(pyo.sum_product(m.mean, m.x))
    return m


def _rolling(rows: int, columns: int, seed: int) -> Any:
    m = books.plain(rows, columns, seed, short=False)
    returns = books.market(rows + 50, columns, np.random.default_rng(seed))
    m.windows = [returns[first : first + rows] for first in range(50)]
    m.goal.set_value(dot(returns.mean(axis=0), m.x.values()) - m.level)
    return m
