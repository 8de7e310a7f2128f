"""All linear functions of a problem in one matrix, which each step rewrites.

Rows and columns keep their places throughout. A step empties those that it removes.

Each row has a *multiplier*, such that the reduced costs are ``-multipliers @ matrix``.
That of a constraint is its dual, and that of the objective is -1.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Mask, Sparse, Vector, row_of_each_entry
from pyomo_cvarcut._data.storage.dense import to_csr
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._risk.limit import LinearForm

#: A column in at most so many rows is *local*: it may belong to one scenario.
FEW_ROWS = 12


@dataclass(frozen=True, eq=False)
class Tableau:
    """``row_lower <= matrix @ z + constants <= row_upper``, within the columns' bounds.

    The program's rows come first. Then come its objective and its denominator, and the
    scenarios' losses of each limit with recourse. Those have no sides.
    """

    matrix: Sparse
    constants: Vector
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector
    #: The linear constraints, and the rows that substitution has written into.
    is_linear: Mask
    is_filled: Mask
    #: The columns that may still go, and those that have gone.
    is_removable: Mask
    is_removed: Mask

    @classmethod
    def of(cls, problem: Problem) -> "Tableau":
        program = problem.program
        divisor = LinearForm(0 * program.cost, 1.0)
        if program.denominator is not None:
            divisor = program.denominator.form
        goal = to_csr(np.array([program.cost, divisor.coefficients]))
        matrices = [program.matrix, goal]
        of_goal = np.array([program.constant, divisor.constant])
        constants = [np.zeros(len(program.row_upper)), of_goal]
        for limit in problem.limits:
            if limit.has_recourse:
                rows = np.arange(limit.risk.source.shape[0])
                losses, offsets = limit.risk.fetch(rows)
                matrices.append(to_csr(losses) @ limit.mapping)
                constants.append(offsets + losses @ limit.base)
        matrix = sparse.vstack(matrices, "csr")
        matrix.eliminate_zeros()
        added = 0, matrix.shape[0] - len(program.row_upper)
        return cls(
            matrix=matrix,
            constants=np.concatenate(constants),
            row_lower=np.pad(program.row_lower, added, constant_values=-np.inf),
            row_upper=np.pad(program.row_upper, added, constant_values=np.inf),
            lower=program.lower,
            upper=program.upper,
            is_linear=np.pad(~program.is_row_curved, added),
            is_filled=np.zeros(matrix.shape[0], bool),
            is_removable=removable_columns(problem),
            is_removed=np.zeros(program.width, bool),
        )

    @cached_property
    def owners(self) -> Indices:
        """The row of each entry."""
        return row_of_each_entry(self.matrix)

    @cached_property
    def uses(self) -> Indices:
        """In how many rows each column is."""
        return np.bincount(self.matrix.indices, minlength=len(self.lower))

    @cached_property
    def is_local(self) -> Mask:
        return self.is_removable & (self.uses <= FEW_ROWS)

    @property
    def has_side(self) -> Mask:
        return (self.row_lower > -np.inf) | (self.row_upper < np.inf)

    @property
    def has_crossed_bounds(self) -> bool:
        return bool((self.lower > self.upper).any())

    def entries_of(self, is_wanted: Mask) -> tuple[Indices, Indices, Vector]:
        """The row, the column and the value of each entry of these columns."""
        entries = np.flatnonzero(is_wanted[self.matrix.indices])
        matrix = self.matrix
        return self.owners[entries], matrix.indices[entries], matrix.data[entries]

    def without_rows(self, rows: Indices) -> "Tableau":
        is_kept = np.ones(len(self.constants), bool)
        is_kept[rows] = False
        lengths = np.diff(self.matrix.indptr)
        entries = np.repeat(is_kept, lengths)
        parts = self.matrix.data[entries], self.matrix.indices[entries]
        pointers = np.append(0, np.cumsum(lengths * is_kept))
        return replace(
            self,
            matrix=sparse.csr_array((*parts, pointers), self.matrix.shape),
            row_lower=np.where(is_kept, self.row_lower, -np.inf),
            row_upper=np.where(is_kept, self.row_upper, np.inf),
        )

    def without_columns(self, columns: Indices) -> "Tableau":
        """They must be in no row."""
        is_removed = self.is_removed.copy()
        is_removed[columns] = True
        is_removable = self.is_removable & ~is_removed
        return replace(self, is_removed=is_removed, is_removable=is_removable)


class Step(Protocol):
    """What undoes one rewriting. Both methods work in place."""

    def restore_point(self, z: Vector) -> None:
        """From a point of the tableau after the step, to one of that before it."""

    def restore_multipliers(self, multipliers: Vector) -> None:
        """Likewise."""


def removable_columns(problem: Problem) -> Mask:
    """The continuous ones that nothing uses but the rows of the problem's tableau."""
    program = problem.program
    is_removable = ~program.integer
    if program.hessian is not None:
        is_removable[program.hessian.indices] = False
    if program.terms is not None:
        is_removable[program.terms.matrix.indices] = False
    for limit in problem.limits:
        is_removable &= (limit.cap.coefficients == 0) & (limit.shift.coefficients == 0)
        if not limit.has_recourse:
            is_removable[limit.mapping.indices] = False
    return is_removable
