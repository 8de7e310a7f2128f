"""Rivals that take the data of `models.repeated` and `models.measures` as arrays."""

from functools import partial
from multiprocessing import get_context
from time import perf_counter

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from benchmarks.answer import TOLERANCE
from benchmarks.models.case import Array
from benchmarks.models.measures import Bounds
from benchmarks.models.repeated import CONFIDENCE
from benchmarks.models.scenarios import market
from benchmarks.timing import Timing
from pyomo_cvarcut import cvar

FRONTIER_POINTS = 9


def windows_by_scipy(windows: list[Array], time_limit: float) -> float:
    """The sum of the least CVaRs at 0.95, negated as a gain."""
    (days, assets), total = windows[0].shape, 0.0
    cost = np.r_[np.zeros(assets), 1, np.full(days, 1 / (0.05 * days))]
    budget = np.r_[np.ones(assets), np.zeros(days + 1)][None]
    bounds = np.array([(0, 1)] * assets + [(-np.inf, np.inf)] + [(0, np.inf)] * days)
    rest = sparse.csc_array(-np.hstack([np.ones((days, 1)), np.eye(days)]))
    for window in windows:
        rows = sparse.hstack([sparse.csc_array(-window), rest])
        problem = cost, rows, np.zeros(days), budget, [1], bounds
        total -= linprog(*problem, options={"presolve": False}).fun
    return total


def frontiers_by_fortitudo(data: tuple[Array, Array], time_limit: float) -> float:
    """The sum of their least risks. It subtracts the scenarios' means for the risk."""
    from fortitudo.tech import MeanCVaR

    (shocks, means), total = data, 0.0
    assets = shocks.shape[1]
    settings = {"alpha": CONFIDENCE, "options": {"reltol": TOLERANCE}}
    for mean in means:
        solver = MeanCVaR(shocks + mean, -np.eye(assets), np.zeros(assets), **settings)
        safest = solver.efficient_frontier(FRONTIER_POINTS)[:, 0]
        total += cvar(-shocks @ safest, confidence=CONFIDENCE)
    return total


def timed_skfolio(
    measure: str, bounds: Bounds, size: tuple[int, int, int], cap: float
) -> Timing:
    """The least risk, negated. It runs in a process of its own, which the cap ends."""
    fit = partial(_fit, measure, bounds)
    with get_context("spawn").Pool(1) as pool:
        pool.apply(fit, (50, 20, 0))
        fitting = pool.apply_async(fit, size)
        fitting.wait(cap)
        return fitting.get() if fitting.ready() else Timing(cap, None)


def _fit(measure: str, bounds: Bounds, days: int, assets: int, seed: int) -> Timing:
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    returns = market(days, assets, np.random.default_rng(seed))
    start = perf_counter()
    fitted = MeanRisk(
        risk_measure=RiskMeasure[measure.upper()],
        min_weights=bounds[0],
        max_weights=bounds[1],
        solver_params={"direct_solve_method": "qdldl"},
    ).fit(100 * returns)
    seconds = perf_counter() - start
    return Timing(seconds, -getattr(fitted.predict(returns), measure.lower()))
