"""Models that were written without the block: beside 0.2.0, and beside appsi_highs."""

from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any

import pyomo.environ as pyo

import pyomo_cvarcut
from benchmarks import report
from benchmarks import written_books as books
from benchmarks.bench import Bench
from benchmarks.model_timing import Timing, ours, released, timed, warm_up

CAP = 60
SHAPE = 20_000, 50
#: Each with how many times faster than release 0.2.0 it should be.
SPELLINGS = {
    "mean less CVaR, returns as Vars": (books.mean_less_cvar, 5),
    "a cap, with probabilities": (books.capped, 2),
    "three levels, each a Var": (books.three_levels, 2),
    "a threshold that binds at 0": (partial(books.mean_less_cvar, bounds=(None, 0)), 2),
    "a floor under each return": (partial(books.mean_less_cvar, floor=0.7), 2),
    "six names": (books.few_names, 2),
    "the block on returns as Vars": (books.block_on_outcomes, 2),
}
RECOURSE = {
    "storage": (books.storage, (1000, 24)),
    "storage, with the block": (partial(books.storage, with_block=True), (1000, 24)),
    "newsvendor": (books.newsvendor, (3000, 10)),
}


def run(bench: Bench) -> None:
    warm_up()
    _spellings(bench)
    _recourse(bench)


def _spellings(bench: Bench) -> None:
    table = report.Table(
        "Existing models",
        "{:,} scenarios x {} assets. ".format(*(shape := _shrunk(bench, SHAPE)))
        + f"Geometric means over seeds {bench.seeds}. Building the model is off the "
        "clock, and reading it is on it.",
        *("Spelling", "Time", "Release 0.2.0", "Faster by", "Target", "Same objective"),
    )
    with released("0.2.0") as call:
        for label, (book, target) in SPELLINGS.items():
            if call and bench.wants(label):
                own, old = _in_turns(
                    bench, book, shape, partial(timed, ours), partial(call, timed, ours)
                )
                table.row(label, *_compared(own, old), f"{target}x", _agree(own, old))


def _recourse(bench: Bench) -> None:
    table = report.Table(
        "Recourse",
        f"Geometric means over seeds {bench.seeds}. For appsi_highs, the CVaR is "
        "written by hand. The last time is ours with solver_options={'solver': 'ipm'}.",
        *("Model", "Time", "appsi_highs", "Faster by", "Interior point"),
        "Same objective",
    )
    for label, (book, shape) in RECOURSE.items():
        if bench.wants(label):
            shape, by_hand = _shrunk(bench, shape), getattr(book, "func", book)

            def rival(build: Any, *rest: Any, by_hand: Any = by_hand) -> Timing:
                return timed(_on_appsi_highs, partial(by_hand, *build.args), *rest)

            sides = partial(timed, ours), rival, partial(timed, _by_interior_point)
            own, plain, interior = _in_turns(bench, book, shape, *sides)
            table.row(
                "{}, {:,} x {}".format(label, *shape),
                *_compared(own, plain),
                report.seconds(_mean(interior)),
                _agree(own, plain),
            )


def _in_turns(
    bench: Bench, book: Any, shape: tuple[int, int], *sides: Callable[..., Timing]
) -> list[list[Timing]]:
    """Each side's timings. They take turns, since the machine's speed drifts."""
    builds = [partial(book, *shape, seed) for seed in bench.seeds]
    runs = [[side(build, bench.cap or CAP, 1) for side in sides] for build in builds]
    return [list(each) for each in zip(*runs, strict=True)]


def _shrunk(bench: Bench, shape: tuple[int, int]) -> tuple[int, int]:
    return (shape[0] // 100, shape[1]) if bench.quick else shape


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
