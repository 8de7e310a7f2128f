"""Takes the sums and multiples of a Pyomo expression apart.

Nearly all terms of a model are a number times a variable. Reading those here is several
times as fast as Pyomo's standard representation.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core import expr
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr import MonomialTermExpression
from pyomo.core.expr.numvalue import NumericValue, is_fixed, native_numeric_types, value

#: The commonest nodes that are no numbers.
WITH_VARIABLES = {MonomialTermExpression, expr.LinearExpression, expr.ProductExpression}
#: In NumPy's unsigned numbers, which Pyomo keeps as they are. So these go in floats.
MAY_WRAP_ROUND = expr.NegationExpression, expr.SumExpression
#: A sum with so many arguments is worth reading only once.
LONG_SUM = 16
#: Says of such a sum whether to leave it whole.
Keeps = Callable[[Any], bool]


@dataclass(eq=False)
class Terms:
    """``constant + sum(coefficients * variables)``

    No variable is fixed, and one may come more than once.
    """

    variables: list[Any] = field(default_factory=list)
    coefficients: list[float] = field(default_factory=list)
    constant: float = 0.0

    def times(self, factor: float) -> "Terms":
        coefficients = [factor * each for each in self.coefficients]
        return Terms(self.variables, coefficients, factor * self.constant)


@dataclass(eq=False)
class Summands(Terms):
    """Linear terms, plus each other node by its weight."""

    others: list[tuple[float, Any]] = field(default_factory=list)
    #: The sum of the sizes of the continuous fixed variables' terms in the constant.
    fixed_size: float = 0.0


def summands(expression: Any, less: Any = None, keeps: Keeps | None = None) -> Summands:
    """Those of the expression, or of its difference from another.

    Params and fixed variables count at their values. Without a value, one goes to
    ``others``. So do those of the long sums within the expression that it ``keeps``.
    """
    variables: list[Any] = []
    coefficients, others, constant, fixed_size = [], [], 0.0, 0.0
    sums = [] if less is None else [(-1.0, iter((less,)))]
    sums.append((1.0, _terms(expression)))
    while sums:
        weight, nodes = sums[-1]
        for node in nodes:
            if type(node) is MonomialTermExpression:
                factor, variable = node.args
                if type(factor) is not float:
                    factor = number_of(factor)
                if factor and not variable.fixed:
                    variables.append(variable)
                    coefficients.append(weight * factor)
                    continue
            elif type(node) is float:
                constant += weight * node
                continue
            elif isinstance(node, VarData) and not node.fixed:
                variables.append(node)
                coefficients.append(weight)
                continue
            elif type(node) is expr.ProductExpression and _both_vary(*node.args):
                others.append((weight, node))
                continue
            if keeps and is_long_sum(node) and node is not expression and keeps(node):
                others.append((weight, node))
            elif (parts := _parts(node)) is not None:
                if parts[0]:
                    sums.append((weight * parts[0], iter(parts[1])))
                    break
            elif (number := number_of(node)) is not None:
                constant += weight * number
                if isinstance(node, VarData) and node.is_continuous():
                    fixed_size += abs(weight * number)
            else:
                others.append((weight, node))
        else:
            sums.pop()
    return Summands(variables, coefficients, constant, others, fixed_size)


def is_long_sum(node: Any) -> bool:
    return isinstance(node, expr.SumExpression) and node.nargs() >= LONG_SUM


def number_of(node: Any) -> float | None:
    """The value of a number, or of a term in Params or fixed variables, or None."""
    if (kind := type(node)) in native_numeric_types:
        return float(node)
    if kind is expr.LinearExpression and all(map(is_fixed, node.args)):
        return _total(node)
    if kind in WITH_VARIABLES:
        return None
    if isinstance(node, ParamData):
        number = node(False)
    elif isinstance(node, VarData):
        number = node.value if node.fixed else None
    elif isinstance(node, NumericValue) and not node.is_potentially_variable():
        if isinstance(node, MAY_WRAP_ROUND):
            return _total(node)
        try:
            number = value(node, exception=False)
        except (ArithmeticError, TypeError, ValueError):
            return None
    else:
        return None
    return float(number) if type(number) in native_numeric_types else None


def _total(fixed_sum: Any) -> float | None:
    found = summands(fixed_sum)
    return None if found.others else found.constant


def bounds_of(variable: Any) -> tuple[Any, Any]:
    """As ``variable.bounds``, but with an expression in Params read as all others."""
    given = variable._lb, variable._ub
    if not (isinstance(given[0], NumericValue) or isinstance(given[1], NumericValue)):
        return tuple(variable.bounds)
    with np.errstate(over="ignore"):
        bounds, of_domain = list(variable.bounds), variable.domain.bounds()
    for side, tighter in enumerate((max, min)):
        if (number := number_of(given[side])) is not None and np.isfinite(number):
            limit = of_domain[side]
            bounds[side] = number if limit is None else tighter(number, limit)
    return bounds[0], bounds[1]


def _both_vary(first: Any, second: Any) -> bool:
    """At a glance, as in each term of a covariance."""
    is_free = type(second) is VarData and not second.fixed
    return type(first) in WITH_VARIABLES and (is_free or type(second) in WITH_VARIABLES)


def _terms(node: Any) -> Iterator[Any]:
    return iter(node.args if type(node) is expr.LinearExpression else (node,))


def _parts(node: Any) -> tuple[float, Sequence[Any]] | None:
    """A number and some nodes, if it is that number times their sum."""
    if isinstance(node, expr.ProductExpression):
        first, second = node.args
        if (factor := number_of(first)) is not None:
            return factor, (second,)
        if (factor := number_of(second)) is not None:
            return factor, (first,)
    elif isinstance(node, expr.SumExpression):
        return 1.0, node.args
    elif isinstance(node, expr.NegationExpression):
        return -1.0, node.args
    elif isinstance(node, expr.DivisionExpression):
        if divisor := number_of(node.args[1]):
            return 1 / divisor, node.args[:1]
    elif isinstance(node, NamedExpressionData) and node.expr is not None:
        return 1.0, (node.expr,)
    return None
