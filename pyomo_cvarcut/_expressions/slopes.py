"""The slopes of a Pyomo expression at the values of its variables."""

from typing import Any

import numpy as np
from pyomo.core.expr import (
    PowExpression,
    UnaryFunctionExpression,
    replace_expressions,
    value,
)
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException
from pyomo.core.expr.numeric_expr import Expr_ifExpression, MaxExpression, MinExpression

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.linear import dot
from pyomo_cvarcut._expressions.quad_form_node import QuadForm
from pyomo_cvarcut._expressions.stand_ins import with_stand_ins
from pyomo_cvarcut._expressions.trees import nodes, variables_by_id

#: What Pyomo raises for a function outside its domain.
UNDEFINED = (ArithmeticError, TypeError, ValueError)
#: The same for a slope. An external function may raise the last.
NO_SLOPE = (*UNDEFINED, DifferentiationException, RuntimeError)
#: A solver leaves an argument this close to a kink that it rests on.
KINK_WIDTH = 1e-9
#: Pyomo does not differentiate these.
WITHOUT_DERIVATIVES = QuadForm, MaxExpression, MinExpression, Expr_ifExpression


def slopes_in(expression: Any, variables: list[Any]) -> Vector:
    expression = with_stand_ins(expression, WITHOUT_DERIVATIVES, _near_values)
    found = differentiate(expression, wrt_list=variables) if variables else []
    return np.array(found, float)


def _near_values(node: Any) -> Any:
    """A term with the node's value and slopes here. Terms that tie share them."""
    if type(node) is QuadForm:
        return node.tangent()
    if type(node) is Expr_ifExpression:
        return node.args[1 if value(node.args[0]) else 2]
    level = value(node)
    tied = [each for each in node.args if abs(value(each) - level) <= KINK_WIDTH]
    return sum(tied) / len(tied)


def tangent(expression: Any) -> Any:
    """Its linear terms, in fixed variables too. A term at its kink has no slope."""
    try:
        zeros = {id(node): 0.0 for node in nodes(expression) if _is_at_kink(node)}
        smooth = replace_expressions(expression, zeros) if zeros else expression
        variables = list(variables_by_id(smooth).values())
        return dot(slopes_in(smooth, variables), variables)
    except NO_SLOPE as error:
        raise InputError(f"A term has no slope at these values: {error}") from None


def _is_at_kink(node: Any) -> bool:
    is_function = isinstance(node, UnaryFunctionExpression | PowExpression)
    has_kink = is_function and node.getname() in ("abs", "sqrt", "pow")
    return has_kink and abs(value(node.args[0])) <= KINK_WIDTH
