"""Reads a Pyomo expression into a sum, at the values of Params and fixed variables."""

import math
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import expr
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import native_numeric_types, value

from pyomo_cvarcut._expressions.body import has_body, is_body
from pyomo_cvarcut._expressions.components import refuse_kernel_variables
from pyomo_cvarcut._expressions.convex import atoms
from pyomo_cvarcut._expressions.convex.factor_models import (
    Combination,
    LongSums,
    squares_of_products,
)
from pyomo_cvarcut._expressions.convex.matrix_forms import matrix_form
from pyomo_cvarcut._expressions.convex.refusals import TooDeep
from pyomo_cvarcut._expressions.convex.shared_sums import SharedSums
from pyomo_cvarcut._expressions.linear import DEEPEST, TOO_DEEP, dot
from pyomo_cvarcut._expressions.quad_form_node import QuadForm
from pyomo_cvarcut._expressions.summands import LONG_SUM, Summands, number_of, summands
from pyomo_cvarcut._expressions.sums import Absolute, Quotient, Risk, Sum, Unknown
from pyomo_cvarcut._expressions.trees import function_name, is_branch, variables_in


class _LongProduct(NamedTuple):
    weight: float
    node: Any
    factors: list[tuple[Any, float]]
    first: Combination
    second: Combination


class NotFinite(ValueError):
    """A coefficient or a constant is NaN or infinite."""


class Reader:
    """It reads a function once, however many expressions share its node.

    Unless it ``keeps_abs``, it drops one whose argument has a sign by its bounds.
    """

    def __init__(self, keeps_abs: bool = False) -> None:
        #: By the id of the node, which is kept so that its id stays its own.
        self._functions: dict[int, tuple[Any, Sum]] = {}
        #: By the id of each free variable that has been a factor or an argument.
        self._variables: dict[int, Sum] = {}
        self._long_sums, self.shared_sums = LongSums(), SharedSums()
        self._keeps_abs, self._depth = keeps_abs, 0
        self.has_dropped_abs = False

    def read(self, expression: Any, found: Summands | None = None) -> Sum:
        """``found`` are its summands, if they are known. The sum may be shared.

        Raises ``ValueError`` or ``ArithmeticError`` if a constant has no value.
        """
        if type(expression) is VarData and not expression.fixed:
            if (known := self._variables.get(id(expression))) is None:
                known = self._variables[id(expression)] = Sum.of_variable(expression)
            return known
        if known := self._long_sums.plain.get(id(expression)):
            return known
        if self._depth > DEEPEST:
            raise TooDeep(expression, TOO_DEEP)
        self._depth += 1
        try:
            return self._sum(expression, found or summands(expression))
        finally:
            self._depth -= 1

    def _sum(self, expression: Any, found: Summands) -> Sum:
        total = Sum(found.variables, found.coefficients, found.constant, expression)
        if has_body(found.variables):
            total = Sum(constant=found.constant, expression=expression)
            for each, weight in zip(found.variables, found.coefficients, strict=True):
                own = Sum.of(1, Risk(each)) if is_body(each) else Sum.of_variable(each)
                total.add(weight, own)
        long_products: list[_LongProduct] = []
        for weight, node in found.others:
            if type(node) is expr.ProductExpression and self._add_if_plain(
                total, weight, node
            ):
                continue
            coefficient, factors = _factors(node)
            if not (weight := weight * coefficient):
                continue
            if pair := self._long_factors(factors):
                long_products.append(_LongProduct(weight, node, factors, *pair))
            elif len(factors) != 1 or factors[0][1] != 1:
                self._add_product(total, weight, node, factors)
            elif isinstance(base := factors[0][0], expr.SumExpression | VarData):
                total.add(weight, self.read(base))
            else:
                if id(base) not in self._functions:
                    self._functions[id(base)] = base, self._function(base)
                total.add(weight, self._functions[id(base)][1])
        if long_products:
            self._add_long_products(total, long_products)
        numbers = total.numbers if found.others else found.coefficients
        if not math.isfinite(sum(numbers, total.constant)):
            raise NotFinite
        return total

    def _add_if_plain(self, total: Sum, weight: float, product: Any) -> bool:
        """A short cut for each of a covariance's n**2 terms. True if it applied."""
        first, second = product.args
        if isinstance(first, expr.ProductExpression):
            factor, first = first.args
            weight *= factor if type(factor) is float else number_of(factor) or 0.0
        if not (weight and _is_plain(first) and _is_plain(second)):
            return False
        a = self._variables.get(id(first)) or self.read(first)
        b = self._variables.get(id(second)) or self.read(second)
        if a.atoms or b.atoms:
            return False
        if not (a.variables and b.variables):
            number, other = (b, a) if a.variables else (a, b)
            total.add(weight * number.constant, other)
        elif a.variables[0] is not b.variables[0]:  # Or else it may be a square.
            total.products.append((weight, a, b))
        else:
            return False
        return True

    def _long_factors(
        self, factors: list[tuple[Any, float]]
    ) -> tuple[Combination, Combination] | None:
        """Those of a product of two linear ones, unless both are plainly short."""
        bases = [base for base, _ in factors]
        if [p for _, p in factors] not in ([2], [1, 1]) or all(map(_is_plain, bases)):
            return None
        a, b = (self._long_sums.combination(bases[i]) for i in (0, -1))
        has_long = a and b and any(len(e.variables) >= LONG_SUM for e in (*a, *b))
        return (a, b) if a and b and has_long else None

    def _add_long_products(self, total: Sum, products: list[_LongProduct]) -> None:
        """As squares if they come to few and long ones, or else as written."""
        squares = None
        if not all(e.first is e.second and len(e.first) == 1 for e in products):
            factored = [(e.weight, e.first, e.second) for e in products]
            squares = squares_of_products(products[0].node, factored)
        total.products += squares or []
        for weight, node, factors, _, _ in products if squares is None else ():
            self._add_product(total, weight, node, factors)

    def _add_product(
        self, total: Sum, weight: float, node: Any, factors: list[tuple[Any, float]]
    ) -> None:
        """Of the factors alone. The node, with its coefficient, only names it."""
        merged: list[atoms.Factor] = []
        for factor, p in factors:
            if (base := self.read(factor)).is_constant or not p:
                if not (weight := weight * math.pow(base.constant, p)):
                    return
                continue
            total.is_quadratic &= base.is_quadratic and p in (1, 2)
            for i, (other, q) in enumerate(merged):
                if ratio := base.ratio_to(other):
                    weight, merged[i] = weight * ratio**p, (other, p + q)
                    break
            else:
                merged.append((base, p))
        exponents = [p if base.is_linear else None for base, p in merged]
        if exponents in ([2], [1, 1]):
            total.products.append((weight, merged[0][0], merged[-1][0]))
        elif merged:
            found = atoms.product(node, merged)
            total.add(weight, self._distributed(found, merged) or found)
        else:
            total.constant += weight

    def _distributed(self, product: Sum, factors: list[atoms.Factor]) -> Sum | None:
        """One that no rule knows, term by term, as ``abs(t) * (a + b * abs(t))``."""
        if len(factors) != 2 or not _has_unknown(product, Unknown):
            return None
        for (base, p), (other, q) in (factors, factors[::-1]):
            found = summands(other.expression)
            terms = [weight * node for weight, node in found.others]
            if found.variables or found.constant:
                linear = dot(np.array(found.coefficients), found.variables)
                terms.append(linear + found.constant)
            if q == 1 and len(terms) > 1:
                total, power = Sum(is_quadratic=False), base.expression**p
                for term in terms:
                    if _has_unknown(part := self.read(power * term), Unknown, Quotient):
                        break
                    total.add(1, part)
                else:
                    return total
        return None

    def _function(self, node: Any) -> Sum:
        if type(node) is QuadForm:
            return matrix_form(node, list(map(self.read, node.args)))
        has_base = isinstance(node, expr.PowExpression) and _is_fixed(node.args[0])
        if has_base and 0 < (base := _value(node.args[0])) != 1:
            return atoms.exponential(node, self.read(node.args[1]), base)
        if isinstance(node, expr.Expr_ifExpression):
            return self._choice(node, *node.args)
        if not function_name(node):
            if _is_fixed(node):
                return Sum(constant=_value(node))
            refuse_kernel_variables([node])
            return Sum.of(1, Unknown(node))
        # A column has no bounds to show a sign, which only abs can do without.
        is_abs = function_name(node) == "abs"
        found = self.shared_sums.of_expression(node.args[0]) if is_abs else None
        arguments = [self.read(argument, found) for argument in node.args]
        if all(argument.is_constant for argument in arguments):
            constants = [argument.constant for argument in arguments]
            return Sum(constant=node._apply_operation(constants))
        if (rule := atoms.FUNCTIONS.get(function_name(node))) is None:
            return Sum.of(1, Unknown(node))
        if rule is atoms.absolute and arguments[0].is_linear and arguments[0].sign:
            if self._keeps_abs:
                return Sum.of(1, Absolute(node, arguments[0]))
            self.has_dropped_abs = True
        return rule(node, *arguments)

    def _choice(self, node: Any, condition: Any, then: Any, otherwise: Any) -> Sum:
        if _is_fixed(condition):
            return self.read(then if value(condition) else otherwise)
        if not isinstance(condition, expr.InequalityExpression):
            return Sum.of(1, Unknown(node))
        low, high = map(self.read, condition.args)
        room = Sum().add(1, high).add(-1, low)
        return atoms.choice(node, room, self.read(then), self.read(otherwise))


