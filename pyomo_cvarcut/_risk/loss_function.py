"""A convex function of one scenario's loss, as the algorithms need to know it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Mask, Vector

#: A loss this far beyond a closed end of the domain, relatively, counts as at that end.
DOMAIN_TOLERANCE = 1e-8
#: One this close to an open end counts as outside.
DOMAIN_ROUNDING = 1e-14
#: The share of a loss's terms over which a secant is taken, and the most secants.
SECANT_SHARE = 1e-6
MOST_SECANTS = 2000


class TangentLines(NamedTuple):
    """One at each loss."""

    values: Vector
    slopes: Vector


class Barrier(NamedTuple):
    """The domain ends where the convex ``excess`` reaches 0."""

    excess: "LossFunction"
    #: Whether the function is infinite there, as a logarithm is and a root is not.
    is_open: bool
    #: That of the constant in the excess, which may be 0.
    size: float

    def is_crossed(self, excesses: Vector) -> Mask:
        size = self.size or abs(excesses).mean()
        if self.is_open:
            return np.asarray(excesses >= -DOMAIN_ROUNDING * size)
        return np.asarray(excesses > DOMAIN_TOLERANCE * max(size, abs(excesses).mean()))


class LossFunction(ABC):
    """It is infinite outside its domain."""

    @abstractmethod
    def tangents(self, losses: Vector) -> TangentLines:
        """Outside the domain, they are finite and touch the function just inside."""

    @property
    @abstractmethod
    def end_slopes(self) -> tuple[float, float]:
        """As the loss falls and as it rises without end. They may be infinite."""

    @property
    @abstractmethod
    def lines(self) -> "Lines | None":
        """The same function, if it is piecewise linear."""

    @property
    @abstractmethod
    def fingerprint(self) -> bytes:
        """Equal only for the same function."""

    @property
    def barriers(self) -> Sequence[Barrier]:
        return ()

    @property
    @abstractmethod
    def kinks(self) -> Vector:
        """Where its slope jumps, in order. It may miss some."""

    @property
    def floor(self) -> float:
        """It is never below this."""
        return -np.inf

    @property
    def fading_side(self) -> int:
        """The side on which it falls for ever, but ever more slowly. 0 if on none."""
        return 0

    @property
    def direction(self) -> int:
        """1 if it never falls, -1 if it never rises, and else 0."""
        left, right = self.end_slopes
        return 1 if left >= 0 else -1 if right <= 0 else 0

    def values(self, losses: Vector) -> Vector:
        values = self.tangents(losses).values
        for barrier in self.barriers:
            is_outside = barrier.is_crossed(barrier.excess.tangents(losses).values)
            values = np.where(is_outside, np.inf, values)
        return values

    def steepness(self, losses: Vector, weights: Vector, gross: float) -> float:
        """The weighted sum of its slopes' sizes, at losses whose terms have this size.

        It is from secants, since a slope may be 0 or infinite at a single place.
        """
        stride, step = -(-len(losses) // MOST_SECANTS), SECANT_SHARE * gross
        ends = [losses.argmin(), losses.argmax()]  # A sample may miss all that count.
        weights = np.append(stride * weights[::stride], weights[ends])
        places = np.add.outer(
            [-step, 0, step], np.append(losses[::stride], losses[ends])
        )
        with np.errstate(invalid="ignore"):
            rises = abs(np.diff(self.values(places.ravel()).reshape(3, -1), axis=0))
        rises[~np.isfinite(rises)] = 0.0
        return float(weights @ rises.mean(axis=0) / step) if step else 0.0


@dataclass(frozen=True, eq=False)
class Lines(LossFunction):
    """The largest of ``slopes * loss + intercepts``. Slopes rise, and each counts."""

    slopes: Vector
    intercepts: Vector

    @classmethod
    def largest_of(cls, lines: Iterable[tuple[float, float]]) -> "Lines":
        """From any slopes, each with its intercept."""
        kept: list[tuple[float, float]] = []
        for slope, intercept in dict(sorted(lines)).items():
            while len(kept) > 1:
                (a, b), (c, d) = kept[-2:]
                if (d - b) * (slope - a) > (intercept - b) * (c - a):
                    break
                kept.pop()
            kept.append((slope, intercept))
        return cls(*np.array(kept, float).T)

    def pairs(self) -> list[tuple[float, float]]:
        return list(zip(self.slopes.tolist(), self.intercepts.tolist(), strict=True))

    def tangents(self, losses: Vector) -> TangentLines:
        slopes = self.slopes[own := np.searchsorted(self.kinks, losses)]
        return TangentLines(slopes * losses + self.intercepts[own], slopes)

    @property
    def end_slopes(self) -> tuple[float, float]:
        return float(self.slopes[0]), float(self.slopes[-1])

    @property
    def kinks(self) -> Vector:
        return -np.diff(self.intercepts) / np.diff(self.slopes)

    @property
    def lines(self) -> "Lines":
        return self

    @property
    def fingerprint(self) -> bytes:
        return self.slopes.tobytes() + self.intercepts.tobytes()
