"""pyomo_cvarcut, called as its users call it."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_cvarcut as cvarcut
from benchmarks.answer import MIP_GAP, TOLERANCE, Answer
from benchmarks.case import Case, Factors
from benchmarks.contenders.pyomo_models import dot, newsvendor, portfolio, values
from benchmarks.two_stage import Newsvendor


def build_model(case: Case) -> pyo.ConcreteModel:
    m = portfolio(case)
    losses = case.losses
    if isinstance(losses, Factors):
        losses = cvarcut.FactorScenarios(losses.factors, losses.loadings)
    offset = None if case.premium is None else dot(-case.premium, m.x.values())
    m.risk = cvarcut.CVaRConstraint(
        positions=m.x,
        losses=losses,
        return_period=case.return_period,
        limit=m.limit,
        offset=offset,
    )
    return m


def solve(case: Case, method: str = "auto") -> Answer:
    options = {"mip_rel_gap": MIP_GAP} if case.max_names else None
    return _solve(build_model(case), method=method, solver_options=options)


def solve_two_stage(case: Newsvendor) -> Answer:
    m = newsvendor(case)
    m.risk = cvarcut.CVaRConstraint(
        losses=m.cost, return_period=case.return_period, limit=case.limit
    )
    return _solve(m)


def _solve(m: pyo.ConcreteModel, **options: Any) -> Answer:
    try:
        result = cvarcut.solve(m, tolerance=TOLERANCE, **options)
    except cvarcut.SolveError as error:
        if error.result.status == "infeasible":
            return Answer(None)
        raise
    counts = {
        "iterations": result.iterations,
        "passes": result.passes,
        "cuts": len(m.risk.cuts),
    }
    return Answer(values(m.x), counts)


def frontier(case: Case, points: int) -> Answer:
    m = build_model(case)
    found = cvarcut.frontier(m, m.risk, points=points, progress=False)
    return Answer(np.asarray(found.positions), limits=found.table["limit"].to_numpy())
