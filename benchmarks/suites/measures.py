"""Drawdown, entropic and dominance limits and long spectra, beside skfolio or CVaR."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from multiprocessing import get_context
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_cvarcut as cvarcut
from benchmarks import books, report
from benchmarks.bench import Bench
from benchmarks.contenders.pyomo_models import dot
from benchmarks.model_timing import Timing, ours, timed, warm_up

CAP = 90
LONG_ONLY, LONG_SHORT = (0, 1), (-0.1, 0.1)
#: Takes the model and the returns, and adds the block and the objective.
Aim = Callable[[Any, Any], None]


def run(bench: Bench) -> None:
    cap = bench.cap or CAP
    table = report.Table(
        "Other measures",
        f"Medians over seeds {bench.seeds}. Building our model is off the clock. "
        f"skfolio is stopped at {cap:g} s.",
        *("Case", "cvarcut", "Rival", "Its time", "Speed-up", "Target", "Verdict"),
    )
    warm_up()
    for name, aim, size, bounds, rival, target in _rows():
        size = (min(size[0], 600), min(size[1], 20)) if bench.quick else size
        if not bench.wants(label := "{} {:,} x {}".format(name, *size)):
            continue
        pairs = []
        for seed in bench.seeds:
            own = timed(ours, partial(model, aim, size, bounds, seed), cap)
            if isinstance(rival, str):
                pairs.append((own, _by_skfolio(rival, size, bounds, seed, cap)))
            else:
                other = timed(ours, partial(model, rival, size, bounds, seed), cap)
                pairs.append((own, Timing(other.seconds, own.objective)))
        speed_up = median(other.seconds / own.seconds for own, other in pairs)
        more = "> " * any(other.objective is None for _, other in pairs)
        is_right = all(_is_as_good(*pair) for pair in pairs)
        mine, theirs = (median(pair[i].seconds for pair in pairs) for i in (0, 1))
        table.row(
            label,
            report.seconds(mine),
            "skfolio" if isinstance(rival, str) else "one CVaR limit",
            more + report.seconds(theirs),
            f"{more}{report.figure(speed_up)}x",
            f"{target:.2g}x",
            "met" if is_right and speed_up >= target else "missed",
        )
    _memory(bench)


def _rows() -> Iterator[tuple[str, Aim, tuple[int, int], Any, Aim | str, float]]:
    kinds = (
        ("CDaR", cvarcut.CDaRConstraint, 50, 10),
        ("EVaR", cvarcut.EVaRConstraint, 30, 5),
    )
    for name, kind, first, second in kinds:
        aim = partial(least, kind)
        yield f"least {name}, long-only", aim, (10_000, 100), LONG_ONLY, name, first
        yield f"least {name}, long-short", aim, (5000, 100), LONG_SHORT, name, second
    least_cvar = partial(least, cvarcut.CVaRConstraint)
    yield (
        "least CDaR on paths of 100",
        on_paths,
        (200_000, 20),
        LONG_ONLY,
        least_cvar,
        1 / 5,
    )
    yield "dominance", dominant, (30_000, 76), LONG_ONLY, partial(capped, 1), 1 / 10
    yield (
        "smooth spectrum",
        smooth,
        (20_000, 100),
        LONG_SHORT,
        partial(capped, 0.7),
        1 / 20,
    )


def model(aim: Aim, size: tuple[int, int], bounds: Any, seed: int) -> Any:
    returns = books.market(*size, np.random.default_rng(seed))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size[1]), bounds=bounds)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.goal = pyo.Objective(
        expr=dot(returns.mean(axis=0), m.x.values()), sense=pyo.maximize
    )
    aim(m, returns)
    return m


def least(kind: Any, m: Any, returns: Any, **more: Any) -> None:
    m.level = pyo.Var()
    m.goal.set_value(-m.level)
    m.risk = kind(
        positions=m.x, profits=returns, confidence=0.95, limit=m.level, **more
    )


def on_paths(m: Any, returns: Any) -> None:
    least(cvarcut.CDaRConstraint, m, returns, paths=np.arange(len(returns)) // 100)


def dominant(m: Any, returns: Any) -> None:
    index = returns.mean(axis=1)
    m.risk = cvarcut.DominanceConstraint(
        positions=m.x, profits=returns, benchmark=index
    )


def capped(share: float, m: Any, returns: Any, **measure: Any) -> None:
    measure = measure or {"confidence": 0.95}
    limit = share * cvarcut.cvar(-returns.mean(axis=1), **measure)
    m.risk = cvarcut.CVaRConstraint(
        positions=m.x, profits=returns, limit=limit, **measure
    )


def smooth(m: Any, returns: Any) -> None:
    weights = np.exp(-20 * np.arange(len(returns)) / len(returns))
    capped(0.7, m, returns, spectrum=weights / weights.sum())


def _is_as_good(own: Timing, other: Timing) -> bool:
    if own.objective is None or other.objective is None:
        return own.objective is not None
    return own.objective >= other.objective - 1e-5 * abs(other.objective)


def _by_skfolio(name: str, size: Any, bounds: Any, seed: int, cap: float) -> Timing:
    """In a process of its own, which the cap can end."""
    with get_context("spawn").Pool(1) as pool:
        pool.apply(_fit, (name, (50, 20), bounds, 0))
        fitting = pool.apply_async(_fit, (name, size, bounds, seed))
        fitting.wait(cap)
        return fitting.get() if fitting.ready() else Timing(cap, None)


def _fit(name: str, size: Any, bounds: Any, seed: int) -> Timing:
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    returns = books.market(*size, np.random.default_rng(seed))
    start = perf_counter()
    fitted = MeanRisk(
        risk_measure=RiskMeasure[name.upper()],
        min_weights=bounds[0],
        max_weights=bounds[1],
        solver_params={"direct_solve_method": "qdldl"},
    ).fit(100 * returns)
    seconds = perf_counter() - start
    return Timing(seconds, -getattr(fitted.predict(returns), name.lower()))


def _memory(bench: Bench) -> None:
    size = (20_000, 20) if bench.quick else (1_000_000, 200)
    if not bench.wants(label := "least EVaR {:,} x {}".format(*size)):
        return
    m = model(partial(least, cvarcut.EVaRConstraint), size, LONG_ONLY, bench.seeds[0])
    tracemalloc.start()
    seconds = cvarcut.solve(m).seconds
    share = tracemalloc.get_traced_memory()[1] / (8 * size[0] * size[1])
    tracemalloc.stop()
    note = "The peak of the solve's allocations, as a share of the matrix."
    table = report.Table(
        "EVaR's memory", note, "Case", "Time", "Extra", "Target", "Verdict"
    )
    verdict = "met" if share < 0.15 else "missed"
    table.row(label, report.seconds(seconds), f"{share:.1%}", "under 15%", verdict)
