"""Edits that leave a model without a feasible point."""

from typing import Any

import pyomo.environ as pyo

from pyomo_cvarcut import solve


def sector_floors(m: Any) -> None:
    """Two sectors need 110% of the budget."""
    held, size = list(m.x.values()), len(m.x) // 10
    m.first = pyo.Constraint(expr=sum(held[:size]) >= 0.6)
    m.second = pyo.Constraint(expr=sum(held[-size:]) >= 0.5)


def return_floor(m: Any) -> None:
    """The objective has to beat its optimum by a tenth."""
    best = solve(m.clone()).objective
    m.wanted = pyo.Constraint(expr=m.gain.expr >= best + 0.1 * abs(best))


def small_weights(m: Any) -> None:
    """Ten names cannot fill the budget."""
    m.x.setub(0.09)
