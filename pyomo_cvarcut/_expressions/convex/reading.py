"""Reads a Pyomo expression into a sum, at the values of Params and fixed variables."""

import math
from typing import Any

import numpy as np
from pyomo.core import expr
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import native_numeric_types, value

from pyomo_cvarcut._expressions.body import is_body
from pyomo_cvarcut._expressions.convex import atoms
from pyomo_cvarcut._expressions.convex.sums import (
    Absolute,
    Product,
    Risk,
    Sum,
    Unknown,
)
from pyomo_cvarcut._expressions.linear import DEEPEST, TOO_DEEP, dot
from pyomo_cvarcut._expressions.summands import summands
from pyomo_cvarcut._expressions.trees import function_name, is_branch, nodes

FUNCTIONS = expr.AbsExpression, expr.UnaryFunctionExpression
NODES_IN_A_GLANCE = 20


class Reader:
    """It reads a function once, however many expressions share its node.

    Unless it ``keeps_abs``, it drops one whose argument has a sign by its bounds.
    """

    def __init__(self, keeps_abs: bool = False) -> None:
        #: By the id of the node, which is kept so that its id stays its own.
        self._functions: dict[int, tuple[Any, Sum]] = {}
        self._keeps_abs, self._depth = keeps_abs, 0
        self.has_dropped_abs = False

    def read(self, expression: Any) -> Sum:
        """Raises ``ValueError`` or ``ArithmeticError`` if a constant has no value."""
        if self._depth > DEEPEST:
            raise ValueError(TOO_DEEP)
        self._depth += 1
        try:
            return self._sum(expression)
        finally:
            self._depth -= 1

    def _sum(self, expression: Any) -> Sum:
        variables, coefficients, constant, others, _ = summands(expression)
        if not math.isfinite(constant + sum(coefficients)):
            raise ValueError("It holds NaN or infinity; expected finite numbers.")
        total = Sum(expression, constant)
        for variable, coefficient in zip(variables, coefficients, strict=True):
            if is_body(variable):
                total.atoms.append((coefficient, Risk(variable)))
            else:
                total.variables.append(variable)
                total.coefficients.append(coefficient)
        for weight, node in others:
            coefficient, factors = _factors(node)
            if not (weight := weight * coefficient):
                continue
            if not factors:
                total.constant += weight
            elif len(factors) > 1 or factors[0][1] != 1:
                total.add(weight, self._product(node, factors))
            elif isinstance(base := factors[0][0], expr.SumExpression | VarData):
                total.add(weight, self.read(base))
            else:
                if id(base) not in self._functions:
                    self._functions[id(base)] = base, self._function(base)
                total.add(weight, self._functions[id(base)][1])
        return total

    def _product(self, node: Any, factors: list[tuple[Any, float]]) -> Sum:
        """Of the factors alone. The node, with its coefficient, only names it."""
        are_linear = all(_is_plainly_linear(base) for base, _ in factors)
        if are_linear and (found := _as_quadratic(factors)):
            return found
        coefficient, merged = 1.0, list[atoms.Factor]()
        for base, p in ((self.read(base), p) for base, p in factors):
            if base.is_constant:
                coefficient *= math.pow(base.constant, p)
                continue
            for i, (other, q) in enumerate(merged):
                if ratio := base.ratio_to(other):
                    coefficient, merged[i] = coefficient * ratio**p, (other, p + q)
                    break
            else:
                merged.append((base, p))
        if not (coefficient and merged):
            return Sum(constant=coefficient)
        found = None
        if all(base.is_linear for base, _ in merged):
            found = _as_quadratic([(_written_out(base), p) for base, p in merged])
        return Sum().add(coefficient, found or atoms.product(node, merged))

    def _function(self, node: Any) -> Sum:
        is_exponential = isinstance(node, expr.PowExpression) and _is_fixed(
            node.args[0]
        )
        if is_exponential and 0 < (base := _value(node.args[0])) != 1:
            return atoms.exponential(node, self.read(node.args[1]), base)
        if isinstance(node, expr.Expr_ifExpression) and _is_fixed(node.args[0]):
            return self.read(node.args[1 if value(node.args[0]) else 2])
        if (rule := atoms.FUNCTIONS.get(function_name(node))) is None:
            is_fixed = _is_fixed(node)
            return Sum(constant=_value(node)) if is_fixed else Sum.of(1, Unknown(node))
        arguments = list(map(self.read, node.args))
        if all(argument.is_constant for argument in arguments):
            constants = [argument.constant for argument in arguments]
            return Sum(constant=node._apply_operation(constants))
        if rule is atoms.absolute and arguments[0].is_linear and arguments[0].sign:
            if self._keeps_abs:
                return Sum.of(1, Absolute(node, arguments[0]))
            self.has_dropped_abs = True
        return rule(node, *arguments)


