"""A dive whose steps are subproblems, and whose last integers are left to branching.

Rounding coarse steps adds risk that the other positions cannot hedge. So while integers
are open, the dive keeps a *reserve* under each limit. It gives that up bit by bit,
before any batch counts as having failed.
"""

import numpy as np

from pyomo_cvarcut._algorithms.integers.dive import Dive
from pyomo_cvarcut._algorithms.integers.rounding import Rounder
from pyomo_cvarcut._algorithms.integers.subproblems import Subproblems
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.narrowing import Bounds
from pyomo_cvarcut._risk.limit import Limit

#: A reserve is between these shares of its limit, or none.
MIN_RESERVE, MAX_RESERVE = 0.03, 0.3
#: So many integers are left to branching. While there is no point, that goes back along
#: the dive's trail, up to so often.
LAST_INTEGERS, LAST_TRIES = 16, 3


class SubproblemDive:
    def __init__(self, subproblems: Subproblems, rounder: Rounder, phase: str) -> None:
        self._subproblems, self._rounder, self._phase = subproblems, rounder, phase
        self._reserves = np.zeros(len(rounder.problem.limits))

    def run(self, z: Vector, bounds: Bounds, *, swaps_follow: bool = False) -> Vector:
        """From a relaxed point. Gives its last rounding, which need not be feasible."""
        rounder, best = self._rounder, self._subproblems.incumbent
        if (rounder.program.integer & ~rounder.is_switch).any():
            rounded = rounder.rounding(z, *bounds).point
            self._reserves[:] = [_reserve(e, rounded) for e in rounder.problem.limits]
        end = Dive(rounder, self._relax).run(z, bounds, LAST_INTEGERS, swaps_follow)
        if not end.is_complete or best.point is None:
            for within in end.trail[::-1][:LAST_TRIES]:
                self._subproblems.search(within, end.point, self._phase)
                if best.point is not None:
                    break
        return end.point

    def _relax(self, bounds: Bounds, near: Vector) -> Vector | None:
        is_open = (bounds[0] < bounds[1])[self._rounder.program.integer].any()
        while True:
            reserves, phase = self._reserves, self._phase
            found = self._subproblems.relax(bounds, near, phase, reserves=reserves)
            if found is not None:
                return found.point
            if not (is_open and reserves.any()):
                return None
            self._reserves = reserves / 2 * (reserves >= MAX_RESERVE / 3)


def _reserve(limit: Limit, rounded: Vector) -> float:
    """The share that rounding adds to the risk, if it is much and the cap a number."""
    violation = limit.check(rounded).violation
    is_needed = violation > MIN_RESERVE and not len(limit.cap_columns)
    return min(violation, MAX_RESERVE) * is_needed
