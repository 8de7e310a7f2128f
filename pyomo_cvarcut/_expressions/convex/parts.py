"""Reads a constraint, objective, limit or offset, and applies the rules to it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.body import holds_a_body
from pyomo_cvarcut._expressions.convex.factor_models import with_long_squares_apart
from pyomo_cvarcut._expressions.convex.norms import is_never_negative
from pyomo_cvarcut._expressions.convex.reader import NotFinite, Reader, as_root
from pyomo_cvarcut._expressions.convex.refusals import NotConvex
from pyomo_cvarcut._expressions.convex.rewriter import (
    Auxiliary,
    Rewriter,
    Row,
    domain_label,
    needs_of,
)
from pyomo_cvarcut._expressions.summands import Summands
from pyomo_cvarcut._expressions.sums import Quotient, Smooth, Sum
from pyomo_cvarcut._expressions.trees import variables_in


class Ratio(NamedTuple):
    """What an objective is divided by, which is linear."""

    denominator: Sum
    #: As ``Denominator`` has them.
    is_concave: bool
    is_gain: bool
    #: What is added to the ratio. The program leaves it out.
    constant: float


@dataclass(eq=False)
class Part:
    """A constraint, an objective or a side of a block."""

    #: For a side, its expression.
    component: Any
    expression: Any
    #: As it was read, unless it is too deep for that.
    written: Row | None = None
    #: What stands for it. None if it is *general nonlinear*, and stays an expression.
    row: Row | None = None
    ratio: Ratio | None = None
    #: Why the rules do not show it to be convex.
    reason: NotConvex | None = None
    #: Whether its row is more than the same linear or quadratic terms in arrays.
    is_rewritten: bool = False
    #: The auxiliary variables and the bodies that its row rests on.
    needs: list[Any] = field(default_factory=list)


class PartReader:
    """It raises ``InputError`` for a part that has no value, or must be convex.

    Those that must are the sides of blocks, and any that use a block's body.
    """

    def __init__(self, keeps_abs: bool = False) -> None:
        self.reader, self._rewriter = Reader(keeps_abs), Rewriter()

    def constraint(
        self,
        constraint: Any,
        lower: float,
        body: Any,
        upper: float,
        found: Summands | None = None,
    ) -> Part:
        """``found`` are the summands of the body, if they are known."""
        with _reading(part := Part(constraint, body), constraint):
            if squared := self._squared(constraint, lower, body, upper):
                part.written = part.row = squared
                part.is_rewritten = squared.total.is_linear
                if part.is_rewritten and squared.total.sign <= 0:
                    part.needs.append(domain_label(body, squared.total))
                return part
            total = self.reader.read(body, found)
            part.written = Row(constraint, total, lower, upper)
            part.row = self._one_sided(part.written)
            keeps_sides = total.is_linear or part.written.has_one_side
            is_cone = part.row.divisor is not None
            part.is_rewritten = is_cone or not (keeps_sides and total.is_quadratic)
        return part

    def objective(self, objective: Any, expression: Any) -> Part:
        """Its row is to be minimised, unless it is linear and so keeps its sense."""
        with _reading(part := Part(objective, expression), objective, "The objective"):
            total = self.reader.read(expression)
            part.written = part.row = Row(objective, total)
            part.is_rewritten = not total.is_quadratic
            if not total.is_linear:
                sense = float(objective.sense)
                minimised, part.ratio = self._minimised(total if sense > 0 else -total)
                part.row = Row(objective, minimised, rate=sense)
        return part

    def side(self, expression: Any, side: int, name: str) -> Part:
        """A part of a block, which may be convex if ``side`` is 1 and concave if -1.

        Its row is linear.
        """
        with _reading(part := Part(expression, expression), name, name):
            try:
                total = self.reader.read(expression)
                part.row = Row(name, self._rewriter.linear(total, side))
            except NotConvex as error:
                raise error.refusal_of_side(name, side) from None
            part.is_rewritten = not (total.is_linear and total.is_quadratic)
        return part

    def convex_sum(self, expression: Any, name: str) -> Sum:
        """As it was read, once the rules have shown it to be convex."""
        with _reading(Part(expression, expression), name, name):
            try:
                self._rewriter.convex(total := self.reader.read(expression))
            except NotConvex as error:
                raise error.refusal_of_side(name, 1) from None
        return total

    def _squared(self, label: Any, lower: float, body: Any, upper: float) -> Row | None:
        """A cap on the root of a convex quadratic, as a cap on that.

        If that is curved and can be negative, the root's domain is not convex.
        """
        factor, radicand = as_root(body)
        if radicand is None or math.isinf(lower) == math.isinf(upper):
            return None
        sign, cap = (1.0, upper) if math.isinf(lower) else (-1.0, -lower)
        if not (sign * factor > 0 and cap > 0):
            return None
        total, rate = self.reader.read(radicand), 2 * sign * cap / factor**2
        if not (total.is_quadratic and (total.is_linear or is_never_negative(total))):
            return None
        total = with_long_squares_apart(total) or total
        return Row(label, total, upper=(cap / factor) ** 2, rate=rate)

    def _one_sided(self, row: Row) -> Row:
        """Of two sides, one that the variables' bounds keep anyway is left out."""
        label, total, lower, upper = row[:4]
        if total.is_linear:
            return row
        if lower > -math.inf and upper < math.inf:
            least, most = total.range
            if lower > least and upper < most:
                raise self._two_sided(total, lower == upper)
            lower, upper = (-math.inf, upper) if lower <= least else (lower, math.inf)
        if upper < math.inf:
            return self._rewriter.capped(label, total, upper)
        if lower > -math.inf:
            return self._rewriter.capped(label, -total, -lower)._replace(rate=-1.0)
        return Row(label, Sum(total.variables, total.coefficients), lower, upper)

    def _two_sided(self, total: Sum, is_equal: bool) -> NotConvex:
        """The error, with the inequality that would be convex."""
        errors = []
        for side in (total, -total):
            try:
                self._rewriter.convex(side)
            except NotConvex as error:
                errors.append(error)
                sign = ">=" if side is total else "<="
        if len(errors) != 1:
            return errors[0] if errors else NotConvex(total.expression, "is not linear")
        way_out = f"Keep only the side with {sign}."
        if is_equal:
            way_out = (
                f"Write {sign} in place of ==. That has the same optimum unless it "
                "pays to waste what is left over."
            )
        reason = "is not linear, so it cannot be held from both sides"
        return NotConvex(errors[0].term, reason, way_out)

    def _minimised(self, total: Sum) -> tuple[Sum, Ratio | None]:
        rewriter, (weight, atom) = self._rewriter, total.only_atom or (0.0, None)
        if not isinstance(atom, Quotient):
            return rewriter.convex(total), None
        denominator = atom.denominator
        if denominator.sign < 0:
            weight, denominator = -weight, -denominator
        numerator = rewriter.convex(Sum().add(weight, atom.numerator))
        ratio = partial(Ratio, constant=total.constant)
        if denominator.is_linear or weight < 0:
            return numerator, ratio(rewriter.linear(denominator, 1), False, weight < 0)
        with suppress(NotConvex):
            return numerator, ratio(rewriter.linear(denominator, 1), False, True)
        return numerator, ratio(rewriter.linear(denominator, -1), True, False)


