"""What most models start from: positions `x`, and an objective `gain` to maximise."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from benchmarks.models.expressions import dot
from pyomo_cvarcut import CVaRConstraint


def holdings(
    gains: Any,
    lower: float,
    upper: float | None,
    budget: float | None = None,
    labels: Sequence[Any] | None = None,
) -> Any:
    m = pyo.ConcreteModel()
    m.x = pyo.Var(labels or range(len(gains)), bounds=(lower, upper))
    if budget is not None:
        m.budget = pyo.Constraint(expr=sum(m.x.values()) == budget)
    m.gain = pyo.Objective(expr=dot(gains, m.x), sense=pyo.maximize)
    return m


def with_few_names(m: Any, most: int) -> Any:
    """At most so many positions are above 0."""
    assets = m.x.index_set()
    m.on = pyo.Var(assets, domain=pyo.Binary)
    m.link = pyo.Constraint(assets, rule=lambda m, i: m.x[i] <= m.x[i].ub * m.on[i])
    m.names = pyo.Constraint(expr=sum(m.on.values()) <= most)
    return m


def held(positions: Any, limit: Any = 1e12, **keywords: Any) -> Any:
    """A model whose variables hold the given positions: a dict, or a list."""
    if not isinstance(positions, dict):
        positions = dict(enumerate(positions))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(list(positions), initialize=positions)
    m.risk = CVaRConstraint(positions=m.x, limit=limit, **keywords)
    return m


def single(losses: Any, bounds: Any, **keywords: Any) -> Any:
    """Maximise one position."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds)
    column = np.array(losses, float)[:, None]
    m.risk = CVaRConstraint(positions=[m.x], losses=column, **keywords)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    return m
