"""Each accelerator switched off in turn, on work of the kind that it is there for."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache, partial
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo

import pyomo_cvarcut as cvarcut
from benchmarks import books, families, integer_books, report
from benchmarks.bench import Bench
from benchmarks.contenders import ours
from benchmarks.model_timing import warm_up
from benchmarks.suites import again, measures

CAP = 6
#: An integer search that cannot finish is judged by its best point after so long.
SHORT_SEARCH = 2
#: An accelerator has to buy this factor in time, or this share of the objective.
LEAST_FACTOR, LEAST_SHARE = 1.05, 1e-4
REPEATS, REPEAT_SECONDS = 5, 1.5
CUTS, GUESS = "_engine.cuts.", "_engine.finish.guess."
INTEGERS = "_engine.search.integers."


class Work(NamedTuple):
    label: str
    #: Takes the seed, and gives the seconds or the objective.
    run: Callable[[int], float]
    #: For each accelerator, the values that switch it off.
    switches: dict[str, dict[str, Any]]
    is_timed: bool = True


def nothing(*_: Any, **__: Any) -> None:
    return None


def no_work(*_: Any) -> float:
    return 0.0


def run(bench: Bench) -> None:
    table = report.Table(
        "Accelerators",
        f"Medians over seeds {bench.seeds}. A solve ends at {CAP} s. Percentages "
        f"compare the best points after {SHORT_SEARCH} s.",
        *("Accelerator", "Work", "With", "Without", "It buys", "Verdict"),
    )
    warm_up()
    for work in _works(20 if bench.quick else 1):
        pairs: dict[str, list[list[float]]] = {
            name: [] for name in work.switches if bench.wants(f"{name}, {work.label}")
        }
        for seed in bench.seeds:
            for name, own in pairs.items():
                own.append(_with_and_without(work, work.switches[name], seed))
            # Two of the largest cases would not fit in memory.
            _case.cache_clear()
        for name, own in pairs.items():
            table.row(name, work.label, *_cells(work, own))


def _with_and_without(work: Work, values: dict[str, Any], seed: int) -> list[float]:
    """In turns, so that a drift in the machine's speed hits both."""
    pairs: list[tuple[float, float]] = []
    start = perf_counter()
    while len(pairs) < (REPEATS if work.is_timed else 1):
        on = work.run(seed)
        with ExitStack() as stack:
            for target, value in values.items():
                stack.enter_context(patch(f"pyomo_cvarcut.{target}", value))
            pairs.append((on, work.run(seed)))
        is_clear = max(pairs[-1]) > 2 * min(pairs[-1])
        if is_clear and perf_counter() - start > REPEAT_SECONDS:
            break
    return list(np.median(pairs, axis=0))


def _cells(work: Work, pairs: list[list[float]]) -> tuple[str, ...]:
    on, off = np.median(pairs, axis=0)
    if work.is_timed:
        factor, more = median(b / a for a, b in pairs), "> " * int(off >= CAP)
        shown = report.seconds(on), more + report.seconds(off), f"{more}{factor:.2f}x"
        return *shown, "met" if factor >= LEAST_FACTOR else "missed"
    share = median((a - b) / abs(a) for a, b in pairs)
    shown = f"{on:.5g}", f"{off:.5g}", f"{share:.2%}"
    return *shown, "met" if share >= LEAST_SHARE else "missed"


@cache
def _case(family: Any, size: tuple[int, int], seed: int) -> Any:
    return family(*size, seed)


def _seconds(build: Callable[[int], Any], seed: int, **options: Any) -> float:
    model, start = build(seed), perf_counter()
    cvarcut.solve(
        model, time_limit=CAP, raise_exception_on_nonoptimal_result=False, **options
    )
    return perf_counter() - start


def _best(build: Callable[[int], Any], seed: int) -> float:
    result = cvarcut.solve(
        build(seed), time_limit=SHORT_SEARCH, raise_exception_on_nonoptimal_result=False
    )
    return -np.inf if result.objective is None else result.objective


