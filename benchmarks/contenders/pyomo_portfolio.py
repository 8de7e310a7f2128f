"""The part of the Pyomo model that does not depend on how the risk is written."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from benchmarks.case import Array, Case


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


def dot(coefficients: Array, variables: Iterable[Any]) -> LinearExpression:
    """A linear expression built Pyomo's fastest way, without the zero terms."""
    terms = zip(coefficients.tolist(), variables, strict=True)
    return LinearExpression([MonomialTermExpression(term) for term in terms if term[0]])


def values(variable: pyo.Var) -> Array:
    # A variable in no row or objective is left without a value; any value will do.
    return np.array([v.lb if v.value is None else v.value for v in variable.values()])
