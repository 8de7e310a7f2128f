"""The one rewriting step, from a sum to what the engine takes.

It follows the rules of disciplined convex programming (Grant, Boyd and Ye, 2006). A
sum that is capped or minimised needs each of its atoms with a positive weight. An atom
needs a convex argument where it rises, a concave one where it falls, and else a linear
one. Then any such part may give way to an *auxiliary* variable above it, since
nothing gains from that variable being higher than it has to be.
"""

from collections import ChainMap
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.var import VarData

from pyomo_cvarcut._expressions.convex.norms import Powers, as_powers, linear_sum
from pyomo_cvarcut._expressions.convex.refusals import (
    WRONG_SIDE,
    NotConvex,
    shortened,
)
from pyomo_cvarcut._expressions.convex.sums import (
    Absolute,
    Atom,
    Norm,
    Risk,
    Smooth,
    Sum,
    Unknown,
)
from pyomo_cvarcut._expressions.curved_rows import CurvedRow, Term
from pyomo_cvarcut._expressions.linear import Columns, Terms
from pyomo_cvarcut._expressions.products import multiplied

ONE = Terms((), (), 1.0)
INDEFINITE = "is part of a quadratic that is not convex on that side"


class Auxiliary(VarData):
    """A variable of no model. At an answer, it equals the ``expression``."""

    #: The constraint, objective or side of a block whose domain its rows enforce.
    domain_of: Any = None

    def __init__(self, expression: Any, is_positive: bool) -> None:
        super().__init__()
        self.expression = expression
        self._domain = pyo.NonNegativeReals if is_positive else pyo.Reals

    def getname(self, *args: Any, **keywords: Any) -> str:
        return f"the term {shortened(self.expression)}"


