"""The one rewriting step, from a sum to one whose functions have linear arguments.

It follows the rules of disciplined convex programming (Grant, Boyd and Ye, 2006). A
sum that is capped or minimised needs each of its atoms with a positive weight. An atom
needs a convex argument where it rises, a concave one where it falls, and else a linear
one. Then any such part may give way to an *auxiliary* variable above it, since
nothing gains from that variable being higher than it has to be.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import VarData

from pyomo_cvarcut._expressions.body import is_body
from pyomo_cvarcut._expressions.convex.factor_models import with_long_squares_apart
from pyomo_cvarcut._expressions.convex.norms import as_norm
from pyomo_cvarcut._expressions.convex.refusals import WRONG_SIDE, NotConvex, shortened
from pyomo_cvarcut._expressions.quadratic import are_convex
from pyomo_cvarcut._expressions.sums import (
    Absolute,
    Atom,
    LogSumExp,
    Maximum,
    Norm,
    Risk,
    RootOfRisk,
    Smooth,
    Sum,
    Unknown,
)
from pyomo_cvarcut._problem.curves import EXP

INDEFINITE = "is part of a quadratic that is not convex on that side"


class Row(NamedTuple):
    """``lower <= total <= upper``

    At its bound, that changes ``rate / divisor`` times as fast as the ``label`` does,
    if that is a constraint or the objective.
    """

    label: Any
    total: Sum
    lower: float = -np.inf
    upper: float = 0.0
    #: As ``Summands`` has it.
    fixed_size: float = 0.0
    rate: float = 1.0
    #: A Pyomo expression, or None for 1.
    divisor: Any = None

    @property
    def has_one_side(self) -> bool:
        return (self.lower == -np.inf) != (self.upper == np.inf)

    def as_written(self) -> "Row":
        """A linear one, with the side that its constraint has."""
        if self.rate == 1:
            return self
        side = self.upper / self.rate
        lower, upper = (side, np.inf) if self.rate < 0 else (-np.inf, side)
        return Row(self.label, Sum().add(1 / self.rate, self.total), lower, upper)


class Auxiliary(VarData):
    """A variable of no model. At an answer, it equals the ``expression``.

    Its rows hold it above that if its ``side`` is 1, and below if that is -1. One that
    stands for a linear sum is held by an equality.
    """

    #: Whether they cannot always be met by moving it, as where a logarithm is at 0.
    has_domain = False
    #: The constraint, objective or side of a block whose domain they then enforce.
    domain_of: Any = None
    #: If it is the root of a body, a limit of that block holds it up in place of rows.
    root_of: Any = None

    def __init__(self, expression: Any, is_positive: bool, side: int = 1) -> None:
        super().__init__()
        self.expression, self.side = expression, side
        self._domain = pyo.NonNegativeReals if is_positive else pyo.Reals
        self.rows: list[Row] = []
        #: As :func:`needs_of` gives them for its rows.
        self.needs: list[Any] = []

    def getname(self, *args: Any, **keywords: Any) -> str:
        if self.root_of is not None:  # It names a limit, so it has to be unique.
            return str(self.expression)
        return f"the term {shortened(self.expression)}"


class Rewriter:
    """A term gets one auxiliary variable, however many expressions hold it.

    Its methods raise ``NotConvex`` for what the rules do not allow.
    """

    def __init__(self) -> None:
        self._auxiliaries: dict[object, Auxiliary] = {}

    def convex(self, total: Sum) -> Sum:
        """One above it, whose only atoms are smooth, and have linear inputs."""
        found = Sum([*total.variables], [*total.coefficients], total.constant)
        for weight, atom in total.collected():
            if isinstance(atom, Unknown):
                raise NotConvex(atom.node, atom.reason)
            try:
                if isinstance(atom, Smooth):
                    found.atoms.append((weight, self._with_linear_inputs(atom)))
                else:
                    found.variables.append(self._above(atom))
                    found.coefficients.append(weight)
            except NotConvex as inner:
                raise inner.within(atom.node) from None
            # Only now, since one that is no good on either side is on no wrong one.
            if weight < 0:
                raise NotConvex(atom.node, WRONG_SIDE)
        found.products, found.is_quadratic = total.products, total.is_quadratic
        if apart := with_long_squares_apart(found):
            return apart
        if not are_convex(total.products):
            others = ((a, b) for w, a, b in total.products if w < 0 or a is not b)
            a, b = min(others, key=lambda pair: pair[0] is not pair[1])
            if (term := b.part_of) is None:
                term = a.expression**2 if a is b else a.expression * b.expression
            raise NotConvex(term, WRONG_SIDE if a is b else INDEFINITE)
        return found

    def capped(self, label: Any, total: Sum, upper: float) -> Row:
        """For ``total <= upper``, which may be a second-order cone, multiplied out."""
        try:
            return Row(label, self.convex(total), upper=upper)
        except NotConvex:
            if (row := self._cone(label, Sum(constant=-upper).add(1, total))) is None:
                raise
            return row

    def linear(self, total: Sum, side: int) -> Sum:
        """One above it if ``side`` is 1, below it if -1, and equal if 0."""
        if total.is_linear:
            return total
        if not side:
            raise NotConvex(total.expression, WRONG_SIDE)
        if (key := (side, total.key)) not in self._auxiliaries:
            above = self.convex(total if side > 0 else -total)
            if above.is_linear:
                return above if side > 0 else -above
            own = Auxiliary(total.expression, side > 0 and total.sign > 0, side)
            self._hold(own, [above])
            self._auxiliaries[key] = own
        return Sum.of_variable(self._auxiliaries[key])

    def _above(self, atom: Atom) -> Any:
        """A variable that is at least the atom."""
        if isinstance(atom, Risk):
            return atom.node
        if atom.key not in self._auxiliaries:
            is_positive = isinstance(atom, Absolute) or atom.range[0] >= 0
            own = Auxiliary(atom.node, is_positive)
            if isinstance(atom, RootOfRisk):
                own.root_of = atom.body
            else:
                self._hold(own, self._sums_below(atom, Sum.of_variable(own)))
            self._auxiliaries[atom.key] = own
        return self._auxiliaries[atom.key]

    def _sums_below(self, atom: Atom, own: Sum) -> list[Sum]:
        """They are all at most ``own`` exactly where the atom is."""
        if isinstance(atom, Absolute):
            if not atom.argument.is_linear:
                raise NotConvex(atom.argument.expression, WRONG_SIDE)
            return atom.members
        if isinstance(atom, Maximum):
            return list(map(self.convex, atom.members))
        if isinstance(atom, Norm):
            return [self.convex(atom.powers_over(atom.node, own))]
        assert isinstance(atom, LogSumExp)
        total = Sum(constant=-1.0).add(1, own)  # The shares add up to at most 1.
        for weight, member in atom.members:
            exponent = Sum(constant=math.log(weight)).add(1, self.linear(member, 1))
            share = Smooth(atom.node, EXP, exponent.add(-1, own), 1, 1.0, False)
            total.add(1, Sum.of(1, share))
        return [total]

    def _with_linear_inputs(self, atom: Smooth) -> Smooth:
        found = replace(atom, argument=self.linear(atom.argument, atom.direction))
        is_sure = atom.argument.is_linear or atom.direction > 0
        if atom.needs_positive and not (is_sure and atom.argument.sign > 0):
            found.domain += (found.argument,)
        if atom.divisor is not None and not atom.divisor.is_linear:
            found.divisor = self.linear(atom.divisor, -1)
            found.domain += (found.divisor,)
        return found

    def _cone(self, label: Any, total: Sum) -> Row | None:
        """If a and b are positive, ``squares <= a * b`` is ``squares / b <= a``."""
        negative = [i for i, (weight, _, _) in enumerate(total.products) if weight < 0]
        squares = [i for i in negative if total.products[i][1] is total.products[i][2]]
        for i in dict.fromkeys(squares[:1] + negative[-1:] + negative[:1]):
            weight, a, b = total.products[i]
            rest = Sum().add(1, total)
            del rest.products[i]
            has_signs = b.part_of is None and a.sign * b.sign > 0
            if has_signs and (norm := as_norm(rest)) and norm.order == 2:
                a, b = (a, b) if a.sign > 0 else (-a, -b)
                cone = self.convex(norm.powers_over(label, b).add(weight, a))
                return Row(label, cone, divisor=b.expression)
        return None

    def _hold(self, own: Auxiliary, sums: list[Sum]) -> None:
        """Give it the rows in which each sum is at most ``own.side * own``."""
        itself = Sum.of_variable(own)
        own.rows = [Row(own, Sum().add(1, e).add(-own.side, itself)) for e in sums]
        own.needs = [each for each in needs_of(sums) if each is not own]
        for atom in (atom for total in sums for _, atom in total.atoms):
            assert isinstance(atom, Smooth)
            divisors = atom.divisor.variables if atom.divisor else []
            divides = any(variable is not own for variable in divisors)
            own.has_domain |= divides or atom.curve.is_barrier


def needs_of(sums: Iterable[Sum]) -> list[Any]:
    """What rewritten sums rest on: auxiliary variables, bodies, atoms with a domain."""
    found: list[Any] = []
    for total in sums:
        found += filter(is_body, total.variables)
        for own in (each for each in total.variables if type(each) is Auxiliary):
            found += [*own.needs, own]
        for _, atom in total.atoms:
            assert isinstance(atom, Smooth)
            found += needs_of(filter(None, (atom.argument, atom.divisor)))
            found += [atom] if atom.domain else []
    return list({id(each): each for each in found}.values())


def domain_label(node: Any, linear: Sum) -> Auxiliary:
    """It only labels the row that keeps a term's input positive, and is no column."""
    label = Auxiliary(node, is_positive=False)
    label.rows, label.has_domain = [Row(label, -linear)], True
    return label
