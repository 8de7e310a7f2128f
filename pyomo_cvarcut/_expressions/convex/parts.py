"""Decides what becomes of a constraint, objective, limit or offset that is curved."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyomo.environ as pyo

from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.body import Body, is_body
from pyomo_cvarcut._expressions.convex.reading import Reader
from pyomo_cvarcut._expressions.convex.refusals import NotConvex
from pyomo_cvarcut._expressions.convex.rewriting import Auxiliary, Rewriting
from pyomo_cvarcut._expressions.convex.sums import Quotient, Sum
from pyomo_cvarcut._expressions.curved_rows import CurvedRow
from pyomo_cvarcut._expressions.linear import Columns, Terms, linear_terms
from pyomo_cvarcut._expressions.trees import functions_in, nodes

Found = TypeVar("Found")


class Goal(NamedTuple):
    """An objective to minimise, over a ``denominator`` if it is a ratio."""

    row: CurvedRow
    denominator: Terms | None = None
    #: As the engine's ``Denominator`` has them.
    is_concave: bool = False
    is_gain: bool = False


class ConvexParts:
    """Each method raises ``InputError`` for what it refuses.

    Without ``takes_curves``, the solver is one that the user has named. It gets linear
    rows where those will do, and else the expression as it was written. The methods
    then give None.
    """

    def __init__(
        self, columns: Columns, takes_curves: bool, keeps_abs: bool = False
    ) -> None:
        self.rewriting, self._takes_curves = Rewriting(columns), takes_curves
        self.reader = Reader(keeps_abs)
        #: The constraints, objective and sides of blocks that were rewritten.
        self.rewritten: list[Any] = []
        #: Whether a side of a block is among them.
        self.has_sides = False
        #: For a named solver: those that hold up auxiliary variables for blocks' sides.
        self.added_constraints: list[Any] = []

    def constraint(
        self, constraint: Any, lower: float, body: Any, upper: float
    ) -> CurvedRow | None:
        def rewrite(trial: Rewriting, total: Sum) -> tuple[CurvedRow, bool]:
            row = _one_sided(trial, constraint, lower, total, upper)
            return row, row.is_linear

        return self._tried(constraint, body, rewrite)

    def objective(self, objective: Any) -> Goal | None:
        def rewrite(trial: Rewriting, total: Sum) -> tuple[Goal, bool]:
            goal = _goal(trial, objective, total if objective.sense > 0 else -total)
            return goal, not goal.row.curved

        return self._tried(objective, objective.expr, rewrite)

    def side(self, expression: Any, side: int, name: str) -> Terms:
        """A block's offset as a loss, for which ``side`` is 1, or else its limit."""
        terms = linear_terms(expression, lambda: name)
        if terms is not None and not has_body(terms):
            return terms
        trial = self.rewriting.trial()
        try:
            terms = trial.linear(name, self._read(name, expression), side)
        except NotConvex as error:
            needed = "convex as a loss" if side > 0 else "concave"
            raise InputError(f"{name} is not linear, nor {needed}. {error}") from None
        self.rewritten.append(expression)
        self.has_sides = True
        if self._takes_curves or trial.is_linear:
            self.rewriting.keep(trial, expression)
            return terms
        own = Auxiliary(expression, is_positive=False)
        self.rewriting.auxiliaries[id(own)] = own
        self.rewriting.bodies += trial.bodies
        added = pyo.Constraint(expr=side * (expression - own) <= 0, name=f"The {name}")
        added.construct()
        self.added_constraints.append(added)
        return Terms([own], [1.0], 0.0)

    def _read(self, name: str, expression: Any) -> Sum:
        try:
            return self.reader.read(expression)
        except (ValueError, TypeError, ArithmeticError) as error:
            raise InputError(f"{name} cannot be evaluated: {error}") from error

    def _tried(
        self,
        part: Any,
        expression: Any,
        rewrite: Callable[[Rewriting, Sum], tuple[Found, bool]],
    ) -> Found | None:
        """``rewrite`` also says whether any solver could take what it gives."""
        must_be_convex = self._takes_curves or any(map(is_body, nodes(expression)))
        if not (must_be_convex or "abs" in functions_in(expression)):
            return None
        trial, name = self.rewriting.trial(), part.name
        try:
            found, is_plain = rewrite(trial, self._read(name, expression))
        except NotConvex as error:
            if must_be_convex:
                raise error.refusal(name, expression) from None
            return None
        if self._takes_curves or (is_plain and trial.is_linear):
            self.rewriting.keep(trial, part)
            self.rewritten.append(part)
            return found
        self.rewriting.bodies += trial.bodies
        return None


def has_body(terms: Terms) -> bool:
    """Whether any of the variables is a block's body."""
    return Body in map(type, terms.variables) and any(map(is_body, terms.variables))


def _one_sided(
    trial: Rewriting, label: Any, lower: float, total: Sum, upper: float
) -> CurvedRow:
    """Of two sides, one that the variables' bounds keep anyway is left out."""
    if lower > -np.inf and upper < np.inf and not total.is_linear:
        least, most = total.range
        if lower > least and upper < most:
            raise _two_sided(trial, label, total, lower == upper)
        lower, upper = (-np.inf, upper) if lower <= least else (lower, np.inf)
    if total.is_linear or upper == np.inf == -lower:
        return CurvedRow(label, total.linear_part, upper=upper, lower=lower)
    if upper < np.inf:
        return trial.constraint(label, total, upper)
    return trial.constraint(label, -total, -lower)._replace(rate=-1.0)


def _two_sided(trial: Rewriting, label: Any, total: Sum, is_equal: bool) -> NotConvex:
    """The error, with the inequality that would be convex."""
    errors = []
    for side in (total, -total):
        try:
            trial.row(label, side)
        except NotConvex as error:
            errors.append(error)
            sign = ">=" if side is total else "<="
    if len(errors) != 1:
        return errors[0] if errors else NotConvex(total.expression, "is not linear")
    way_out = f"Keep only the side with {sign}."
    if is_equal:
        way_out = (
            f"Write {sign} in place of ==. That has the same optimum unless it pays to "
            "waste what is left over."
        )
    reason = "is not linear, so it cannot be held from both sides"
    return NotConvex(errors[0].term, reason, way_out)


def _goal(trial: Rewriting, label: Any, total: Sum) -> Goal:
    weight, atom = total.only_atom or (0.0, None)
    if total.constant or not isinstance(atom, Quotient):
        return Goal(trial.row(label, total))
    numerator, denominator = atom.numerator, atom.denominator
    if denominator.sign < 0:
        weight, denominator = -weight, -denominator
    row = trial.row(label, Sum().add(weight, numerator))
    if denominator.is_linear:
        return Goal(row, denominator.linear_part, is_gain=weight < 0)
    is_convex = weight < 0 or trial.allows(denominator)
    terms = trial.linear(label, denominator, 1 if is_convex else -1)
    return Goal(row, terms, is_concave=not is_convex, is_gain=is_convex)
