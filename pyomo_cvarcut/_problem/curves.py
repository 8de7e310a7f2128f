"""The smooth convex functions of one number that a program's terms are made of."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import clarabel
import numpy as np

from pyomo_cvarcut._arrays import Vector

#: Of some numbers s, and of an exponent p for each. Only powers use that.
Function: TypeAlias = Callable[[Vector, Vector], Any]


@dataclass(frozen=True, eq=False)
class Curve:
    """A function f, with all that the algorithms need to know of it."""

    value: Function
    slope: Function
    curvature: Function
    #: The inverse of ``slope``.
    place_of_slope: Function
    #: Clarabel's cone for ``u >= d * f(r / d)`` by exponent, and the order in which it
    #: takes u, d and r. A capital stands for the negative.
    cone: Callable[[float], Any]
    cone_order: str
    #: For sizes a, the (k, m, c) in ``f(a * s) = k * f(s) + m * s + c``, if any fit.
    rescaled: Function | None = None
    #: If so, f is defined from 0 up, and falls from there infinitely steeply.
    is_barrier: bool = False
    #: The least and the most change in s that can go on for ever without raising f.
    recession: tuple[float, float] = (0.0, 0.0)
    #: What the values of ``d * f(r / d)`` lie between.
    range: tuple[float, float] = (0.0, np.inf)


def _power(sign: float, **rest: Any) -> Curve:
    """``sign * abs(s) ** p``"""
    return Curve(
        value=lambda s, p: sign * abs(s) ** p,
        slope=lambda s, p: sign * p * np.sign(s) * abs(s) ** (p - 1),
        curvature=lambda s, p: sign * p * (p - 1) * abs(s) ** (p - 2),
        place_of_slope=lambda y, p: np.sign(sign * y / p) * abs(y / p) ** (1 / (p - 1)),
        rescaled=lambda a, p: (a**p, 0 * a, 0 * a),
        **rest,
    )


def _exponential_cone(_: float) -> Any:
    return clarabel.ExponentialConeT()


_FALLING: dict[str, Any] = {"is_barrier": True, "recession": (0.0, np.inf)}

#: ``s ** 2``. Squares share second-order cones, which ``term_cones.py`` lays out.
SQUARE = Curve(
    value=lambda s, p: s * s,
    slope=lambda s, p: 2 * s,
    curvature=lambda s, p: np.full(len(s), 2.0),
    place_of_slope=lambda y, p: y / 2,
    cone=lambda size: clarabel.SecondOrderConeT(int(size)),
    cone_order="",
    rescaled=lambda a, p: (a * a, 0 * a, 0 * a),
)
#: ``abs(s) ** p`` for p > 1.
POWER = _power(1, cone=lambda p: clarabel.PowerConeT(1 / p), cone_order="udr")
#: ``-(s ** p)`` for 0 < p < 1.
ROOT = _power(
    -1, cone=clarabel.PowerConeT, cone_order="rdu", range=(-np.inf, 0.0), **_FALLING
)
#: ``s ** p`` for p < 0.
RECIPROCAL = _power(
    1, cone=lambda p: clarabel.PowerConeT(1 / (1 - p)), cone_order="urd", **_FALLING
)
#: ``-log(s)``
LOG = Curve(
    value=lambda s, p: -np.log(s),
    slope=lambda s, p: -1 / s,
    curvature=lambda s, p: 1 / s**2,
    place_of_slope=lambda y, p: -1 / y,
    cone=_exponential_cone,
    cone_order="Udr",
    rescaled=lambda a, p: (1 + 0 * a, 0 * a, -np.log(a)),
    range=(-np.inf, np.inf),
    **_FALLING,
)
#: ``exp(s)``
EXP = Curve(
    value=lambda s, p: np.exp(s),
    slope=lambda s, p: np.exp(s),
    curvature=lambda s, p: np.exp(s),
    place_of_slope=lambda y, p: np.log(y),
    cone=_exponential_cone,
    cone_order="rdu",
    recession=(-np.inf, 0.0),
)
#: ``s * log(s)``
ENTROPY = Curve(
    value=lambda s, p: s * np.log(s),
    slope=lambda s, p: np.log(s) + 1,
    curvature=lambda s, p: 1 / s,
    place_of_slope=lambda y, p: np.exp(y - 1),
    cone=_exponential_cone,
    cone_order="Urd",
    rescaled=lambda a, p: (a, a * np.log(a), 0 * a),
    is_barrier=True,
    range=(-np.inf, np.inf),
)
CURVES = (SQUARE, POWER, ROOT, RECIPROCAL, LOG, EXP, ENTROPY)
