"""A `PortfolioCase` as a Pyomo model, without its risk or with the block."""

import numpy as np
import pyomo.environ as pyo

import pyomo_cvarcut as cvarcut
from benchmarks.models.case import Array, FactoredMatrix, PortfolioCase
from benchmarks.models.expressions import fast_dot
from benchmarks.models.positions import with_few_names


def without_risk(case: PortfolioCase) -> pyo.ConcreteModel:
    """Positions `x`, their constraints, the objective and the risk `limit`."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(case.instruments), bounds=(case.lower, case.upper))
    if case.budget is not None:
        m.budget = pyo.Constraint(expr=sum(m.x.values()) == case.budget)
    if case.max_names is not None:
        with_few_names(m, case.max_names)
    if case.limit is None:
        m.limit = pyo.Var()
        m.goal = pyo.Objective(expr=m.limit)
    else:
        m.limit = pyo.Param(initialize=case.limit, mutable=True)
        m.goal = pyo.Objective(
            expr=fast_dot(case.profit, m.x.values()), sense=pyo.maximize
        )
    return m


def with_block(case: PortfolioCase) -> pyo.ConcreteModel:
    m = without_risk(case)
    losses = case.losses
    if isinstance(losses, FactoredMatrix):
        losses = cvarcut.FactorScenarios(losses.factors, losses.loadings)
    offset = None if case.premium is None else fast_dot(-case.premium, m.x.values())
    m.risk = cvarcut.CVaRConstraint(
        positions=m.x,
        losses=losses,
        return_period=case.return_period,
        limit=m.limit,
        offset=offset,
    )
    return m


def values(variable: pyo.Var) -> Array:
    # A variable in no row or objective is left without a value; any value will do.
    return np.array([v.lb if v.value is None else v.value for v in variable.values()])