@contextmanager
def _reading(part: Part, name: object, title: str = "") -> Iterator[None]:
    """Gives the part what its row needs, or the reason why it has none."""
    try:
        yield
    except NotConvex as reason:
        if holds_a_body(part.expression):
            raise reason.refusal(str(name), part.expression) from None
        part.row, part.reason, part.is_rewritten = None, reason, False
    except InputError:
        raise
    except NotFinite:
        title = title or f"The constraint {name}"
        message = f"{title} holds NaN or infinity; expected finite numbers."
        raise InputError(message) from None
    except (ValueError, TypeError, ArithmeticError) as error:
        refuse_missing_values(title or name, part.expression)
        raise InputError(f"{name} cannot be evaluated: {error}") from error
    if not (part.row and part.is_rewritten):
        return
    denominators = [part.ratio.denominator] if part.ratio else []
    for each in needs_of([part.row.total, *denominators]):
        if isinstance(each, Smooth):
            part.needs += [domain_label(each.node, linear) for linear in each.domain]
        else:
            part.needs.append(each)
    for each in part.needs:
        if isinstance(each, Auxiliary) and each.has_domain and each.domain_of is None:
            each.domain_of = part.component


def refuse_missing_values(name: object, part: Any) -> None:
    for each in variables_in(part):
        if each.fixed and each.value is None:
            raise InputError(f"{name} uses a fixed variable that has no value: {each}.")