@dataclass(eq=False)
class Rewriting:
    """Gathers the auxiliary variables of a model, and the rows that hold them up."""

    columns: Columns
    auxiliaries: ChainMap[object, Auxiliary] = field(default_factory=ChainMap)
    rows: list[CurvedRow] = field(default_factory=list)
    #: The blocks' bodies that it has met.
    bodies: list[Any] = field(default_factory=list)
    #: The labels of the rows that cannot always be met by a higher auxiliary variable.
    domains: list[Auxiliary] = field(default_factory=list)

    @property
    def is_linear(self) -> bool:
        return all(row.is_linear for row in self.rows)

    def trial(self) -> "Rewriting":
        """A scratch copy. What it gains comes into this one only through `keep`."""
        return Rewriting(self.columns, self.auxiliaries.new_child())

    def keep(self, trial: "Rewriting", rewritten: Any) -> None:
        for label in trial.domains:
            label.domain_of = rewritten
        self.auxiliaries.update(trial.auxiliaries.maps[0])
        self.rows += trial.rows
        self.bodies += trial.bodies

    def allows(self, total: Sum) -> bool:
        """Whether the rules show it to be convex."""
        try:
            self.trial().row("", total)
        except NotConvex:
            return False
        return True

    def row(self, label: Any, total: Sum) -> CurvedRow:
        """For ``total <= 0``. Raises ``NotConvex`` unless the rules allow that."""
        variables, coefficients, curved = [*total.variables], [*total.coefficients], []
        for weight, atom in _collected(total.atoms):
            if isinstance(atom, Unknown):
                raise NotConvex(atom.node, atom.reason)
            # One that is no good on either side is not on the wrong one.
            own = self if weight > 0 else self.trial()
            try:
                if isinstance(atom, Smooth):
                    curved.append(own._term(label, weight, atom))
                else:
                    variables.append(own._above(atom))
                    coefficients.append(weight)
            except NotConvex as inner:
                raise inner.within(atom.node) from None
            if weight < 0:
                raise NotConvex(atom.node, WRONG_SIDE)
        terms = Terms(variables, coefficients, total.constant)
        quadratic = multiplied(total.products, terms, self.columns, label.__str__)
        row = CurvedRow(label, *quadratic, curved)
        others = [each for each in total.products if not each.is_convex]
        if others and not row.is_convex:
            _, a, b = min(others, key=lambda each: not each.is_square)
            raise NotConvex(
                a**2 if a is b else a * b, WRONG_SIDE if a is b else INDEFINITE
            )
        return row

    def constraint(self, label: Any, total: Sum, upper: float) -> CurvedRow:
        """For ``total <= upper``, which may be a second-order cone, multiplied out."""
        try:
            return self.row(label, total)._replace(upper=upper)
        except NotConvex:
            if (row := self._cone(label, Sum(constant=-upper).add(1, total))) is None:
                raise
            return row

    def linear(self, label: Any, total: Sum, side: int) -> Terms:
        """Terms above the sum if ``side`` is 1, below it if -1, and equal if 0."""
        if total.is_linear:
            return total.linear_part
        if not side:
            raise NotConvex(total.expression, WRONG_SIDE)
        row = self.row(label, total if side > 0 else -total)
        if row.is_linear:
            return row.terms.times(side)
        key = side, total.key
        if key not in self.auxiliaries:
            own = Auxiliary(total.expression, is_positive=side > 0 and total.sign > 0)
            self.auxiliaries[key] = own
            self._hold(own, row, side)
        return Terms([self.auxiliaries[key]], [1.0], 0.0)

    def _above(self, atom: Atom) -> Any:
        """A variable that is at least the atom."""
        if isinstance(atom, Risk):
            self.bodies.append(atom.node)
            return atom.node
        if atom.key in self.auxiliaries:
            return self.auxiliaries[atom.key]
        own = Auxiliary(atom.node, is_positive=True)
        if isinstance(atom, Absolute):
            argument = self.linear(own, atom.argument, 0)
            rows = [CurvedRow(own, argument.times(side)) for side in (1, -1)]
        else:
            assert isinstance(atom, Norm)
            divisor = Sum(own, 0.0, [own], [1.0])
            rows = [
                self.row(own, Powers(atom.members, atom.order).over(atom.node, divisor))
            ]
        self.auxiliaries[atom.key] = own
        for row in rows:
            self._hold(own, row, 1)
        return own

    def _term(self, label: Any, weight: float, atom: Smooth) -> Term:
        argument, divisor = self.linear(label, atom.argument, atom.direction), ONE
        is_sure = atom.argument.is_linear or atom.direction > 0
        if atom.needs_positive and not (is_sure and atom.argument.sign > 0):
            self._keep_positive(atom, argument)
        if atom.divisor is not None:
            divisor = self.linear(label, atom.divisor, -1)
            if not atom.divisor.is_linear:
                self._keep_positive(atom, divisor)
        return Term(atom.curve, atom.exponent, weight, argument, divisor)

    def _keep_positive(self, atom: Atom, terms: Terms) -> None:
        self.domains.append(Auxiliary(atom.node, False))
        self.rows.append(CurvedRow(self.domains[-1], terms.times(-1)))

    def _cone(self, label: Any, total: Sum) -> CurvedRow | None:
        """If a and b are positive, ``squares <= a * b`` is ``squares / b <= a``."""
        negative = [i for i, product in enumerate(total.products) if product.weight < 0]
        squares = [i for i in negative if total.products[i].is_square]
        for i in dict.fromkeys(squares[:1] + negative[-1:] + negative[:1]):
            weight, *factors = total.products[i]
            a, b = map(linear_sum, factors)
            rest = Sum().add(1, total)
            del rest.products[i]
            if a.sign * b.sign > 0 and (found := as_powers(rest)) and found.order == 2:
                a, b = (a, b) if a.sign > 0 else (-a, -b)
                row = self.row(label, found.over(label, b).add(weight, a))
                return row._replace(divisor=b.expression)
        return None

    def _hold(self, own: Auxiliary, row: CurvedRow, side: int) -> None:
        """Add the row, less ``side * own``."""
        variables, coefficients, constant = row.terms
        terms = Terms([*variables, own], [*coefficients, -side], constant)
        self.rows.append(row._replace(label=own, terms=terms))
        divides = any(v is not own for t in row.curved for v in t.divisor.variables)
        if divides or any(term.curve.is_barrier for term in row.curved):
            self.domains.append(own)


def _collected(atoms: list[tuple[float, Atom]]) -> list[tuple[float, Atom]]:
    """Adds up the weights of an atom that recurs, as in a cost less a rebate."""
    weights: dict[object, tuple[float, Atom]] = {}
    for weight, atom in atoms:
        key = atom.key if isinstance(atom, Absolute | Risk) else id(atom)
        weights[key] = weight + weights.get(key, (0.0,))[0], atom
    return [pair for pair in weights.values() if pair[0]]
