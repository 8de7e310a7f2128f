"""The columns that the guess may move. The others stay at a bound or a kink.

A step of the guess costs the square of its columns, and in most books few positions
end strictly between their bounds. Reduced costs say when a column has to join.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._engine.finish.guess.bundles import Bundles
from pyomo_cvarcut._engine.master.backend import Prices
from pyomo_cvarcut._engine.problem import Problem, Program
from pyomo_cvarcut._risk.limit import LinearForm

#: A column has moved lately if its average is this share of its range from its bound.
MOVED = 1e-3
#: Columns that join just in case, beyond as many again as have a reason to.
SPARE = 30


def moving(program: Program, bundles: Bundles, latest: Vector, average: Vector) -> Mask:
    """The columns that the master has not been holding at one bound or kink."""
    span = program.upper - program.lower
    from_bound = np.minimum(latest - program.lower, program.upper - latest)
    gaps = abs(latest - average) + np.where(bundles.is_member, 0.0, from_bound)
    return bundles.spread(gaps > MOVED * np.minimum(span, 1.0)) & (span > 0)


@dataclass(frozen=True, eq=False)
class FreeColumns:
    """``held`` has the values of the columns that are not ``free``."""

    program: Program
    bundles: Bundles
    free: Mask
    held: Vector
    #: The held columns join in the rising order of these.
    reluctance: Vector | None = None

    @classmethod
    def around(
        cls,
        program: Program,
        bundles: Bundles,
        latest: Vector,
        average: Vector,
        prices: Prices | None,
    ) -> "FreeColumns":
        """From the master's latest point, its average and its prices."""
        nearer_upper = program.upper - latest < latest - program.lower
        held = np.where(nearer_upper, program.upper, program.lower)
        held = np.where(bundles.is_member, latest, held)
        if prices is None:
            return cls(program, bundles, program.lower < program.upper, held)
        columns = cls(program, bundles, moving(program, bundles, latest, average), held)
        return columns.grown(columns.count // 2, abs(columns.gains(prices)))

    @property
    def count(self) -> int:
        """Of the free columns, with a bundle as one."""
        return int((self.free & self._leads).sum())

    @property
    def are_some_held(self) -> bool:
        return bool((~self.free & (self.program.lower < self.program.upper)).any())

    @property
    def _leads(self) -> Mask:
        return self.bundles.leaders == np.arange(len(self.free))

    def gains(self, prices: Prices) -> Vector:
        """For each held column or bundle, the gain per unit of moving it."""
        program, bundles = self.program, self.bundles
        gains = np.where(self.held == program.upper, prices.costs, -prices.costs)
        if (bundles.is_member & ~self.free).any():
            at = np.where(bundles.is_member, self.held, 0.0)
            gains = np.where(
                bundles.is_member, bundles.gains(program, at, *prices), gains
            )
        can_join = self._leads & ~self.free & (program.lower < program.upper)
        return np.where(can_join, gains, -np.inf)

    def grown(self, count: int, reluctance: Vector | None = None) -> "FreeColumns":
        """Free the least reluctant held columns, or all if few would be left."""
        movable = self.program.lower < self.program.upper
        waiting = np.flatnonzero(movable & self._leads & ~self.free)
        free = self.free.copy()
        reluctance = self.reluctance if reluctance is None else reluctance
        if reluctance is not None:
            waiting = waiting[np.argsort(reluctance[waiting])]
        free[waiting[: count + SPARE]] = True
        free = self.bundles.spread(free) & movable
        free = movable if free.sum() > 0.75 * movable.sum() else free
        return replace(self, free=free, reluctance=reluctance)

    def whole(self, values: Vector) -> Vector:
        """A point of the program, from the values of the free columns."""
        point = self.held.copy()
        point[self.free] = values
        return point

    def restrict(self, problem: Problem) -> Problem:
        """The problem over the free columns."""
        if self.free.all():
            return problem
        program, free = problem.program, np.flatnonzero(self.free)
        rest = self.whole(np.zeros(len(free)))
        used, hessian = program.matrix @ rest, program.hessian
        smaller = replace(
            program,
            cost=program.gradient(rest)[free],
            hessian=None if hessian is None else hessian[free][:, free],
            matrix=program.matrix[:, free],
            row_lower=program.row_lower - used,
            row_upper=program.row_upper - used,
            lower=program.lower[free],
            upper=program.upper[free],
            integer=program.integer[free],
            start=program.start[free],
        )
        limits = tuple(
            replace(
                limit,
                mapping=limit.mapping[:, free],
                base=limit.positions(rest),
                cap=LinearForm(limit.cap.coefficients[free], limit.cap.at(rest)),
                shift=LinearForm(limit.shift.coefficients[free], limit.shift.at(rest)),
            )
            for limit in problem.limits
        )
        return Problem(smaller, limits)
