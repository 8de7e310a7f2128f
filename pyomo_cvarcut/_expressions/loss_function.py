"""A convex function of one loss, from the sum that the reader makes of it."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy.special import logsumexp

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._expressions.convex.atoms import absolute
from pyomo_cvarcut._expressions.convex.norms import as_norm
from pyomo_cvarcut._expressions.sums import (
    Absolute,
    Atom,
    LogSumExp,
    Maximum,
    Norm,
    Smooth,
    Sum,
)
from pyomo_cvarcut._problem.curves import CURVES, EXP, LOG, RECIPROCAL
from pyomo_cvarcut._risk.loss_function import (
    DOMAIN_ROUNDING,
    Barrier,
    Lines,
    LossFunction,
    TangentLines,
)

#: The domain of an exponential ends here, so that its square does not overflow.
LARGEST_EXPONENT = 300.0
#: Sizes of a loss, between which to look for where two functions cross.
GRID = np.geomspace(1e-12, 1e18, 1000)
#: Values, with slopes that may be one number for all.
Slanted = tuple[Any, Any]


class SumOfAtoms(LossFunction):
    """The rules of curvature must have shown the sum to be convex in its variable."""

    def __init__(self, total: Sum) -> None:
        self.total = total

    def tangents(self, losses: Vector) -> TangentLines:
        with np.errstate(all="ignore"):
            values, slopes, _ = np.broadcast_arrays(*_at(self.total, losses), losses)
        return TangentLines(values, slopes)

    @cached_property
    def end_slopes(self) -> tuple[float, float]:
        return -_growth(self.total, -1.0), _growth(self.total, 1.0)

    @cached_property
    def lines(self) -> Lines | None:
        return _lines(self.total)

    @cached_property
    def kinks(self) -> Vector:
        """A power or a curve around a maximum may smooth its kink away."""
        if not len(places := np.unique([*_switches(self.total)])):
            return places
        steps = np.outer([-1e3, -1, 1, 1e3], 1e-9 * np.where(places, abs(places), 1e-6))
        slopes = self.tangents((places + steps).ravel()).slopes
        far_left, left, right, far_right = slopes.reshape(4, -1)
        return places[2 * (right - left) > far_right - far_left]

    @property
    def floor(self) -> float:
        return self.total.range[0]

    @cached_property
    def fading_side(self) -> int:
        """Beyond its last kink it is analytic, so it is flat nowhere or everywhere."""
        side = -self.direction
        if not side or self.end_slopes[side > 0]:
            return 0
        places = [0.0, *_switches(self.total)]
        last = max(places) if side > 0 else min(places)
        beyond = np.array([last + side * (1e-6 * abs(last) + 1e-12)])
        return side if self.tangents(beyond).slopes.any() else 0

    @cached_property
    def root(self) -> tuple[LossFunction, float] | None:
        """If it is a sum of like powers: the norm that is its root, and the order."""
        if not (norm := as_norm(self.total)):
            return None
        root = Sum.of(1, norm)
        if len(norm.members) == 1:  # Only so would it have lines.
            ((weight, only),) = norm.members
            root = Sum().add(weight ** (1 / norm.order), absolute(None, only))
        return SumOfAtoms(root), norm.order

    @cached_property
    def fingerprint(self) -> bytes:
        return repr(_described(self.total)).encode()

    @cached_property
    def barriers(self) -> Sequence[Barrier]:
        """The innermost first, since the others mean little outside of those."""
        return [
            Barrier(SumOfAtoms(Sum().add(-1, room)), is_open, abs(room.constant))
            for room, is_open in _kept_positive(self.total)
        ]


def _inputs(atom: Atom) -> list[Sum]:
    if isinstance(atom, Smooth):
        return [atom.argument, *filter(None, [atom.divisor])]
    if isinstance(atom, Norm | LogSumExp):
        return [member for _, member in atom.members]
    assert isinstance(atom, Absolute | Maximum)
    return atom.members


def _described(total: Sum) -> list[Any]:
    described: list[Any] = [total.numbers, len(total.variables)]
    described += [_described(each) for _, *pair in total.products for each in pair]
    for _, atom in total.atoms:
        described += [type(atom).__name__, *map(_described, _inputs(atom))]
        if isinstance(atom, Smooth):
            described += [CURVES.index(atom.curve), atom.exponent, atom.needs_positive]
        elif isinstance(atom, Norm | LogSumExp):
            described += [[w for w, _ in atom.members], getattr(atom, "order", 0)]
    return described


def _kept_positive(total: Sum) -> Iterator[tuple[Sum, bool]]:
    """The concave sums that its domain needs at or above 0, and if above it."""
    for _, atom in total.collected():
        for each in _inputs(atom):
            yield from _kept_positive(each)
        if not isinstance(atom, Smooth):
            continue
        if atom.curve is EXP:
            yield Sum(constant=LARGEST_EXPONENT).add(-1, atom.argument), False
        elif atom.needs_positive and (atom.argument.is_linear or atom.direction < 0):
            yield atom.argument, atom.curve in (LOG, RECIPROCAL)
        if atom.divisor is not None:
            yield atom.divisor, True


# At some losses.


def _at(total: Sum, losses: Vector) -> Slanted:
    slopes: Any = sum(total.coefficients)
    values: Any = slopes * losses + total.constant if slopes else total.constant
    for weight, a, b in total.products:
        (first, first_slope), (second, second_slope) = _at(a, losses), _at(b, losses)
        values = values + weight * first * second
        slopes = slopes + weight * (first * second_slope + second * first_slope)
    for weight, atom in total.collected():
        own, own_slopes = _atom_at(atom, [_at(each, losses) for each in _inputs(atom)])
        values, slopes = values + weight * own, slopes + weight * own_slopes
    return values, slopes


def _atom_at(atom: Atom, inputs: list[Slanted]) -> Slanted:
    if isinstance(atom, Smooth):
        return _smooth_at(atom, *inputs)
    if not isinstance(atom, Norm | LogSumExp):
        values, slopes = inputs[0]
        for own, own_slopes in inputs[1:]:
            slopes = np.where(own > values, own_slopes, slopes)
            values = np.maximum(own, values)
        return values, slopes
    arrays = np.broadcast_arrays(*(np.atleast_1d(e) for pair in inputs for e in pair))
    members, rates = np.array(arrays[::2]), np.array(arrays[1::2])
    weights = np.array([[weight] for weight, _ in atom.members])
    if isinstance(atom, LogSumExp):
        values = logsumexp(members, axis=0, b=weights)
        shares = np.exp(members - values)
    else:
        values = (weights * abs(members) ** atom.order).sum(axis=0) ** (1 / atom.order)
        sizes = np.nan_to_num(abs(members / values))
        shares = np.sign(members) * sizes ** (atom.order - 1)
    return values, (weights * shares * rates).sum(axis=0)


def _smooth_at(
    atom: Smooth, argument: Slanted, divisor: Slanted | None = None
) -> Slanted:
    """By its tangent at the nearest ratio in its domain, as ``convex_terms.py`` has."""
    (r, r_slopes), curve, exponent = argument, atom.curve, np.array(atom.exponent)
    inside = np.minimum(r, LARGEST_EXPONENT) if curve is EXP else r
    if atom.needs_positive:
        inside = np.maximum(r, curve.is_barrier * _least(atom.argument, r))
    if divisor is None:
        rates = curve.slope(inside, exponent)
        values = curve.value(inside, exponent)
        if inside is not r:
            values = values + rates * (r - inside)
        return values, rates * r_slopes
    assert atom.divisor is not None
    d, d_slopes = divisor
    ratios = inside / np.maximum(d, _least(atom.divisor, d))
    rates = curve.slope(ratios, exponent)
    d_rates = curve.value(ratios, exponent) - ratios * rates
    return rates * r + d_rates * d, rates * r_slopes + d_rates * d_slopes


def _least(total: Sum, values: Vector) -> float:
    """Where a tangent stands in for the infinite slope at 0."""
    return DOMAIN_ROUNDING * float(abs(total.constant) or np.mean(abs(values)) or 1.0)


# As a whole.


def _growth(total: Sum, side: float) -> float:
    """Its value over the loss's size, as that grows without end on this side."""
    growth = side * sum(total.coefficients)
    square = 0.0
    for weight, a, b in total.products:
        first, second = _growth(a, side), _growth(b, side)
        square += weight * first * second
        growth += weight * (first * b.constant + second * a.constant)
    for weight, atom in total.collected():
        growth += weight * _atom_growth(atom, [_growth(e, side) for e in _inputs(atom)])
    return growth + (math.copysign(math.inf, square) if square else 0.0)


