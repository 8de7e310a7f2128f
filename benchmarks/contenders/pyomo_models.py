"""The parts of the Pyomo models that do not depend on how the risk is written."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from benchmarks.case import Array, Case
from benchmarks.two_stage import Newsvendor


def portfolio(case: Case) -> pyo.ConcreteModel:
    """Positions `x`, their constraints, the objective and the risk `limit`."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(case.instruments), bounds=(case.lower, case.upper))
    if case.budget is not None:
        m.budget = pyo.Constraint(expr=sum(m.x.values()) == case.budget)
    if case.max_names is not None:
        m.held = pyo.Var(m.x.index_set(), domain=pyo.Binary)
        m.only_if_held = pyo.Constraint(
            m.x.index_set(), rule=lambda m, i: m.x[i] <= case.upper * m.held[i]
        )
        m.names = pyo.Constraint(expr=sum(m.held.values()) <= case.max_names)
    if case.limit is None:
        m.limit = pyo.Var()
        m.goal = pyo.Objective(expr=m.limit)
    else:
        m.limit = pyo.Param(initialize=case.limit, mutable=True)
        m.goal = pyo.Objective(expr=dot(case.profit, m.x.values()), sense=pyo.maximize)
    return m


def newsvendor(case: Newsvendor) -> pyo.ConcreteModel:
    """Orders `x`, the recourse, each scenario's `cost` and the objective."""
    demand = case.demand.tolist()
    m = pyo.ConcreteModel()
    m.scenarios = pyo.RangeSet(0, len(case.demand) - 1)
    m.products = pyo.RangeSet(0, len(case.price) - 1)
    m.x = pyo.Var(m.products, domain=pyo.NonNegativeReals)
    m.rush = pyo.Var(m.scenarios, m.products, domain=pyo.NonNegativeReals)
    m.demand_met = pyo.Constraint(
        m.scenarios,
        m.products,
        rule=lambda m, s, i: m.x[i] + m.rush[s, i] >= demand[s][i],
    )
    m.cost = pyo.Expression(
        m.scenarios,
        rule=lambda m, s: (
            dot(case.price, m.x.values())
            + dot(case.rush_price, (m.rush[s, i] for i in m.products))
        ),
    )
    m.goal = pyo.Objective(expr=sum(m.cost.values()) / len(m.scenarios))
    return m


def dot(coefficients: Array, variables: Iterable[Any]) -> LinearExpression:
    """A linear expression built Pyomo's fastest way, without the zero terms."""
    terms = zip(coefficients.tolist(), variables, strict=True)
    return LinearExpression([MonomialTermExpression(term) for term in terms if term[0]])


def values(variable: pyo.Var) -> Array:
    # A variable in no row or objective is left without a value; any value will do.
    return np.array([v.lb if v.value is None else v.value for v in variable.values()])
