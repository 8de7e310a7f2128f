"""Models that were written without the block: beside 0.2.0, and beside appsi_highs."""

from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from timeit import Timer
from typing import Any

import pyomo.environ as pyo

import pyomo_cvarcut
from benchmarks import books, report
from benchmarks import written_books as written
from benchmarks.bench import Bench
from benchmarks.model_timing import Solve, Timing, ours, released, timed, warm_up
from pyomo_cvarcut._solve.reading.model_arrays import ModelArrays

CAP = 30
SHAPE = 20_000, 50
#: Each with how many times faster than release 0.2.0 it should be.
SPELLINGS = {
    "mean less CVaR, returns as Vars": (written.mean_less_cvar, 5),
    "a cap, with probabilities": (written.capped, 2),
    "three levels, each a Var": (written.three_levels, 2),
    "a threshold that binds at 0": (
        partial(written.mean_less_cvar, bounds=(None, 0)),
        2,
    ),
    "a floor under each return": (partial(written.mean_less_cvar, floor=0.7), 2),
    "six names": (written.few_names, 2),
    "the block on returns as Vars": (written.block_on_outcomes, 2),
}
#: Each with the same model for appsi_highs, and its size.
RECOURSE = {
    "storage": (written.storage, written.storage, (250, 24)),
    "storage, with the block": (written.storage_with_block, written.storage, (250, 24)),
    "newsvendor": (written.newsvendor, written.newsvendor, (2000, 10)),
}
READ = {
    "rows of numbers": (written.mean_less_cvar, (2000, 50)),
    "rows of mutable Params": (written.with_params, (2000, 50)),
    "trades": (books.trading_costs, (200, 5000)),
    "a small book with trades": (books.trading_costs, (250, 20)),
}


def run(bench: Bench) -> None:
    warm_up()
    with released("0.2.0") as call:
        if call:
            _spellings(bench, call)
            _reading(bench, call)
    _recourse(bench)


def _spellings(bench: Bench, in_release: Callable[..., Timing]) -> None:
    table = report.Table(
        "Existing models",
        "{:,} scenarios x {} assets. ".format(*(shape := _shrunk(bench, SHAPE)))
        + f"Geometric means over seeds {bench.seeds}. Building the model is off the "
        "clock, and reading it is on it.",
        *("Spelling", "Time", "Release 0.2.0", "Faster by", "Target", "Same objective"),
    )
    for label, (book, target) in SPELLINGS.items():
        if bench.wants(label):
            sides = partial(_once, ours, book), partial(in_release, _once, ours, book)
            own, old = _in_turns(bench, shape, *sides)
            table.row(label, *_compared(own, old), f"{target}x", _agree(own, old))


def _reading(bench: Bench, in_release: Callable[..., Timing]) -> None:
    table = report.Table(
        "Reading a model",
        f"From Pyomo to arrays. Geometric means over seeds {bench.seeds}, each the "
        "least of several readings.",
        *("Model", "Time", "Release 0.2.0", "Faster by"),
    )
    for label, (book, shape) in READ.items():
        if bench.wants(label):
            sides = partial(_read, book), partial(in_release, _read, book)
            timings = _in_turns(bench, shape := _shrunk(bench, shape), *sides)
            table.row("{}, {:,} x {:,}".format(label, *shape), *_compared(*timings))


def _recourse(bench: Bench) -> None:
    table = report.Table(
        "Recourse",
        f"Geometric means over seeds {bench.seeds}. For appsi_highs, the CVaR is "
        "written by hand. The last time is ours with solver_options={'solver': 'ipm'}.",
        *("Model", "Time", "appsi_highs", "Faster by", "Interior point"),
        "Same objective",
    )
    for label, (book, by_hand, shape) in RECOURSE.items():
        if bench.wants(label):
            own, plain, interior = _in_turns(
                bench,
                shape := _shrunk(bench, shape),
                partial(_once, ours, book),
                partial(_once, _on_appsi_highs, by_hand),
                partial(_once, _by_interior_point, book),
            )
            table.row(
                "{}, {:,} x {}".format(label, *shape),
                *_compared(own, plain),
                report.seconds(_mean(interior)),
                _agree(own, plain),
            )


def _in_turns(
    bench: Bench, shape: tuple[int, int], *sides: Callable[..., Timing]
) -> list[list[Timing]]:
    """Each side's timings. They take turns, since the machine's speed drifts."""
    cap = bench.cap or CAP
    runs = [[side((*shape, seed), cap) for side in sides] for seed in bench.seeds]
    return [list(each) for each in zip(*runs, strict=True)]


def _once(solve: Solve, book: Any, size: tuple[int, ...], cap: float) -> Timing:
    return timed(solve, partial(book, *size), cap, 1)


def _read(book: Any, size: tuple[int, ...], cap: float) -> Timing:
    """As a solve does it, with the garbage collector paused."""
    model = book(*size)
    timer = Timer(partial(ModelArrays, model))
    count = max(3, int(1 / timer.timeit(1)))
    return Timing(min(timer.repeat(count, 1)), 0.0)


def _shrunk(bench: Bench, shape: tuple[int, int]) -> tuple[int, int]:
    return (max(20, shape[0] // 100), shape[1]) if bench.quick else shape


def _mean(timings: list[Timing]) -> float:
    return geometric_mean(each.seconds for each in timings)


def _compared(own: list[Timing], rival: list[Timing]) -> list[str]:
    over = "> " * any(each.objective is None for each in rival)
    has_failed = any(each.objective is None for each in own)
    return [
        "failed" if has_failed else report.seconds(_mean(own)),
        over + report.seconds(_mean(rival)),
        f"{over}{report.figure(_mean(rival) / _mean(own))}x",
    ]


def _agree(own: list[Timing], rival: list[Timing]) -> bool | str:
    pairs = [pair for pair in zip(own, rival, strict=True) if pair[1].objective]
    return all(a.agrees_with(b) for a, b in pairs) if pairs else "-"


def _on_appsi_highs(model: Any, cap: float) -> float | None:
    solver = pyo.SolverFactory("appsi_highs")
    results = solver.solve(model, timelimit=cap, load_solutions=False)
    if not pyo.check_optimal_termination(results):
        return None
    model.solutions.load_from(results)
    return float(model.goal())


def _by_interior_point(model: Any, cap: float) -> float | None:
    return pyomo_cvarcut.solve(
        model,
        time_limit=cap,
        solver_options={"solver": "ipm"},
        raise_exception_on_nonoptimal_result=False,
    ).objective
