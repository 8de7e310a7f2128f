"""The exact linear forms of the blocks, for any solver or file writer."""

from functools import cache, partial
from typing import Any

from pyomo.core.base import (
    Block,
    Constraint,
    Expression,
    Objective,
    Transformation,
    TransformationFactory,
)
from pyomo.gdp import Disjunct

from pyomo_cvarcut._arrays import physical_memory
from pyomo_cvarcut._blocks.base import active_states, refuse_departed
from pyomo_cvarcut._blocks.body_uses import bodies_in, check_body_uses
from pyomo_cvarcut._blocks.guard import CheckedConstraint, Guard
from pyomo_cvarcut._blocks.reformulate.linear_forms import Form, form_of
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.components import active_constraints
from pyomo_cvarcut._expressions.stand_ins import by_condition, in_plain_nodes
from pyomo_cvarcut._expressions.trees import is_matrix_row, variables_by_id

#: What Pyomo and a solver interface need between them, roughly.
BYTES_PER_TERM = 250
BYTES_PER_ROW = 1500


@TransformationFactory.register(
    "cvarcut.reformulate", doc="Write CVaRConstraint blocks as linear constraints."
)
class Reformulate(Transformation):
    """Give each active block a sub-block ``reformulation`` that enforces its limit.

    Each ``quad_form`` is multiplied out, and each ``maximum`` becomes an ``Expr_if``.
    """

    def _apply_to(self, model: Any) -> None:
        states = active_states(model)
        check_body_uses(model, bodies_in(model))
        forms = list(map(form_of, states))
        used = cache(partial(_variables_in_use, model))
        refuse_departed(model, lambda variable: id(variable) in used())
        _check_size(forms)
        # Build all first, so that a failure leaves the model as it was.
        built = [form.build() for form in forms]
        _write_in_plain_nodes(model)
        for state, form, rows in zip(states, forms, built, strict=True):
            why_no_price = f"it has been reformulated, so {form.price_advice()}"
            state.reformulate(rows, why_no_price, form.rests_on_bounds)


def _variables_in_use(model: Any) -> dict[int, Any]:
    rows = (row for row in active_constraints(model) if type(row) is not Guard)
    return variables_by_id(*rows, *model.component_data_objects(Objective, active=True))


def _write_in_plain_nodes(model: Any) -> None:
    """In what is deactivated too, since that may be solved later."""
    kinds, blocks = (Expression, Objective, Constraint), (Block, Disjunct)
    for part in model.component_data_objects(kinds, descend_into=blocks):
        if not (isinstance(part, CheckedConstraint) or is_matrix_row(part)):
            plain = in_plain_nodes(given := part.expr, by_condition, edits_named=True)
            if plain is not given:
                part.set_value(plain)


def _check_size(forms: list[Form]) -> None:
    sizes = [form.size() for form in forms]
    rows, terms = sum(size[0] for size in sizes), sum(size[1] for size in sizes)
    needed, available = terms * BYTES_PER_TERM + rows * BYTES_PER_ROW, physical_memory()
    if needed > available:
        raise InputError(
            f"The reformulation would have {rows:,.0f} rows and about {terms:,.0f} "
            f"terms, and need about {needed / 1e9:,.0f} GB of memory; this machine has "
            f"{available / 1e9:,.0f} GB. pyomo_cvarcut.solve() does not need it."
        )
