"""One model solved many times: rolling windows, resampled means and frontiers."""

from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse
from scipy.optimize import linprog

import pyomo_cvarcut as cvarcut
from benchmarks import books, families, report
from benchmarks.bench import Bench
from benchmarks.contenders import ours
from benchmarks.model_timing import Timing, in_release, warm_up

WINDOW, TAIL = 250, 0.05


def run(bench: Bench) -> None:
    table = report.Table(
        "Solving again",
        f"Medians over seeds {bench.seeds}. Building the model is on the clock.",
        *("Work", "cvarcut", "Rival", "Its time", "Speed-up", "Target", "Verdict"),
    )
    warm_up()
    for label, work, rival, theirs, target in _rows(20 if bench.quick else 1):
        if not bench.wants(label):
            continue
        pairs = [(work(seed), theirs(seed)) for seed in bench.seeds]
        mine = report.seconds(median(own.seconds for own, _ in pairs))
        if any(other is None for _, other in pairs):
            table.row(label, mine, rival, "-", "-", f"{target:g}x", "undecided")
            continue
        speed_up = median(other.seconds / own.seconds for own, other in pairs)
        verdict = "met" if speed_up >= target else "missed"
        if not all(b.objective is None or a.agrees_with(b) for a, b in pairs):
            verdict = "missed (objective)"
        other = report.seconds(median(other.seconds for _, other in pairs))
        table.row(
            label, mine, rival, other, f"{speed_up:.2g}x", f"{target:g}x", verdict
        )


def _rows(shrink: int) -> Iterator[tuple[str, Any, str, Any, float]]:
    count, size = 500 // shrink, (100_000 // shrink, 500)
    yield (
        f"{count} rolling windows of 250 x 20",
        partial(windows, count),
        "SciPy's linprog",
        partial(windows_by_scipy, count),
        1,
    )
    for name, step, target in ("solves", _solve, 4), ("frontiers", _frontier, 6):
        work = partial(resampled, step, 100 // shrink)
        label = f"{100 // shrink} {name} with resampled means, 10,000 x 10"
        yield label, work, "0.1.0", partial(in_release, work), target
    yield (
        "20 frontier points, paper {:,} x {}".format(*size),
        partial(paper, size, 20),
        "one solve by 0.1.0",
        partial(in_release, paper, size, None),
        0.2,
    )


def windows(count: int, seed: int) -> Timing:
    """The least CVaR of 20 shares, on a window that moves a day at a time."""
    returns, total = _prices(seed), 0.0
    start = perf_counter()
    m = pyo.ConcreteModel()
    m.x, m.level = pyo.Var(range(returns.shape[1]), bounds=(0, 1)), pyo.Var()
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.goal = pyo.Objective(expr=m.level)
    m.risk = cvarcut.CVaRConstraint(
        positions=m.x, profits=returns[:WINDOW], confidence=1 - TAIL, limit=m.level
    )
    for first in range(count):
        m.risk.set_scenarios(profits=returns[first : first + WINDOW])
        total += cvarcut.solve(m).objective
    return Timing(perf_counter() - start, total)


def windows_by_scipy(count: int, seed: int) -> Timing:
    returns, total = _prices(seed), 0.0
    start, width = perf_counter(), returns.shape[1]
    cost = np.r_[np.zeros(width), 1, np.full(WINDOW, 1 / (TAIL * WINDOW))]
    budget = np.r_[np.ones(width), np.zeros(WINDOW + 1)][None]
    bounds = np.array([(0, 1)] * width + [(-np.inf, np.inf)] + [(0, np.inf)] * WINDOW)
    rest = sparse.csc_array(-np.hstack([np.ones((WINDOW, 1)), np.eye(WINDOW)]))
    for first in range(count):
        rows = sparse.hstack([sparse.csc_array(-returns[first : first + WINDOW]), rest])
        total += linprog(
            cost,
            rows,
            np.zeros(WINDOW),
            budget,
            [1],
            bounds,
            options={"presolve": False},
        ).fun
    return Timing(perf_counter() - start, total)


def resampled(step: Callable[[Any], float], count: int, seed: int) -> Timing:
    """Long-only at confidence 0.9. Each mean is that of a quarter as many draws."""
    rng = np.random.default_rng(seed)
    returns, total = books.market(10_000, 10, rng), 0.0
    means = returns[rng.integers(0, 10_000, (count, 2500))].mean(axis=1)
    limit = cvarcut.cvar(-returns.mean(axis=1), confidence=0.9)
    start = perf_counter()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(10), bounds=(0, 1))
    m.mean = pyo.Param(range(10), mutable=True, initialize=0.0)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.goal = pyo.Objective(expr=pyo.sum_product(m.mean, m.x), sense=pyo.maximize)
    m.risk = cvarcut.CVaRConstraint(
        positions=m.x, profits=returns, confidence=0.9, limit=limit
    )
    for mean in means:
        m.mean.store_values(dict(enumerate(mean.tolist())))
        total += step(m)
    return Timing(perf_counter() - start, total)


def paper(size: tuple[int, int], points: int | None, seed: int) -> Timing:
    """A frontier, or without points a cold solve. The median of five."""
    case, times = families.paper(*size, seed), []
    for _ in range(5):
        start = perf_counter()
        ours.frontier(case, points) if points else ours.solve(case)
        times.append(perf_counter() - start)
    return Timing(median(times), None)


def _solve(m: Any) -> float:
    return cvarcut.solve(m).objective


def _frontier(m: Any) -> float:
    """At the first point, the tolerance on the risk buys much: leave that one out."""
    found = cvarcut.frontier(m, m.risk, points=9, progress=False)
    return found.table["objective"][1:].sum()


def _prices(seed: int) -> Any:
    from skfolio.datasets import load_sp500_dataset

    returns = load_sp500_dataset().pct_change().dropna().to_numpy()
    return returns[np.random.default_rng(seed).integers(len(returns) - 1000) :]
