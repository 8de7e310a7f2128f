"""Screening: solve over the columns that move, and hold the others at a bound or kink.

An iteration costs the square of its columns, and in most books few positions end
strictly between their bounds. As in column generation, a held column is freed once its
reduced cost says that it would gain by moving.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_cvarcut._algorithms.interior.position_groups import PositionGroups
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._problem.duals import Prices
from pyomo_cvarcut._problem.problem import Program
from pyomo_cvarcut._problem.restriction import Restriction

#: A column moves if it is this share of its range from its bound or its average.
MIN_MOVE = 1e-3
#: A held column is freed for this gain per unit.
MIN_GAIN = 1e-9


def moving(
    program: Program,
    latest: Vector,
    average: Vector,
    groups: PositionGroups | None = None,
) -> Mask:
    """The columns that are off their bounds, or away from their average.

    With ``groups``, a member may rest at a kink, and a group moves as one.
    """
    span = program.upper - program.lower
    from_bound = np.minimum(latest - program.lower, program.upper - latest)
    if groups is not None:
        from_bound[groups.is_member] = 0.0
    moves = abs(latest - average) + from_bound > MIN_MOVE * np.minimum(span, 1.0)
    return (moves if groups is None else groups.spread(moves)) & (span > 0)


@dataclass(frozen=True, eq=False)
class FreeColumns(Restriction):
    program: Program
    groups: PositionGroups
    tuning: Tuning
    #: The held columns are freed in the rising order of these.
    ranks: Vector | None = None

    @classmethod
    def around(
        cls,
        program: Program,
        groups: PositionGroups,
        latest: Vector,
        average: Vector,
        tuning: Tuning,
    ) -> "FreeColumns":
        """From the master's latest point and its average."""
        nearer_upper = program.upper - latest < latest - program.lower
        held = np.where(nearer_upper, program.upper, program.lower)
        held = np.where(groups.is_member, latest, held)
        free = moving(program, latest, average, groups)
        return cls(free, held, program, groups, tuning)

    @property
    def count(self) -> int:
        """Of the free columns, with a group as one."""
        return int((self.free & self._leads).sum())

    @property
    def are_some_held(self) -> bool:
        return bool((~self.free & (self.program.lower < self.program.upper)).any())

    @property
    def _leads(self) -> Mask:
        return self.groups.leaders == np.arange(len(self.free))

    def gains(self, prices: Prices) -> Vector:
        """For each held column or group, the gain per unit of moving it."""
        program, groups = self.program, self.groups
        gains = np.where(self.held == program.upper, prices.costs, -prices.costs)
        if (groups.is_member & ~self.free).any():
            at = np.where(groups.is_member, self.held, 0.0)
            of_groups = groups.gains(program, at, *prices)
            gains = np.where(groups.is_member, of_groups, gains)
        can_join = self._leads & ~self.free & (program.lower < program.upper)
        return np.where(can_join, gains, -np.inf)

    def completed(self, prices: Prices) -> Vector:
        """The rows' duals, with those of the rows that lie within held groups."""
        is_held = self.groups.is_member & ~self.free
        if not is_held.any():
            return prices.rows
        at = np.where(self.groups.is_member, self.held, 0.0)
        return self.groups.completed(self.program, at, *prices, is_held)

    def with_gainers(self, gains: Vector) -> "FreeColumns":
        """And as many of the next best, but with at most twice the free columns."""
        count = int((gains > MIN_GAIN).sum())
        return self.grown(min(2 * count, self.count), -gains)

    def grown(self, count: int, ranks: Vector | None = None) -> "FreeColumns":
        """Free so many held columns by their rank, or all if few would be left."""
        movable = self.program.lower < self.program.upper
        waiting = np.flatnonzero(movable & self._leads & ~self.free)
        free = self.free.copy()
        ranks = self.ranks if ranks is None else ranks
        if ranks is not None:
            waiting = waiting[np.argsort(ranks[waiting])]
        free[waiting[: max(1, count + self.tuning.extra_free_columns)]] = True
        free = self.groups.spread(free) & movable
        # With none waiting, what is still held belongs to a position that is fixed.
        if not len(waiting) or free.sum() > 0.75 * movable.sum():
            free = movable
        return replace(self, free=free, ranks=ranks)
