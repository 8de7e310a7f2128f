"""The table of atoms: the functions that are known to be convex or concave.

A rule gets a Pyomo node and its arguments, which are not all constant. It gives a sum
that equals the node. For a new function, add a rule to ``FUNCTIONS``, and a curve to
``curves.py`` unless it can be written with those that exist.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._expressions.convex.norms import as_norm
from pyomo_cvarcut._expressions.sums import (
    Absolute,
    LogSumExp,
    Loss,
    Maximum,
    Quotient,
    Smooth,
    Sum,
    Unknown,
)
from pyomo_cvarcut._expressions.trees import variables_in
from pyomo_cvarcut._problem.curves import (
    ENTROPY,
    EXP,
    LOG,
    POWER,
    RECIPROCAL,
    ROOT,
    SQUARE,
)

NO_SIGN = (
    "is convex or concave only on one side of 0, and the bounds of its variables do "
    "not show the side. Give them bounds that do"
)
NO_SIGN_OF_LOSS = (
    "is convex or concave only on one side of 0. Write a positive power of "
    "maximum(e, 0) or of abs(e), and a negative one as exp(p * log(e))"
)
#: A base with its exponent.
Factor = tuple[Sum, float]


def absolute(node: object, argument: Sum) -> Sum:
    if argument.sign:
        return Sum(is_quadratic=False).add(argument.sign, argument)
    return Sum.of(1, Absolute(node, argument))


def maximum(node: Any, *members: Sum) -> Sum:
    if all(member.is_constant for member in members):
        return Sum(constant=max(member.constant for member in members))
    return Sum.of(1, Maximum(node, list(members)))


def minimum(node: Any, *members: Sum) -> Sum:
    return Sum().add(-1, maximum(-node, *(-member for member in members)))


def choice(node: Any, condition: Sum, then: Sum, otherwise: Sum) -> Sum:
    """``then`` where the condition is positive. It may pick the larger or the less."""
    by_part: defaultdict[object, Vector] = defaultdict(partial(np.zeros, 3))
    for place, total in enumerate((condition, then, otherwise)):
        parts, numbers = total.key
        for part, number in zip((*parts, None), numbers, strict=True):
            by_part[part][place] += number
    tested, first, second = np.transpose(list(by_part.values()))
    rate = tested @ (first - second) / (tested @ tested or 1.0)
    misfit = abs(first - second - rate * tested)
    if (misfit > 1e-13 * (abs(first) + abs(second) + abs(rate * tested))).any():
        return Sum.of(1, Unknown(node))
    return (maximum if rate > 0 else minimum)(node, then, otherwise)


def logarithm(node: Any, argument: Sum, base: float = math.e) -> Sum:
    if members := _exponentials(argument):
        natural = node if base == math.e else math.log(base) * node
        return Sum.of(1 / math.log(base), LogSumExp(natural, members))
    return Sum.of(-1 / math.log(base), Smooth(node, LOG, argument, -1))


def _exponentials(total: Sum) -> list[tuple[float, Sum]]:
    """Their weights and exponents, if it is a sum of positive ones and nothing else."""
    members = [
        (weight, atom.argument)
        for weight, atom in total.atoms
        if weight > 0 and isinstance(atom, Smooth) and atom.curve is EXP
    ]
    has_rest = total.variables or total.products or total.constant < 0
    if has_rest or len(members) < len(total.atoms):
        return []
    return members + [(total.constant, Sum())] * (total.constant > 0)


def exponential(node: object, argument: Sum, base: float = math.e) -> Sum:
    rate = math.log(base)
    exponent = Sum(expression=rate * argument.expression).add(rate, argument)
    return Sum.of(1, Smooth(node, EXP, exponent, 1, needs_positive=False))


def power(node: object, base: Sum, p: float) -> Sum:
    if p in (0, 1):
        return base if p else Sum(constant=1.0)
    if p > 0 and (found := as_norm(base)) and p * found.order > 1 - 1e-12:
        found.node = root = base.expression ** (1 / found.order)
        norm = Sum.of(1, found)
        only = found.members[0][1]
        if len(found.members) == 1 and (only.is_linear or only.sign > 0):
            size = Sum().add(found.members[0][0] ** (1 / found.order), only)
            norm = absolute(root, size)
        norm.expression = root
        return power(node, norm, round(p * found.order, 12))
    if p == 0.5 and _is_a_positive_product(base):
        ((weight, a, b),) = base.products
        return Sum().add(weight**p, product(node, [(a, p), (b, p)]))
    if p != round(p):  # Pyomo has no value for it below 0.
        curve = POWER if p > 1 else ROOT if p > 0 else RECIPROCAL
        if p > 1 and not base.is_linear and base.sign <= 0:
            return Sum.of(1, Unknown(node, _why_no_sign(base)))
        atom = Smooth(node, curve, base, 1 if p > 1 else -1, p)
        return Sum.of(-1 if curve is ROOT else 1, atom)
    if p > 0 and p % 2 == 0:
        curve = SQUARE if p == 2 else POWER
        return Sum.of(1, Smooth(node, curve, base, base.sign, p, needs_positive=False))
    if not (sign := base.sign or (p < 0 and _side_of_pole(base))):
        return Sum.of(1, Unknown(node, _why_no_sign(base)))
    curve, size = POWER if p > 0 else RECIPROCAL, base if sign > 0 else -base
    return Sum.of(sign**p, Smooth(node, curve, size, 1 if p > 0 else -1, p))


def _side_of_pole(base: Sum) -> int:
    """A function of the loss holds on the side that a loss of 0 is on."""
    is_of_loss = base.is_linear and Loss in map(type, base.variables)
    return int(np.sign(base.constant)) if is_of_loss else 0


def _why_no_sign(base: Sum) -> str:
    is_of_loss = Loss in map(type, variables_in(base.expression))
    return NO_SIGN_OF_LOSS if is_of_loss else NO_SIGN


def _is_a_positive_product(base: Sum) -> bool:
    if len(base.products) != 1 or base.variables or base.atoms or base.constant:
        return False
    ((weight, a, b),) = base.products
    return min(weight, a.sign, b.sign) > 0


FUNCTIONS: dict[str, Callable[..., Sum]] = {
    "abs": absolute,
    "log": logarithm,
    "log10": lambda node, argument: logarithm(node, argument, 10.0),
    "exp": exponential,
    "max": maximum,
    "min": minimum,
}


def product(node: object, factors: list[Factor]) -> Sum:
    """Of powers of different bases. A quotient has a negative exponent."""
    if len(factors) == 1:
        return power(node, *factors[0])
    if len(factors) == 2:
        for first, second in (factors, factors[::-1]):
            for rule in (_entropy, _perspective, _quotient):
                if (found := rule(node, first, second)) is not None:
                    return found
    return Sum.of(1, Unknown(node))


def _entropy(node: object, first: Factor, second: Factor) -> Sum | None:
    """``r * (k * log(c * r) + constant)``, also with a divisor within the logarithm."""
    (r, p), (other, q) = first, second
    weight, atom = other.only_atom or (0.0, None)
    if not (p == q == 1 and isinstance(atom, Smooth) and atom.curve is LOG):
        return None
    argument, divisor = atom.argument, None
    factor, inner = argument.only_atom or (0.0, None)
    inner = None if argument.constant else inner
    if isinstance(inner, Quotient) and inner.denominator.sign > 0:
        argument, divisor = Sum().add(factor, inner.numerator), inner.denominator
    if (c := argument.ratio_to(r)) is None:
        return None
    entropy = Sum.of(-weight / c, Smooth(node, ENTROPY, argument, 0, divisor=divisor))
    return entropy.add(other.constant, r) if other.constant else entropy


def _perspective(node: object, first: Factor, second: Factor) -> Sum | None:
    """``r ** p * d ** (1 - p)``, as in a square over a volume or a geometric mean."""
    (base, p), (divisor, q) = first, second
    if p <= 0 or q >= 1 or divisor.sign <= 0:
        return None
    if p == 1 and (found := as_norm(base)) and math.isclose(found.order + q, 1):
        return found.powers_over(node, divisor)
    if not math.isclose(p + q, 1):
        return None
    weight, atom = power(node, base, p).only_atom or (0.0, None)
    if not isinstance(atom, Smooth) or atom.exponent != p:
        return None
    atom.divisor = divisor
    return Sum.of(weight, atom)


def _quotient(node: object, first: Factor, second: Factor) -> Sum | None:
    if not first[1] > 0 > second[1]:
        return None
    numerator, denominator = (
        _side_of_quotient(base, abs(p)) for base, p in (first, second)
    )
    return Sum.of(1, Quotient(node, numerator=numerator, denominator=denominator))


def _side_of_quotient(base: Sum, p: float) -> Sum:
    """With an expression of its own."""
    expression = base.expression**p
    return Sum(expression=expression).add(1, power(expression, base, p))
