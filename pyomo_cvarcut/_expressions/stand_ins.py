"""Writes the nodes that Pyomo's own walkers refuse in terms that they take.

Those are ``quad_form``, and the largest or the least of some variable terms.
"""

from collections.abc import Callable
from typing import Any

from pyomo.core.expr import Expr_if, replace_expressions
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_cvarcut._expressions.quad_form_node import QuadForm
from pyomo_cvarcut._expressions.trees import is_branch, nodes

#: Gives the larger of two terms.
Larger = Callable[[Any, Any], Any]


def by_abs(first: Any, second: Any) -> Any:
    """Every nonlinear solver takes this."""
    return (first + second + abs(first - second)) / 2


def by_condition(first: Any, second: Any) -> Any:
    """Our rules of curvature read this as the maximum that it is."""
    return Expr_if(first >= second, first, second)


def in_plain_nodes(
    expression: Any, larger: Larger = by_abs, *, edits_named: bool = False
) -> Any:
    """It may edit the named expressions within in place."""

    def stand_in(node: Any) -> Any:
        if type(node) is QuadForm:
            return node.multiplied_out()
        if type(node) is MaxExpression:
            return _largest(node.args, larger)
        return -_largest([-each for each in node.args], larger)

    kinds = QuadForm, MaxExpression, MinExpression
    return with_stand_ins(expression, kinds, stand_in, edits_named=edits_named)


def with_stand_ins(
    expression: Any,
    kinds: tuple[type, ...],
    stand_in: Callable[[Any], Any],
    *,
    edits_named: bool = False,
) -> Any:
    """For each node of these kinds, once those within it have theirs."""
    found: dict[int, Any] = {}

    def replaced(part: Any) -> Any:
        if not (found and is_branch(part)):
            return part
        return replace_expressions(
            part, found, remove_named_expressions=not edits_named
        )

    def visit(part: Any) -> None:
        for node in nodes(part, closed=kinds):
            if type(node) in kinds and id(node) not in found:
                for argument in node.args:
                    visit(argument)
                arguments = tuple(map(replaced, node.args))
                found[id(node)] = stand_in(node.create_node_with_local_data(arguments))

    visit(expression)
    return replaced(expression)


def _largest(terms: Any, larger: Larger) -> Any:
    """By halves, since each pair holds its terms twice."""
    if not (half := len(terms) // 2):
        return terms[0]
    return larger(_largest(terms[:half], larger), _largest(terms[half:], larger))
