"""Checks where a model uses the body of a block that is, or is to be, reformulated.

Such a body is only a variable at or above the risk. It stands for the risk where a
convex term may stand, and nowhere else.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import replace_expressions

from pyomo_cvarcut._blocks.base import active_blocks, state_of
from pyomo_cvarcut._blocks.guard import Guard, is_active
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.body import Body
from pyomo_cvarcut._expressions.components import active_constraints, sides_of
from pyomo_cvarcut._expressions.convex.parts import PartReader
from pyomo_cvarcut._expressions.trees import variables_by_id


def bodies_in(model: Any) -> list[Body]:
    """Those of its blocks, active or not."""
    return [each for each in model.component_objects(pyo.Var) if type(each) is Body]


def check_body_uses(model: Any, bodies: list[Body]) -> None:
    """Refuse what a solve would refuse if their blocks were not reformulated."""
    if not bodies:
        return
    parts = PartReader()
    stand_ins = {id(body): Body(name=body.name) for body in bodies}
    for each in stand_ins.values():
        each.construct()

    def as_risks(expression: Any) -> Any:
        """With the bodies as convex terms, or None if it has none."""
        variables = variables_by_id(expression)
        used = [variables[key] for key in variables.keys() & stand_ins]
        for body in used:
            body.check(is_block_active=is_active(body.parent_block()))
        return replace_expressions(expression, stand_ins) if used else None

    states = list(map(state_of, active_blocks(model)))
    own = {id(row) for state in states for row in state.own_cuts()}
    forms = {id(s.block.reformulation) for s in states if s.is_reformulated}
    for row in active_constraints(model):
        if type(row) is Guard or id(row) in own or id(row.parent_block()) in forms:
            continue
        lower, expression, upper = sides_of(row)
        if (expression := as_risks(expression)) is not None:
            parts.constraint(row, lower, expression, upper)
    for goal in model.component_data_objects(pyo.Objective, active=True):
        if (expression := as_risks(goal.expr)) is not None:
            parts.objective(goal, expression)
    for state in states:
        sides = {
            "limit": (state.definition.limit, -1),
            "offset": (state.definition.shift, state.definition.direction),
        }
        for name, (given, side) in sides.items():
            try:
                if (expression := as_risks(given)) is not None:
                    parts.side(expression, side, name)
            except InputError as error:
                raise InputError(f"{state.kind} {state.name}: {error}") from None
