"""The scenarios that rank near one limit's quantile, as rows of a program."""

import numpy as np
from scipy import sparse

from pyomo_cvarcut._algorithms.value_at_risk.exempt_scenarios import (
    allowance,
    worst_among,
)
from pyomo_cvarcut._arrays import Vector, widened
from pyomo_cvarcut._data.storage.dense import to_csr
from pyomo_cvarcut._problem.implied_bounds import row_ranges
from pyomo_cvarcut._problem.problem import Program
from pyomo_cvarcut._risk.limit import Limit, LimitCheck
from pyomo_cvarcut._risk.worst_scenarios import worst_first

#: A scenario that is over its limit by less than this, relatively, is at it.
AT_LIMIT = 1e-7
#: Candidates reach so many ranks above the quantile. Below, there are so many, and so
#: many more per position, up to the last.
CANDIDATES_ABOVE = 100
CANDIDATES_BELOW = 40
CANDIDATES_BELOW_PER_POSITION = 1.5
MAX_CANDIDATES_BELOW = 600


class Candidates:
    """Enough for so many ``positions``. With ``take_all``, every scenario is one."""

    def __init__(
        self, limit: Limit, check: LimitCheck, positions: float, take_all: bool
    ) -> None:
        risk, losses = limit.risk, check.evaluation.losses
        below = int(CANDIDATES_BELOW_PER_POSITION * positions)
        below = min(CANDIDATES_BELOW + below, MAX_CANDIDATES_BELOW)
        below = risk.scenario_count if take_all else below
        order, mass = worst_first(losses, risk.probabilities, allowance(limit), below)
        rank = int(np.searchsorted(mass, allowance(limit), "right"))
        over = losses[order] - check.evaluation.support.risk + check.risk - check.cap
        excesses = over / check.scale
        is_over = (np.arange(len(order)) < rank) & (excesses > AT_LIMIT)
        if check.holds:  # Within its tolerance, the point need not be this problem's.
            is_over &= excesses > check.violation + AT_LIMIT
        first = 0 if take_all else max(0, int(is_over.sum()) - CANDIDATES_ABOVE)
        self.limit, self.scale = limit, check.scale
        self.scenarios, self.is_over = order[first:], is_over[first:]
        self.room = allowance(limit) - risk.probabilities[order[:first]].sum()
        self.rows, self.owners = risk.groups.rows_of(self.scenarios)
        self._first_rows = np.flatnonzero(np.diff(self.owners, prepend=-1))
        is_rest = risk.probabilities > 0
        is_rest[order] = False
        self.rest = worst_among(limit, is_rest) if is_rest.any() else None
        matrix, self.constants = limit.fetch(self.rows)
        on_own = to_csr(matrix)
        entries = on_own.data, limit.columns[on_own.indices], on_own.indptr
        self.matrix = sparse.csr_array(
            entries, (len(self.rows), limit.mapping.shape[1])
        )
        largest = max(
            abs(on_own.data).max(initial=0.0), abs(limit.room.coefficients).max()
        )
        # At the empty book the scale is next to nothing, which would make every M huge.
        least_scale = 1e-2 * largest * take_all
        self.unit = limit.row_unit(largest, 0.0, max(check.scale, least_scale))

    def added_to(self, program: Program, margin: float) -> Program:
        """With a column and a row for the room, and then those of the candidates."""
        first, count, room = program.width, len(self.scenarios), self.limit.room
        program = program.with_columns(
            np.append(-np.inf, np.zeros(count)), np.full(count + 1, np.inf)
        )
        of_room = np.pad(
            -room.coefficients / self.unit, (0, program.width - len(room.coefficients))
        )
        of_room[first] = 1.0
        places = (
            np.tile(np.arange(len(self.rows)), 2),
            np.append(0 * self.owners, 1 + self.owners) + first,
        )
        own = sparse.csr_array(
            (np.ones(len(places[0])), places), (len(self.rows), program.width)
        )
        losses = widened(self.matrix, program.width) * (1 / self.unit)
        matrix = sparse.vstack([to_csr(of_room[None]), losses - own], "csr")
        can_move = (np.diff(self.matrix.indptr) > 0) | room.coefficients.any()
        sides = -self.constants - margin * self.scale * can_move
        upper = np.append(room.constant, sides) / self.unit
        return program.with_rows(
            matrix, np.append(upper[0], np.full(len(self.rows), -np.inf)), upper
        )

    def excesses(self, z: Vector) -> Vector:
        rows = self.matrix @ z + self.constants - self.limit.room.at(z)
        return self._by_scenario(rows) / self.scale

    def largest_slacks(self, lower: Vector, upper: Vector) -> Vector:
        """That a feasible point within these bounds can need. They may be infinite."""
        room = sparse.csr_array(self.limit.room.coefficients[None])
        least, most = map(
            self._by_scenario, row_ranges(self.matrix, lower, upper) + self.constants
        )
        # Not all can be exempt, so the room is at least the quantile of the least.
        order = np.argsort(-least)
        mass = np.cumsum(self.limit.risk.probabilities[self.scenarios[order]])
        floors = [
            *least[order][mass > self.room][:1],
            *row_ranges(room, lower, upper)[0] + self.limit.room.constant,
        ]
        return np.maximum(most - max(floors), 0.0) / self.unit

    def _by_scenario(self, of_rows: Vector) -> Vector:
        return np.maximum.reduceat(of_rows, self._first_rows)
