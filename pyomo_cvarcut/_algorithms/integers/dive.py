"""Rounds a relaxed point in batches, and solves again after each."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from pyomo_cvarcut._algorithms.integers.rounding import RoundedPoint, Rounder
from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._problem.narrowing import Bounds, fixing, propagated

#: A batch has at least this share of all integers. If it fails, it shrinks this much.
MIN_BATCH_SHARE = 0.02
BACK_OFF = 4

#: Gives a good point within the bounds, near another, and offers it if it is integral.
Relax: TypeAlias = Callable[[Bounds, Vector], Vector | None]


class DiveEnd(NamedTuple):
    #: The rounding of its last point.
    point: Vector
    #: The bounds before each of its steps, for a search to go back to.
    trail: list[Bounds]
    #: Whether it has left no integer undecided.
    is_complete: bool


class Dive:
    """Integers that come out integral are fixed too, so each step is smaller."""

    def __init__(self, rounder: Rounder, relax: Relax) -> None:
        self._rounder, self._relax, self._program = rounder, relax, rounder.program

    def run(
        self, z: Vector, bounds: Bounds, leaving: int = 0, swaps_follow: bool = False
    ) -> DiveEnd:
        """From a relaxed point, until only so many integer positions are undecided.

        It first rounds all at once, so it does no worse than that. Under a cap on names
        that will do if ``swaps_follow``, since they choose names better.
        """
        rounder, trail = self._rounder, list[Bounds]()
        rounding = rounder.rounding(z, *bounds)
        has_point = self._round_all(z, rounding, bounds)
        if has_point and swaps_follow and rounding.is_capped:
            return DiveEnd(rounding.point, trail, is_complete=True)
        if has_saved := len(rounding.dear) > 0:
            z, bounds = self._without_dear_switches(z, rounding, bounds)
            rounding = rounder.rounding(z, *bounds)
        while len(queue := rounding.queue):
            bounds = self._fixing(z, rounding.point, rounding.decided, bounds)
            trail.append(bounds)
            is_left = len(queue) <= leaving and not rounder.is_switch[queue].any()
            if is_left or (step := self._step(z, rounding, bounds)) is None:
                return DiveEnd(rounding.point, trail, is_complete=False)
            z, bounds = step
            rounding = rounder.rounding(z, *bounds)
        if trail or has_saved:
            self._round_all(z, rounding, bounds)
        return DiveEnd(rounding.point, trail, is_complete=True)

    def _round_all(self, z: Vector, rounding: RoundedPoint, bounds: Bounds) -> bool:
        integers = np.flatnonzero(self._program.integer)
        order = integers[np.argsort(~self._rounder.is_switch[integers], kind="stable")]
        lower, upper = self._fixing(z, rounding.point, order, bounds)
        point = np.clip(rounding.point, lower, upper)
        return self._relax(fixing(self._program, point), point) is not None

    def _without_dear_switches(
        self, z: Vector, rounding: RoundedPoint, bounds: Bounds
    ) -> tuple[Vector, Bounds]:
        """Turns them off in batches, for as long as that saves more than it loses."""
        objective, count = self._program.objective, len(rounding.dear)
        while count := min(count, (len(rounding.dear) + 1) // 2):
            values = _other_way(z, rounding.point)
            narrower = self._fixing(z, values, rounding.dear[:count], bounds)
            found = self._relax(narrower, z)
            after = None if found is None else self._rounder.rounding(found, *narrower)
            if (
                found is not None
                and after
                and objective(after.point) < objective(rounding.point)
            ):
                z, rounding, bounds = found, after, narrower
            else:
                count //= 2
        return z, bounds

    def _step(
        self, z: Vector, rounding: RoundedPoint, bounds: Bounds
    ) -> tuple[Vector, Bounds] | None:
        for values, batch in self._batches(z, rounding):
            narrower = self._fixing(z, values, batch, bounds)
            is_new = not np.array_equal(narrower, bounds)
            if is_new and (found := self._relax(narrower, z)) is not None:
                return found, narrower
        return None

    def _batches(
        self, z: Vector, rounding: RoundedPoint
    ) -> Iterator[tuple[Vector, Indices]]:
        """Half of the queue, then ever fewer, and last its first the other way."""
        values, queue = rounding.point, rounding.queue
        least = int(MIN_BATCH_SHARE * self._program.integer.sum())
        count = min(len(queue), max((len(queue) + 1) // 2, least))
        while count > 1:
            yield values, queue[:count]
            count //= BACK_OFF
        yield values, queue[:1]
        yield _other_way(z, values), queue[:1]

    def _fixing(
        self, z: Vector, values: Vector, batch: Indices, bounds: Bounds
    ) -> Bounds:
        """The batch takes its values, but for any that the rows alone rule out.

        Those are found by bisection. They go the other way, or else stay open.
        """
        for point in (values, _other_way(z, values))[: 1 + (len(batch) == 1)]:
            lower, upper = bounds[0].copy(), bounds[1].copy()
            lower[batch] = upper[batch] = np.clip(point, *bounds)[batch]
            if (program := propagated(self._program, lower, upper)) is not None:
                implied = [program.lower, program.upper]
                lower, upper = np.where(program.integer, implied, [lower, upper])
                return lower, upper
        if len(batch) > 1:
            for half in np.array_split(batch, 2):
                bounds = self._fixing(z, values, half, bounds)
        return bounds


def _other_way(z: Vector, rounded: Vector) -> Vector:
    return rounded + np.where(z > rounded, 1.0, -1.0)
