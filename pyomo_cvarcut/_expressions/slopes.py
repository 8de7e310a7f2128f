"""The slopes of a Pyomo expression at the values of its variables, fixed ones too."""

from typing import Any

from pyomo.core.expr import (
    PowExpression,
    UnaryFunctionExpression,
    replace_expressions,
    value,
)
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException

from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.trees import nodes, variables_by_id

#: By the ``id`` of each variable.
Slopes = dict[int, float]
#: A solver leaves an argument this close to a kink that it rests on.
KINK_WIDTH = 1e-9


def smooth_slopes(expression: Any) -> Slopes:
    """A term at its kink has no slope."""
    try:
        zeros = {id(node): 0.0 for node in nodes(expression) if _is_at_kink(node)}
        smooth = replace_expressions(expression, zeros) if zeros else expression
        variables = variables_by_id(smooth)
        wanted = list(variables.values())
        found = differentiate(smooth, wrt_list=wanted) if wanted else []
    except (ArithmeticError, ValueError, DifferentiationException) as error:
        raise InputError(f"A term has no slope at these values: {error}") from None
    return dict(zip(variables, map(float, found), strict=True))


def _is_at_kink(node: Any) -> bool:
    is_function = isinstance(node, UnaryFunctionExpression | PowExpression)
    has_kink = is_function and node.getname() in ("abs", "sqrt", "pow")
    return has_kink and abs(value(node.args[0])) <= KINK_WIDTH
