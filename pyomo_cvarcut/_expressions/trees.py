"""Looks inside Pyomo expressions, in a way that is safe in threads."""

from collections.abc import Iterator
from typing import Any

from pyomo.core.base.var import VarData
from pyomo.core.expr import ExternalFunctionExpression, UnaryFunctionExpression
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.kernel.base import ICategorizedObject
from pyomo.environ import value

from pyomo_cvarcut._expressions.quad_form_node import QuadForm


def nodes(expression: Any, closed: tuple[type, ...] = ()) -> Iterator[Any]:
    """Every node and leaf, each before its arguments. A sum is opened only once.

    The ``closed`` kinds of node are not opened at all.
    """
    waiting, opened = [expression], set()
    while waiting:
        yield (node := waiting.pop())
        if is_branch(node) and id(node) not in opened and type(node) not in closed:
            waiting.extend(reversed(arguments := node.args))
            if len(arguments) > 2:
                opened.add(id(node))


def variables_in(part: Any) -> Iterator[Any]:
    """The variables of a constraint, SOS, objective or expression, fixed ones too."""
    if type(part) is VarData:
        return iter((part,))
    if hasattr(part, "get_variables"):
        return iter(part.get_variables())
    expression = part.body if is_matrix_row(part) else getattr(part, "expr", part)
    return filter(_is_variable, nodes(expression))


def variables_by_id(*parts: Any) -> dict[int, Any]:
    """Those of :func:`variables_in`, each once."""
    return {id(variable): variable for part in parts for variable in variables_in(part)}


def is_matrix_row(part: Any) -> bool:
    """Whether it is a row of a MatrixConstraint, which stores no expression."""
    return not hasattr(part, "_expr") and hasattr(type(part), "body")


def functions_in(part: Any) -> set[str]:
    """The names of its operators and functions of variables, such as ``"abs"``."""
    branches = filter(is_branch, nodes(getattr(part, "expr", part)))
    return {_operator(node) for node in branches if node.is_potentially_variable()}


def function_name(node: Any) -> str:
    """That of one of Pyomo's own functions. An external one may have any name."""
    is_own = isinstance(node, UnaryFunctionExpression | MaxExpression | MinExpression)
    return str(node.getname()) if is_own else ""


def is_from_kernel(given: Any) -> bool:
    """Whether this is, or starts with, a part of a ``pyomo.kernel`` model."""
    if isinstance(given, dict | list | tuple):
        given = next(iter(given.values() if isinstance(given, dict) else given), None)
    return any(isinstance(part, ICategorizedObject) for part in nodes(given))


def outline(part: Any) -> list[Any]:
    """What a constraint, SOS or expression says now, in a form that can be compared."""
    if hasattr(part, "get_items"):
        return [part.level, *((_summary(v), w) for v, w in part.get_items())]
    places: dict[int, int] = {}  # They tell apart the sums that recur.
    return [
        (_summary(node), is_branch(node) and places.setdefault(id(node), len(places)))
        for node in nodes(getattr(part, "expr", part))
    ]


def _summary(node: Any) -> Any:
    if type(node) is QuadForm:
        return id(node.matrix)
    if is_branch(node):
        return _operator(node), node.nargs()
    if _is_variable(node) and not node.fixed:
        return ("variable", id(node))
    return value(node, exception=False)


def _operator(node: Any) -> str:
    if isinstance(node, ExternalFunctionExpression):
        return f"external {node.getname()}"
    is_function = node.is_numeric_type() and not node.is_named_expression_type()
    return str(node.getname()) if is_function else type(node).__name__


def is_branch(node: Any) -> bool:
    return hasattr(type(node), "is_expression_type") and node.is_expression_type()


def _is_variable(node: Any) -> bool:
    return hasattr(node, "is_variable_type") and node.is_variable_type()