def _has_unknown(total: Sum, *kinds: type[Unknown]) -> bool:
    return any(type(atom) in kinds for _, atom in total.atoms)


def as_root(node: Any) -> tuple[float, Any]:
    """A factor and a radicand, which is None unless it is a number times a root."""
    factor = 1.0
    while is_branch(node):
        if node.is_named_expression_type():
            node = node.expr
        elif isinstance(node, expr.ProductExpression):
            number, node = sorted(node.args, key=_is_fixed, reverse=True)
            if not _is_fixed(number):
                break
            factor *= _value(number)
        elif isinstance(node, expr.PowExpression) and _is_fixed(node.args[1]):
            return factor, node.args[0] if _value(node.args[1]) == 0.5 else None
        else:
            return factor, node.args[0] if function_name(node) == "sqrt" else None
    return factor, None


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


def _is_plain(node: Any) -> bool:
    """Whether it is short, and has no other expression in it."""
    kind = type(node)
    return kind is VarData or (
        kind is expr.LinearExpression and node.nargs() < LONG_SUM
    )


def _is_constant(node: Any) -> bool:
    """At a glance."""
    if type(node) in native_numeric_types or node is None:
        return True
    if isinstance(node, VarData):
        return bool(node.fixed)
    return not node.is_potentially_variable()


def _is_fixed(node: Any) -> bool:
    return _is_constant(node) or all(each.fixed for each in variables_in(node))


def _value(node: Any) -> float:
    number = number_of(node) or value(node, exception=False)
    if number is None or isinstance(number, complex | str):
        raise ValueError(f"{node} is {number!r}; expected a finite number.")
    if not math.isfinite(number):
        raise NotFinite
    return float(number)
