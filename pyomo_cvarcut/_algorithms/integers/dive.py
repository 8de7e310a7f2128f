"""Fractional diving: fix the integers that are nearest to integral, and solve again."""

import math

import numpy as np

from pyomo_cvarcut._algorithms.integers.loop import IntegerLoop
from pyomo_cvarcut._algorithms.integers.rounding import Rounder
from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._problem.feasibility import fractional

#: A step fixes at most this share of the fractional integers, and takes at most so many
#: rounds, since its point only has to put them in order.
DIVE_SHARE = 1 / 3
MAX_DIVE_ROUNDS = 25


class Dive:
    """Integers that come out integral are fixed too, so each step is smaller."""

    def __init__(self, loop: IntegerLoop, rounder: Rounder) -> None:
        self._loop, self._rounder = loop, rounder
        self._integer = loop.problem.program.integer

    def run(self, z: Vector | None, lower: Vector, upper: Vector) -> None:
        """From a relaxed point within the bounds. Offers what it finds."""
        loop, has_rounded = self._loop, False
        while z is not None:
            eased, integral = self._rounder.read(z, lower, upper)
            columns = fractional(eased, self._integer, lower, upper)
            values = np.round(eased[columns])
            order = np.argsort(abs(eased[columns] - values), kind="stable")
            columns, values = columns[order], values[order]
            needed = self._rounder.fewest_changes(integral, columns, values)
            if not len(columns) or not (needed or has_rounded):
                self.relax(*loop.fixing(integral))
                has_rounded = True
            if not len(columns):
                return
            count = min(DIVE_SHARE * len(columns), needed / 2 or np.inf)
            z, lower, upper = self._step(eased, columns, math.ceil(count), lower, upper)

    def relax(self, lower: Vector, upper: Vector) -> Vector | None:
        loop = self._loop.within(lower, upper)
        return loop.relax(lower, upper, "dive", MAX_DIVE_ROUNDS).point

    def _step(
        self, z: Vector, columns: Indices, count: int, lower: Vector, upper: Vector
    ) -> tuple[Vector | None, Vector, Vector]:
        """Fix so many, or fewer if that leads nowhere, or else one the other way."""
        counts = [count >> halvings for halvings in range(count.bit_length())]
        flipped, first = z.copy(), columns[0]
        flipped[first] = np.floor(z[first]) + np.ceil(z[first]) - np.round(z[first])
        for point, fixed in [*((z, each) for each in counts), (flipped, 1)]:
            low, high = self._loop.fixing(point, columns[fixed:])
            low, high = np.maximum(low, lower), np.minimum(high, upper)
            found = self.relax(low, high)
            if found is not None:
                break
        return found, low, high