def _atom_growth(atom: Atom, inputs: list[float]) -> float:
    if isinstance(atom, Norm):
        weights = np.array([weight for weight, _ in atom.members])
        return float((weights @ np.abs(inputs) ** atom.order) ** (1 / atom.order))
    if not isinstance(atom, Smooth):
        return max(inputs)
    r, d = (*inputs, 0.0)[:2]
    if d < 0 or math.isinf(r) or (r < 0 and atom.needs_positive):
        return math.inf
    if d > 0:
        ratio = np.array(r / d or 1e-300)
        return d * float(atom.curve.value(ratio, np.array(atom.exponent)))
    least, most = atom.curve.recession
    return 0.0 if least <= r <= most else math.inf


def _switches(total: Sum) -> Iterator[float]:
    """Where another member of a maximum becomes the largest."""
    for _, atom in total.collected():
        for each in _inputs(atom):
            yield from _switches(each)
        if isinstance(atom, Absolute | Maximum):
            lines = _lines(Sum.of(1, atom))
            yield from (lines.kinks if lines else _crossings(atom.members)).tolist()


@np.errstate(all="ignore")
def _crossings(members: list[Sum]) -> Vector:
    """By bisection between the places of a grid, so it may miss two that are close."""

    def largest(losses: Vector) -> Any:
        return np.argmax([SumOfAtoms(e).tangents(losses).values for e in members], 0)

    grid = np.concatenate([-GRID[::-1], GRID])
    (firsts,) = np.diff(on_grid := largest(grid)).nonzero()
    lows, highs = grid[firsts], grid[firsts + 1]
    for _ in range(50):
        is_low = largest(middles := (lows + highs) / 2) == on_grid[firsts]
        lows, highs = np.where(is_low, middles, lows), np.where(is_low, highs, middles)
    return highs


def _lines(total: Sum) -> Lines | None:
    """For a convex sum. None unless it is piecewise linear."""
    if total.products:
        return None
    found = Lines.largest_of([(sum(total.coefficients), total.constant)])
    for weight, atom in total.collected():
        if not isinstance(atom, Absolute | Maximum):
            return None
        members = [_lines(member) for member in atom.members]
        if not all(members):
            return None
        own = [line for member in members if member for line in member.pairs()]
        sums = product(found.pairs(), own)
        found = Lines.largest_of(
            (a + weight * c, b + weight * d) for (a, b), (c, d) in sums
        )
    return found
