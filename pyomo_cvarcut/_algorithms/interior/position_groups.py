"""Groups: a position with the columns that only serve it, such as its buys and sells.

Costs and absolute values put kinks inside a position's range, and it rests at one as it
would at a bound. So screening holds or frees a group as one.
"""

import highspy
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._arrays import Indices, Mask, Vector, sum_by
from pyomo_cvarcut._problem.problem import Problem, Program, position_columns

#: How far a position is pushed to price its group.
GROUP_PUSH = 1e-4


class PositionGroups:
    """``leaders`` has each column's position, or the column itself outside a group."""

    def __init__(self, problem: Problem, tuning: Tuning) -> None:
        self._push, most = GROUP_PUSH, tuning.max_group_entries
        program, width = problem.program, problem.program.width
        matrix, is_position = program.matrix, position_columns(problem.limits)
        self.is_member: Mask = np.zeros(width, bool)
        self.leaders: Indices = np.arange(width)
        if is_position.sum() <= tuning.extra_free_columns:  # Screening would free all.
            return
        is_short = (np.diff(matrix.indptr) <= most) & ~program.is_row_curved
        in_short = matrix.indices[np.repeat(is_short, np.diff(matrix.indptr))]
        if is_position[in_short].all():
            return
        is_own = np.bincount(matrix[is_short].indices, minlength=width) <= most
        for limit in problem.limits:
            is_own[limit.cap_columns] = False
        ties = abs(matrix[is_short]) @ sparse.diags_array(is_own * 1.0)
        labels = csgraph.connected_components(ties.T @ ties, directed=False)[1]
        is_group = (np.bincount(labels, is_position) == 1) & (np.bincount(labels) > 1)
        leader_of_label = np.zeros(len(is_group), np.intp)
        leader_of_label[labels[is_position]] = np.flatnonzero(is_position)
        self.is_member = is_group[labels]
        self.leaders[self.is_member] = leader_of_label[labels[self.is_member]]
        #: The rows that lie within one group.
        self._rows = np.flatnonzero(is_short & (abs(matrix) @ ~self.is_member == 0))

    def spread(self, chosen: Mask) -> Mask:
        """The columns whose group has any of the chosen."""
        is_chosen = np.zeros(len(chosen), bool)
        is_chosen[self.leaders[chosen]] = True
        return is_chosen[self.leaders]

    def gains(
        self, program: Program, z: Vector, costs: Vector, duals: Vector
    ) -> Vector:
        """For each column, the most that its group gains per unit of its position.

        ``costs`` are reduced by the rows' ``duals``. Those of a resting group's own
        rows mean little, since they are not unique at a kink. So one linear program
        pushes each position up a little, and then down, and finds the cheapest way for
        the rest of its group to follow.
        """
        highs, costs = self._pushing(program, z, costs, duals)
        members = np.flatnonzero(self.is_member)
        leaders, count = self.leaders[members], len(members)
        reward = 1e3 * abs(costs).max(initial=0.0) * (leaders == members)
        best = np.full(len(z), -np.inf)
        for sign in (1, -1):
            highs.changeColsCost(count, np.arange(count), costs - sign * reward)
            highs.run()
            move = np.array(highs.getSolution().col_value)
            gains = -sum_by(leaders, costs * move, len(z))
            distances = sum_by(leaders, abs(move) * (leaders == members), len(z))
            per_unit = gains / np.maximum(distances, 1e-6)
            best = np.where(distances > 1e-6, np.maximum(best, per_unit), best)
        return best[self.leaders]

    def completed(
        self, program: Program, z: Vector, costs: Vector, duals: Vector, is_held: Mask
    ) -> Vector:
        """The rows' duals, with those that prove that the held groups cannot gain."""
        highs, costs = self._pushing(program, z, costs, duals)
        highs.changeColsCost(len(costs), np.arange(len(costs)), costs)
        highs.run()
        is_own = abs(program.matrix[self._rows]) @ is_held > 0
        duals = duals.copy()
        duals[self._rows[is_own]] = np.array(highs.getSolution().row_dual)[is_own]
        return duals

    def _pushing(
        self, program: Program, z: Vector, costs: Vector, duals: Vector
    ) -> tuple[highspy.Highs, Vector]:
        """A program of small moves of the members from z, and the costs of those."""
        rows, members = program.matrix[self._rows], np.flatnonzero(self.is_member)
        costs = (costs + duals[self._rows] @ rows)[members]
        values = rows @ z
        reach = np.where(self.leaders[members] == members, 1.0, 1e4)

        def steps(bounds: Vector, at: Vector) -> Vector:
            return (bounds - at) / self._push

        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        down, up = (steps(side, z)[members] for side in (program.lower, program.upper))
        highs.addVars(len(members), np.clip(down, -reach, 0), np.clip(up, 0, reach))
        rows = rows[:, members]
        highs.addRows(
            len(values),
            np.minimum(steps(program.row_lower[self._rows], values), 0),
            np.maximum(steps(program.row_upper[self._rows], values), 0),
            *(rows.nnz, rows.indptr, rows.indices, rows.data),
        )
        return highs, costs
