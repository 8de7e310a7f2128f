"""An expression as a sum: of linear terms, of products of those, and of atoms.

An *atom* is a convex function of other sums. A concave one is the negative of an atom.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.environ import Reals

from pyomo_cvarcut._expressions.summands import Terms, bounds_of
from pyomo_cvarcut._problem.curves import POWER, SQUARE, Curve

#: The least and the most that something can be, by the bounds of its variables.
Range = tuple[float, float]
#: A weight and two linear sums, which are one object in a square. It is a plain tuple,
#: since a covariance has n**2.
Product = tuple[float, "Sum", "Sum"]


class Loss(VarData):
    """It stands for a scenario's loss in a block's function, and is in no model."""

    def __init__(self) -> None:
        super().__init__()
        self._domain = Reals

    def getname(self, *args: Any, **keywords: Any) -> str:
        return "loss"


@dataclass(eq=False)
class Sum(Terms):
    #: The Pyomo expression that it equals, if it was read from one.
    expression: Any = None
    products: list[Product] = field(default_factory=list)
    atoms: list[tuple[float, "Atom"]] = field(default_factory=list)
    #: Whether it was written as one. ``abs(x)`` is not, even where it comes to x.
    is_quadratic: bool = True
    #: For a factor that has no expression, the term that it was made from.
    part_of: Any = None

    @classmethod
    def of(cls, weight: float, atom: "Atom") -> "Sum":
        return cls(atoms=[(weight, atom)], is_quadratic=False)

    @classmethod
    def of_variable(cls, variable: Any) -> "Sum":
        return cls([variable], [1.0], 0.0, variable)

    @property
    def is_linear(self) -> bool:
        return not (self.products or self.atoms)

    @property
    def is_constant(self) -> bool:
        return self.is_linear and not self.variables

    @property
    def only_atom(self) -> "tuple[float, Atom] | None":
        """With its weight, if the sum has no other part than that and a constant."""
        is_alone = len(self.atoms) == 1 and not (self.variables or self.products)
        return self.atoms[0] if is_alone else None

    def add(self, weight: float, other: "Sum") -> "Sum":
        """In place."""
        if not weight:
            return self
        self.constant += weight * other.constant
        self.variables += other.variables
        self.coefficients += [weight * each for each in other.coefficients]
        self.products += [(weight * w, a, b) for w, a, b in other.products]
        self.atoms += [(weight * own, atom) for own, atom in other.atoms]
        self.is_quadratic &= other.is_quadratic
        return self

    def __neg__(self) -> "Sum":
        expression = None if self.expression is None else -self.expression
        return Sum(expression=expression).add(-1, self)

    @cached_property
    def range(self) -> Range:
        """By interval arithmetic. That alone would miss that ``e + abs(e) >= 0``."""
        least, most = self._interval()
        weight, atom = self.atoms[0] if len(self.atoms) == 1 else (0.0, None)
        if not isinstance(atom, Absolute | Maximum) or not self.variables:
            return least, most
        rest = replace(self, atoms=[])
        for member in atom.members:
            low, high = Sum().add(1, rest).add(weight, member)._interval()
            if weight > 0:
                least = max(least, low)
            else:
                most = min(most, high)
        return least, most

    def _interval(self) -> Range:
        totals: dict[int, tuple[float, Any]] = {}
        for variable, weight in zip(self.variables, self.coefficients, strict=True):
            totals[id(variable)] = weight + totals.get(id(variable), (0,))[0], variable
        parts = [(w, bounds_of(each)) for w, each in totals.values() if w]
        parts += [(weight, atom.range) for weight, atom in self.atoms]
        parts += [(w, (0.0 if a is b else None, None)) for w, a, b in self.products]
        least = most = self.constant
        for weight, (low, high) in parts:
            low = weight * (-math.inf if low is None else low)
            high = weight * (math.inf if high is None else high)
            least, most = least + min(low, high), most + max(low, high)
        return least, most

    @property
    def sign(self) -> int:
        """1 if it is never negative, -1 if it is never positive, and else 0."""
        least, most = self.range
        return 1 if least >= 0 else -1 if most <= 0 else 0

    @property
    def numbers(self) -> tuple[float, ...]:
        weights = [w for w, _, _ in self.products] + [w for w, _ in self.atoms]
        return *self.coefficients, *weights, self.constant

    @cached_property
    def key(self) -> tuple[tuple[Any, ...], tuple[float, ...]]:
        """Its parts and their numbers, which are equal for two sums written alike."""
        parts = [
            *map(id, self.variables),
            *((a._identity, b._identity) for _, a, b in self.products),
        ]
        parts += [atom.key for _, atom in self.atoms]
        return tuple(parts), self.numbers

    @property
    def _identity(self) -> object:
        return self if self.expression is None else id(self.expression)

    def collected(self) -> "list[tuple[float, Atom]]":
        """With the weights of an atom that recurs added up, as in a fee less rebate."""
        weights: dict[object, tuple[float, Atom]] = {}
        for weight, atom in self.atoms:
            key = atom.key if isinstance(atom, Absolute | Maximum | Risk) else id(atom)
            weights[key] = weight + weights.get(key, (0.0,))[0], atom
        return [pair for pair in weights.values() if pair[0]]

    def ratio_to(self, other: "Sum") -> float | None:
        """The positive k for which this sum is k times ``other``, if there is one."""
        if [*map(id, self.variables[:1])] != [*map(id, other.variables[:1])]:
            return None  # As most are, which spares making their keys.
        (parts, numbers), (other_parts, others) = self.key, other.key
        if parts != other_parts or (ratio := numbers[0] / others[0]) <= 0:
            return None
        pairs = zip(numbers, others, strict=True)
        fits = all(math.isclose(a, ratio * b, rel_tol=1e-13) for a, b in pairs)
        return ratio if fits else None


@dataclass(eq=False)
class Atom:
    #: The Pyomo expression that it is a multiple of.
    node: Any

    @property
    def range(self) -> Range:
        return -math.inf, math.inf

    @property
    def key(self) -> object:
        """Equal only for two atoms that are the same function."""
        return id(self.node)


@dataclass(eq=False)
class Absolute(Atom):
    """The node is the absolute value of the argument."""

    argument: Sum

    @property
    def range(self) -> Range:
        return 0.0, max(map(abs, self.argument.range))

    @cached_property
    def key(self) -> object:
        return "abs", self.argument.key

    @property
    def members(self) -> list[Sum]:
        """What it is the largest of."""
        return [self.argument, Sum().add(-1, self.argument)]


@dataclass(eq=False)
class Maximum(Atom):
    """The node is the largest of the members."""

    members: list[Sum]

    @property
    def range(self) -> Range:
        least, most = zip(*(member.range for member in self.members), strict=True)
        return max(least), max(most)

    @cached_property
    def key(self) -> object:
        return "max", *(member.key for member in self.members)


@dataclass(eq=False)
class LogSumExp(Atom):
    """``log(sum(weight * exp(member)))``, which is the node."""

    members: list[tuple[float, Sum]]

    @property
    def range(self) -> Range:
        weights = np.log([weight for weight, _ in self.members])
        ends = np.transpose([member.range for _, member in self.members]) + weights
        least, most = np.logaddexp.reduce(ends, axis=1).tolist()
        return least, most


@dataclass(eq=False)
class Smooth(Atom):
    """One of the ``ConvexTerms``. With a divisor, it falls as that rises."""

    curve: Curve
    argument: Sum
    #: 1 if it rises with its argument, -1 if it falls, and 0 if it may do either.
    direction: int
    exponent: float = 1.0
    #: Whether it is defined only where its argument is not negative.
    needs_positive: bool = True
    divisor: Sum | None = None
    #: Once it is rewritten, those of the two that a row has to keep positive.
    domain: tuple[Sum, ...] = ()

    @property
    def range(self) -> Range:
        least, most = self.argument.range
        ends = [max(least, 0.0) if self.needs_positive else least, most]
        if not self.direction or self.divisor is not None:
            return self.curve.range
        with np.errstate(all="ignore"):
            values = self.curve.value(np.array(ends), np.array(self.exponent))
        return float(values.min()), float(values.max())


@dataclass(eq=False)
class Norm(Atom):
    """``sum(weight * abs(member) ** order) ** (1 / order)``, which is the node."""

    members: list[tuple[float, Sum]]
    order: float

    @property
    def range(self) -> Range:
        return 0.0, math.inf

    def powers_over(self, node: Any, divisor: Sum) -> Sum:
        """What it is the root of, divided by ``divisor ** (order - 1)``."""
        curve, total = SQUARE if self.order == 2 else POWER, Sum(is_quadratic=False)
        for weight, member in self.members:
            direction = 0 if member.is_linear else member.sign
            atom = Smooth(node, curve, member, direction, self.order, False, divisor)
            total.atoms.append((weight, atom))
        return total


@dataclass(eq=False)
class Risk(Atom):
    """The node is a block's ``body``."""


@dataclass(eq=False)
class RootOfRisk(Atom):
    """The node is the root of the body that is convex. See ``Body.order``."""

    body: Any

    @property
    def range(self) -> Range:
        return 0.0, math.inf

    @property
    def key(self) -> object:
        return "root", id(self.body)


@dataclass(eq=False)
class Unknown(Atom):
    """No rule shows it to be convex or concave."""

    #: Completes "The term ...".
    reason: str = "is neither convex nor concave by the rules of composition"


@dataclass(eq=False, kw_only=True)
class Quotient(Unknown):
    numerator: Sum
    denominator: Sum
    reason: str = "is a ratio, which can only be the whole objective, plus a constant"