def _works(shrink: int) -> Iterator[Work]:
    def of_family(family: Any, rows: int, columns: int, switches: Any) -> Work:
        size = max(200, rows // shrink), columns
        label = "{} {:,} x {:,}".format(family.__name__.replace("_", "-"), *size)
        build = partial(_case, family, size)
        return Work(
            label,
            partial(_seconds, lambda seed: ours.build_model(build(seed))),
            switches,
        )

    def of_book(
        name: str,
        book: Any,
        rows: int,
        columns: int,
        switches: Any,
        judge: Any = _seconds,
    ) -> Work:
        size = max(min(rows, 200), rows // shrink), columns
        build = partial(book, *size)
        label = "{} {:,} x {:,}".format(name, *size)
        return Work(label, partial(judge, build), switches, judge is not _best)

    def least(kind: Any, rows: int, columns: int, seed: int) -> Any:
        aim = partial(measures.least, kind)
        return measures.model(aim, (rows, columns), measures.LONG_SHORT, seed)

    def with_squares(rows: int, columns: int, seed: int) -> Any:
        m = least(cvarcut.CDaRConstraint, rows, columns, seed)
        m.squares = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= 0.2)
        return m

    yield of_family(families.paper, 500_000, 1000, {
        "working set": {CUTS + "working_set.SMALLEST_WORTHWHILE_CELLS": np.inf},
        "first working set": {CUTS + "separator.Separator.prime": nothing},
        "cuts by difference": {CUTS + "working_set.INCREMENTAL_CELLS": np.inf},
        "products by difference": {CUTS + "working_set.NEARBY_CELLS": np.inf},
        "threads": {"_parallel._shared": map},
    })  # fmt: skip
    yield of_family(families.paper, 1_000_000, 1000, {
        "mean of the last points": {CUTS + "stabiliser.NEARLY": 0},
    })  # fmt: skip
    yield of_family(families.long_only, 100_000, 200, {
        "cuts at the average": {CUTS + "stabiliser.Stabiliser.advance": _at_the_point},
    })  # fmt: skip
    yield of_family(families.long_short, 50_000, 300, {
        "exact finish": {CUTS + "finisher.can_finish": nothing},
        "interior-point guess": {"_engine.finish.switch.MARGIN_OF_GUESS": np.inf},
        "guess on samples first": {GUESS + "guesser.Guesser._depth": lambda *_: 0},
        "single precision": {GUESS + "relaxation.SINGLE_PRECISION_FROM": np.inf},
        "starting basis": {"_engine.master.highs.HighsBackend._start_from": nothing},
    })  # fmt: skip
    yield of_book("long tail", partial(books.plain, tail=0.2), 50_000, 30, {
        "guess by cones": {"_engine.finish.switch.LONG_TAIL": np.inf},
    })  # fmt: skip
    yield of_book("130/30 fund", books.gross_exposure, 10_000, 800, {
        "sparse elimination": {GUESS + "elimination.FEWEST_ELIMINATED": np.inf},
        "held columns": {GUESS + "free_columns.SPARE": 10**6},
        "held trades": {GUESS + "bundles.MOST_ENTRIES": 0},
    })  # fmt: skip
    yield of_book("41 limits", partial(books.treaties, zones=40), 100_000, 1000, {
        "loss-free years left out": {"_risk.function.MOSTLY_FILLED": -1},
    })  # fmt: skip
    yield of_book("20 desks", partial(books.desks, count=20, room=2), 20_000, 200, {
        "slack limits rest": {CUTS + "separator.Separator.rest": nothing},
    })  # fmt: skip
    yield of_book("one zone", books.one_zone, 500_000, 40, {
        "selection by sample": {"_risk.ranking.FEW_VALUES": np.inf},
    })  # fmt: skip
    yield of_book("market impact", books.market_impact, 5000, 500, {
        "first cut for quadratics": {CUTS + "loop.Loop._first_cuts": lambda *_: {}},
    })  # fmt: skip
    yield of_book("least EVaR", partial(least, cvarcut.EVaRConstraint), 5000, 100, {
        "Newton steps": {CUTS + "stepper.Stepper.suits": nothing},
    })  # fmt: skip
    yield of_book("least CDaR", partial(least, cvarcut.CDaRConstraint), 5000, 100, {
        "drawdowns on all periods": {CUTS + "stepper.MARGIN_OF_WHOLE": np.inf},
    })  # fmt: skip
    yield of_book("least CDaR, squares capped,", with_squares, 3000, 60, {
        "idle cuts dropped": {"_engine.master.master.Master.prune": nothing},
    })  # fmt: skip
    yield Work("30 solves with resampled means", _resampled, {
        "kept master": {CUTS + "kept_master.KeptSolver.can_hold": nothing},
    })  # fmt: skip
    yield Work("frontier, paper 200,000 x 500", partial(_frontier, 200_000 // shrink), {
        "points checked in batches": {"_analysis.shortlist.CHEAP_PASS": np.inf},
    })  # fmt: skip
    yield of_family(families.few_names, 10_000, 50, {
        "own tree": {INTEGERS + "strategy._search_ourselves": nothing},
    })  # fmt: skip
    yield of_book("take or leave", integer_books.take_or_leave, 4000, 80, {
        "settings for a proof": {"_engine.master.highs.PROOF_DEFAULTS": {}},
    })  # fmt: skip
    yield of_book("take or leave", integer_books.take_or_leave, 20_000, 400, {
        "unit steps": {INTEGERS + "steps.UnitSteps.search": nothing},
    }, _best)  # fmt: skip
    yield of_book("ten names", integer_books.ten_names, 10_000, 400, {
        "neighbourhoods": {INTEGERS + "neighbourhoods.Neighbourhoods.search": no_work},
    }, _best)  # fmt: skip
    yield of_book("first point, ten names", integer_books.ten_names, 50_000, 400, {
        "dive": {INTEGERS + "dive.Dive.run": nothing},
        "fixed positions left out": {"_engine.narrowing.WORTHWHILE": 0},
    }, partial(_seconds, rel_gap=0.5))  # fmt: skip


def _at_the_point(stabiliser: Any, risk: Any, x: Any, at_x: Any) -> Any:
    stabiliser.positions = x
    return at_x


def _resampled(seed: int) -> float:
    return again.resampled(lambda m: cvarcut.solve(m).objective, 30, seed).seconds


def _frontier(rows: int, seed: int) -> float:
    case, start = _case(families.paper, (rows, 500), seed), perf_counter()
    ours.frontier(case, 20)
    return perf_counter() - start