def shows_a_function(expression: Any) -> bool:
    """Whether a glance finds one that no quadratic has. Pyomo is slow to say so."""
    waiting = [expression]
    for _ in range(NODES_IN_A_GLANCE):
        if not waiting:
            break
        if type(node := waiting.pop()) in FUNCTIONS and node.getname() != "sqrt":
            return True
        if type(node) is not expr.LinearExpression and is_branch(node):
            waiting += node.args[-NODES_IN_A_GLANCE:]
    return False


def _factors(node: Any) -> tuple[float, list[tuple[Any, float]]]:
    """A product as a number, and the rest as bases with their exponents."""
    coefficient, factors, waiting = 1.0, [], [(node, 1.0)]
    while waiting:
        node, sign = waiting.pop()
        if _is_constant(node):
            coefficient *= _value(node) ** sign
        elif isinstance(node, VarData):
            factors.append((node, sign))
        elif isinstance(node, expr.ProductExpression):
            waiting += [(node.args[1], sign), (node.args[0], sign)]
        elif isinstance(node, expr.DivisionExpression):
            waiting += [(node.args[1], -sign), (node.args[0], sign)]
        elif isinstance(node, expr.NegationExpression):
            coefficient = -coefficient
            waiting.append((node.args[0], sign))
        elif node.is_named_expression_type():
            waiting.append((node.expr, sign))
        elif isinstance(node, expr.PowExpression) and _is_fixed(node.args[1]):
            p = sign * _value(node.args[1])
            (waiting if abs(p) == 1 else factors).append((node.args[0], p))
        elif function_name(node) == "sqrt":
            factors.append((node.args[0], sign / 2))
        else:
            factors.append((node, sign))
    return coefficient, factors


def _as_quadratic(factors: list[tuple[Any, float]]) -> Sum | None:
    if [p for _, p in factors] not in ([2], [1, 1]):
        return None
    return Sum(products=[Product(1.0, factors[0][0], factors[-1][0])])


def _written_out(linear: Sum) -> Any:
    """It may have been read from ``abs(x)``, where x is positive."""
    return dot(np.array(linear.coefficients), linear.variables) + linear.constant


def _is_constant(node: Any) -> bool:
    """At a glance."""
    if type(node) in native_numeric_types or node is None:
        return True
    return (
        node.fixed if isinstance(node, VarData) else not node.is_potentially_variable()
    )


def _is_fixed(node: Any) -> bool:
    return _is_constant(node) or all(
        not isinstance(v, VarData) or v.fixed for v in nodes(node)
    )


def _value(node: Any) -> float:
    number = node if type(node) is float else value(node, exception=False)
    if number is None or isinstance(number, complex | str) or not math.isfinite(number):
        raise ValueError(f"{node} is {number!r}; expected a finite number.")
    return float(number)


def _is_plainly_linear(node: Any) -> bool:
    """And no constant. This spares reading each factor of a covariance's n**2 terms."""
    if isinstance(node, VarData):
        return not (node.fixed or is_body(node))
    if type(node) is not expr.LinearExpression:
        return False
    ends = (getattr(term, "args", [term])[-1] for term in node.args)
    variables = [end for end in ends if isinstance(end, VarData) and not end.fixed]
    return bool(variables) and not any(map(is_body, variables))
