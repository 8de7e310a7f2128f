"""Rounds a relaxed point in batches, and solves again after each."""

from collections.abc import Iterator

import numpy as np

from pyomo_cvarcut._algorithms.integers.loop import Bounds, IntegerLoop
from pyomo_cvarcut._algorithms.integers.rounding import Rounder, Rounding
from pyomo_cvarcut._algorithms.integers.subproblems import Subproblems
from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._problem.narrowing import propagated

#: On the warm master a step takes at most so many rounds, since its point only has to
#: put the integers in order.
MAX_DIVE_ROUNDS = 25
#: So many undecided integers are left to branching, for the work of so many steps.
LAST_INTEGERS = 16
LAST_STEPS = 8.0
#: A batch has at least this share of all integers. One that fails shrinks by the factor.
MIN_BATCH_SHARE = 0.02
BACK_OFF = 4


class Dive:
    """Integers that come out integral are fixed too, so each step is smaller.

    Its steps are ``subproblems``. Without those, they are on the loop's own master.
    """

    def __init__(
        self, loop: IntegerLoop, rounder: Rounder, subproblems: Subproblems | None
    ) -> None:
        self._loop, self._rounder, self._subproblems = loop, rounder, subproblems
        self._program = loop.problem.program

    def run(self, z: Vector, bounds: Bounds) -> Vector:
        """From a relaxed point. Offers what it finds, and gives its last rounding."""
        rounding = self._rounder.rounding(z, *bounds)
        self._round_all(z, rounding, bounds)
        trail: list[Bounds] = []
        while len(rounding.queue):
            bounds = self._fixing(z, rounding.point, rounding.decided, bounds)
            trail.append(bounds)
            if self._subproblems and self._is_nearly_done(rounding):
                break
            if (step := self._step(z, rounding, bounds)) is None:
                break
            z, bounds = step
            rounding = self._rounder.rounding(z, *bounds)
        if trail and not len(rounding.queue):
            self._round_all(z, rounding, bounds)
        if len(rounding.queue) or self._loop.incumbent.point is None:
            self._branch(z, trail)
        return rounding.point

    def fix(self, z: Vector) -> None:
        """Optimise the rest, with the integers as z has them."""
        self._relax(self._loop.fixing(z), z)

    def _round_all(self, z: Vector, rounding: Rounding, bounds: Bounds) -> None:
        integers = np.flatnonzero(self._program.integer)
        order = integers[np.argsort(~self._rounder.is_switch[integers], kind="stable")]
        lower, upper = self._fixing(z, rounding.point, order, bounds)
        self.fix(np.clip(rounding.point, lower, upper))

    def _is_nearly_done(self, rounding: Rounding) -> bool:
        has_switches = self._rounder.is_switch[rounding.queue].any()
        return len(rounding.queue) <= LAST_INTEGERS and not has_switches

    def _step(
        self, z: Vector, rounding: Rounding, bounds: Bounds
    ) -> tuple[Vector, Bounds] | None:
        for values, batch in self._batches(z, rounding):
            narrower = self._fixing(z, values, batch, bounds)
            if (lower := narrower[0][batch[0]]) == narrower[1][batch[0]]:
                if (found := self._relax(narrower, z)) is not None:
                    return found, narrower
        return None

    def _batches(
        self, z: Vector, rounding: Rounding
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

    def _branch(self, z: Vector, trail: list[Bounds]) -> None:
        """On the last undecided integers, and on ever more until there is a point."""
        if (subproblems := self._subproblems) is None:
            return
        work = LAST_STEPS * subproblems.usual_work
        for bounds in trail[::-1][:3]:
            subproblems.search(bounds, z, "dive", work)
            if self._loop.incumbent.point is not None:
                return

    def _relax(self, bounds: Bounds, near: Vector) -> Vector | None:
        if self._subproblems is None:
            return self._loop.relax(*bounds, "dive", MAX_DIVE_ROUNDS).point
        found = self._subproblems.relax(bounds, near, "dive", is_rough=True)
        return found and found.point


def _other_way(z: Vector, rounded: Vector) -> Vector:
    return rounded + np.where(z > rounded, 1.0, -1.0)
