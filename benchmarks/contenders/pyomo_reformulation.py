"""The Rockafellar-Uryasev reformulation, written by hand in Pyomo for appsi_highs."""

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo

from benchmarks.answer import MIP_GAP, Answer
from benchmarks.case import Case
from benchmarks.contenders.pyomo_models import dot, newsvendor, portfolio, values
from benchmarks.two_stage import Newsvendor


def prepare(case: Case | Newsvendor) -> Case | Newsvendor:
    """HiGHS branches faster on returns as they come."""
    return case.scaled() if isinstance(case, Case) and not case.max_names else case


def solve(case: Case) -> Answer:
    m = portfolio(case)
    x = list(m.x.values())
    risk = _cvar(m, lambda j: dot(case.losses[j], x), case.scenarios, case.tail_size)
    m.risk = pyo.Constraint(expr=risk - dot(case.income, x) <= m.limit)
    return _solve(m)


def solve_two_stage(case: Newsvendor) -> Answer:
    m = newsvendor(case)
    risk = _cvar(m, lambda s: m.cost[s], len(m.cost), case.tail_size)
    m.risk = pyo.Constraint(expr=risk <= case.limit)
    return _solve(m)


def _cvar(
    m: pyo.ConcreteModel, loss: Callable[[int], Any], scenarios: int, tail_size: float
) -> Any:
    m.threshold = pyo.Var()
    m.excess = pyo.Var(range(scenarios), domain=pyo.NonNegativeReals)
    m.tail = pyo.Constraint(
        range(scenarios), rule=lambda m, j: loss(j) - m.threshold - m.excess[j] <= 0
    )
    return m.threshold + pyo.quicksum(m.excess.values()) / tail_size


def _solve(m: pyo.ConcreteModel) -> Answer:
    is_plain = m.component("held") is None and m.component("rush") is None
    options = {"mip_rel_gap": MIP_GAP, "presolve": "off" if is_plain else "choose"}
    results = pyo.SolverFactory("appsi_highs").solve(
        m, load_solutions=False, options=options
    )
    if results.solver.termination_condition == pyo.TerminationCondition.infeasible:
        return Answer(None)
    pyo.assert_optimal_termination(results)
    m.solutions.load_from(results)
    return Answer(values(m.x))
