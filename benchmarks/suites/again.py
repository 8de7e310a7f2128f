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
from benchmarks.answer import TOLERANCE
from benchmarks.bench import Bench
from benchmarks.contenders import ours
from benchmarks.model_timing import Timing, warm_up

WINDOW, TAIL = 250, 0.05
#: As in fortitudo.tech's benchmark problems.
SCENARIOS, ASSETS, CONFIDENCE, POINTS = 10_000, 10, 0.9, 9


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
    count, label = 40 // shrink, "{} {} with resampled means, 10,000 x 10"
    yield (
        label.format(count, "solves"),
        partial(resampled, _solve, count),
        "the reformulation, kept in appsi_highs",
        partial(resampled, _solve_reformulation, count),
        4,
    )
    yield (
        label.format(count, "frontiers"),
        partial(resampled, _least_risk_of_frontier, count),
        "fortitudo.tech",
        partial(frontiers_by_fortitudo, count),
        1,
    )
    yield (
        "20 frontier points, paper {:,} x {}".format(*size),
        partial(paper, size, 20),
        "one solve of ours",
        partial(paper, size, None),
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
    """Long-only. The risk is that of the returns less their mean, so it stays."""
    (shocks, means), total = _shocks_and_means(count, seed), 0.0
    limit = cvarcut.cvar(-shocks.mean(axis=1), confidence=CONFIDENCE)
    start = perf_counter()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(ASSETS), bounds=(0, 1))
    m.mean = pyo.Param(range(ASSETS), mutable=True, initialize=0.0)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.goal = pyo.Objective(expr=pyo.sum_product(m.mean, m.x), sense=pyo.maximize)
    m.risk = cvarcut.CVaRConstraint(
        positions=m.x, profits=shocks, confidence=CONFIDENCE, limit=limit
    )
    for mean in means:
        m.mean.store_values(dict(enumerate(mean.tolist())))
        total += step(m)
    return Timing(perf_counter() - start, total)


def frontiers_by_fortitudo(count: int, seed: int) -> Timing:
    """It takes the means from the scenarios, and subtracts them for the risk."""
    from fortitudo.tech import MeanCVaR

    (shocks, means), total = _shocks_and_means(count, seed), 0.0
    settings = {"alpha": CONFIDENCE, "options": {"reltol": TOLERANCE}}
    start = perf_counter()
    for mean in means:
        optimiser = MeanCVaR(
            shocks + mean, -np.eye(ASSETS), np.zeros(ASSETS), **settings
        )
        safest = optimiser.efficient_frontier(POINTS)[:, 0]
        total += cvarcut.cvar(-shocks @ safest, confidence=CONFIDENCE)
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


def _solve_reformulation(m: Any) -> float:
    if not hasattr(m, "solver"):
        pyo.TransformationFactory("cvarcut.reformulate").apply_to(m)
        m.solver = pyo.SolverFactory("appsi_highs")
        for name in m.solver.update_config:
            m.solver.update_config[name] = name == "update_params"
    m.solver.solve(m, options={"presolve": "off"})
    return m.goal()


def _least_risk_of_frontier(m: Any) -> float:
    """The one point that two frontiers share, however they space the others."""
    return cvarcut.frontier(m, m.risk, points=POINTS, progress=False).table["limit"][0]


def _shocks_and_means(count: int, seed: int) -> tuple[Any, Any]:
    """Each mean is that of a quarter as many draws as there are scenarios."""
    rng = np.random.default_rng(seed)
    returns = books.market(SCENARIOS, ASSETS, rng)
    draws = rng.integers(0, SCENARIOS, (count, SCENARIOS // 4))
    return returns - returns.mean(axis=0), returns[draws].mean(axis=1)


def _prices(seed: int) -> Any:
    from skfolio.datasets import load_sp500_dataset

    returns = load_sp500_dataset().pct_change().dropna().to_numpy()
    return returns[np.random.default_rng(seed).integers(len(returns) - 1000) :]
