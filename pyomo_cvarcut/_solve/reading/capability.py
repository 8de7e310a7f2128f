"""Fits the parts of a model that has been read to what its solver is capable of.

The default solver takes convex terms, and nothing general nonlinear. One that the user
has named takes expressions, and finds its own quadratics and cones in them.
"""

from typing import Any

import pyomo.environ as pyo

from pyomo_cvarcut._expressions.body import holds_a_body
from pyomo_cvarcut._expressions.convex.factor_models import with_squares_as_products
from pyomo_cvarcut._expressions.convex.parts import Part
from pyomo_cvarcut._expressions.convex.rewriter import Auxiliary
from pyomo_cvarcut._expressions.trees import functions_in
from pyomo_cvarcut._solve.reading.model_arrays import ModelArrays

#: The functions that become linear rows.
KINKED = {"abs", "max", "min", "Expr_if"}


def suits_default_solver(arrays: ModelArrays) -> bool:
    """Whether every part is convex, and none a ratio, which that solver may refuse."""
    return all(part.reason is None and part.ratio is None for part in arrays.parts)


def refuse_general_parts(arrays: ModelArrays) -> None:
    for part in arrays.parts:
        if part.reason is not None:
            raise part.reason.refusal(part.component.name, part.expression)


def leave_curved_parts_as_written(arrays: ModelArrays) -> None:
    """Linear rows stay, and so does a convex quadratic in the objective."""
    if (row := arrays.goal.row) is not None:
        arrays.goal.row = row._replace(total=with_squares_as_products(row.total))
    for part in (*arrays.constraints, arrays.goal):
        if not _suits_any_solver(part, is_objective=part is arrays.goal):
            part.row, part.ratio, part.is_rewritten, part.needs = None, None, False, []
    stated: dict[int, Part] = {}
    for part in arrays.sides:
        assert part.row is not None
        part.needs = []
        for each in (e for e in part.row.total.variables if type(e) is Auxiliary):
            if _are_linear([*each.needs, each]):
                part.needs += [*each.needs, each]
            elif id(each) not in stated:
                stated[id(each)] = _as_constraint(each, f"The {part.row.label}")
    arrays.constraints += stated.values()


def _suits_any_solver(part: Part, is_objective: bool) -> bool:
    if part.row is None or part.row.total.atoms or not _are_linear(part.needs):
        return False
    if part.row.total.products and not is_objective:
        return False
    # Otherwise the solver has no need of the rewriting, which asks more of a ratio.
    expression = part.expression
    return (
        not part.is_rewritten
        or holds_a_body(expression)
        or not KINKED.isdisjoint(functions_in(expression))
    )


def _are_linear(needs: list[Any]) -> bool:
    rows = (row for each in needs if type(each) is Auxiliary for row in each.rows)
    return all(row.total.is_linear for row in rows)


def _as_constraint(own: Auxiliary, name: str) -> Part:
    held = pyo.Constraint(expr=own.side * (own.expression - own) <= 0, name=name)
    held.construct()
    return Part(held, held.body, written=own.rows[0])
