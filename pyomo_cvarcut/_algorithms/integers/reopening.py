"""Large neighbourhood search: branch on a few integers, with the others held."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_cvarcut._algorithms.integers.loop import IntegerLoop
from pyomo_cvarcut._algorithms.integers.rounding import short_rows
from pyomo_cvarcut._algorithms.integers.subproblems import Subproblems
from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._problem.duals import Duals, Multipliers
from pyomo_cvarcut._problem.narrowing import fixing

#: So many integers are opened at first, and at least. The number grows by the factor
#: after a search that was complete, and shrinks after any other.
FIRST_SIZE, LEAST_SIZE, GROWTH = 12.0, 4.0, 1.15
#: A repair may cost this much at least.
MIN_REPAIR_WORK = 1.0


class Reopening:
    """It draws the integers whose reduced costs speak most for a step up or down.

    ``duals`` are the relaxation's. Until there is a feasible point, it searches around
    the ``rounded`` one.
    """

    def __init__(
        self, loop: IntegerLoop, subproblems: Subproblems, duals: Duals, rounded: Vector
    ) -> None:
        self._loop, self._subproblems, self._duals = loop, subproblems, duals
        self._rounded, self._random = rounded, np.random.default_rng(0)
        program = loop.problem.program
        self._integers = np.flatnonzero(
            program.integer & (program.lower < program.upper)
        )

    def repair(self) -> None:
        """If there is no point yet, look for one, for about as much work as so far."""
        loop, steps = self._loop, self.steps()
        until = loop.work + max(loop.work, MIN_REPAIR_WORK)
        while loop.incumbent.point is None and loop.work < until:
            if next(steps, self) is self:
                return

    def steps(self) -> Iterator[None]:
        """It pauses after each search, and ends before one would be the whole."""
        loop, program, size = self._loop, self._loop.problem.program, FIRST_SIZE
        ties = abs(program.matrix[short_rows(program)])
        at_root = self._duals.lagrangian(loop.problem).coefficients
        while size < len(self._integers):
            z = self._rounded if loop.incumbent.point is None else loop.incumbent.point
            costs = at_root + self._random.random() * (self._reduced_costs(z) - at_root)
            is_open = np.zeros(program.width)
            is_open[self._drawn(z, costs, 1.0, size / 2)] = 1.0
            is_open[self._drawn(z, costs, -1.0, size / 2)] = 1.0
            # An integer can seldom move without those that share a short row with it.
            opened = np.flatnonzero(is_open + (ties @ is_open) @ ties)
            bounds = fixing(program, z, opened)
            is_complete = self._subproblems.search(bounds, z, "improve")
            size = size * GROWTH if is_complete else max(LEAST_SIZE, size / GROWTH)
            yield

    def _reduced_costs(self, z: Vector) -> Vector:
        """With the slopes at z, and the prices of the relaxation."""
        problem, prices = self._loop.problem, self._duals.limit_prices()
        cuts: list[Multipliers] = [
            [(price, limit.risk.cut(limit.check(z).evaluation))] if price else []
            for limit, price in zip(problem.limits, prices, strict=True)
        ]
        at_z = replace(
            self._duals, point=z, cuts=cuts, ratios=problem.program.ratios(z)
        )
        return at_z.lagrangian(problem).coefficients

    def _drawn(self, z: Vector, costs: Vector, step: float, count: float) -> Indices:
        """Those that can take the step. Ties go by where the relaxation has them."""
        program, columns = self._loop.problem.program, self._integers
        ends = program.upper if step > 0 else program.lower
        columns = columns[z[columns] != ends[columns]]
        lags = step * (z - self._duals.point)[columns]
        columns = columns[np.lexsort((lags, np.round(step * costs[columns], 9)))]
        noise = self._random.lognormal(0, 1, len(columns))
        ranks = (np.arange(len(columns)) + count / 2) * noise
        return columns[np.argsort(ranks)[: int(count)]]
