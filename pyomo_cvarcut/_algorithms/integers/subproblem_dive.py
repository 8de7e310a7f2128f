"""A dive whose steps are subproblems, and whose last integers are left to branching.

Rounding adds risk that the other positions cannot always hedge. So a relaxation may get
a *reserve*: room that it has to leave under the limits and the curved rows.
"""

import numpy as np

from pyomo_cvarcut._algorithms.integers.dive import Dive
from pyomo_cvarcut._algorithms.integers.rounding import Rounder
from pyomo_cvarcut._algorithms.integers.subproblems import Reserves, Subproblems
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.feasibility import row_sums
from pyomo_cvarcut._problem.narrowing import Bounds, fixing

#: If rounding breaks a limit by the first share, all steps keep a reserve, of at most
#: the second. They give it up bit by bit, before any batch counts as having failed.
COARSE, MAX_RESERVE = 0.03, 0.3
#: The last integers are rounded so often. Each time, the reserves grow by this multiple
#: of what the rounding broke.
LAST_ROUNDINGS, RESERVE_GROWTH = 5, 1.5
#: So many integers are the last. While there is no point, the search for one goes back
#: along the dive's trail, up to so often.
LAST_INTEGERS, LAST_TRIES = 16, 3


class SubproblemDive:
    def __init__(self, subproblems: Subproblems, rounder: Rounder, phase: str) -> None:
        self._subproblems, self._rounder, self._phase = subproblems, rounder, phase
        limits, rows = len(rounder.problem.limits), len(rounder.program.row_upper)
        self._none = self._reserves = Reserves(np.zeros(limits), np.zeros(rows))

    def run(self, z: Vector, bounds: Bounds, *, swaps_follow: bool = False) -> Vector:
        """From a relaxed point. Gives its last rounding, which need not be feasible."""
        rounder, best = self._rounder, self._subproblems.incumbent
        if (rounder.program.integer & ~rounder.is_switch).any():
            shares = self._excesses(rounder.rounding(z, *bounds).point).limits
            shares = np.minimum(shares, MAX_RESERVE) * (shares > COARSE)
            self._reserves = self._none._replace(limits=shares)
        end = Dive(rounder, self._relax).run(z, bounds, LAST_INTEGERS, swaps_follow)
        if not end.is_complete or best.point is None:
            for within in end.trail[::-1][:LAST_TRIES]:
                self._round_with_reserves(within, end.point)
                self._subproblems.search(within, end.point, self._phase)
                if best.point is not None:
                    break
        return end.point

    def _relax(self, bounds: Bounds, near: Vector) -> Vector | None:
        is_open = (bounds[0] < bounds[1])[self._rounder.program.integer].any()
        while (found := self._solved(bounds, near, self._reserves)) is None:
            if not (is_open and (shares := self._reserves.limits).any()):
                return None
            shares = shares / 2 * (shares >= MAX_RESERVE / 3)
            self._reserves = self._none._replace(limits=shares)
        return found

    def _round_with_reserves(self, bounds: Bounds, near: Vector) -> None:
        """Until they absorb what the rounding adds."""
        rounder, reserves = self._rounder, self._none
        for _ in range(LAST_ROUNDINGS):
            if (z := self._solved(bounds, near, reserves)) is None:
                return
            point = rounder.rounding(z, *bounds).point
            limits, rows = self._excesses(point)
            rest = self._solved(fixing(rounder.program, point), point, reserves)
            if rest is not None or not (limits.any() or rows.any()):
                return
            reserves = Reserves(
                reserves.limits + RESERVE_GROWTH * limits,
                reserves.rows + RESERVE_GROWTH * rows,
            )

    def _solved(self, bounds: Bounds, z: Vector, reserves: Reserves) -> Vector | None:
        found = self._subproblems.relax(bounds, z, self._phase, reserves=reserves)
        return None if found is None else found.point

    def _excesses(self, z: Vector) -> Reserves:
        """A cap that is a variable has none, since it can follow."""
        program, limits = self._rounder.program, self._rounder.problem.limits
        shares = [0.0 if len(e.cap_columns) else e.check(z).violation for e in limits]
        values = row_sums(program, z)[0] + program.matrix @ (z * program.integer)
        rows = np.where(program.is_row_curved, values - program.row_upper, 0.0)
        return Reserves(np.array(shares), rows.clip(0))
