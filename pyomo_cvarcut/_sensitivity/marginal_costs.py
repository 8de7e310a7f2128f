"""What a little more of each position costs, once all else has adjusted to it."""

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Mask, Sparse, Vector, scaled_rows
from pyomo_cvarcut._engine.answer import Answer
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._proof.rounding import Definitions
from pyomo_cvarcut._risk.evar import EVaR
from pyomo_cvarcut._risk.quantile import VaR
from pyomo_cvarcut._scenarios.dense import to_csr
from pyomo_cvarcut._sensitivity.active_set import ActiveSet
from pyomo_cvarcut._sensitivity.dual_face import DualFace
from pyomo_cvarcut._sensitivity.exemptions import savings
from pyomo_cvarcut._sensitivity.followers import followers


class MarginalCosts:
    """For the columns ``positions``, at the answer of the problem's convex rest.

    The extra amount comes on top of a position, so its own bounds do not stop it.
    """

    def __init__(
        self,
        problem: Problem,
        rest: Answer,
        units: Vector,
        definitions: Definitions,
        positions: Indices,
        is_held: Mask,
    ) -> None:
        self._problem, self._rest, self._definitions = problem, rest, definitions
        width = problem.program.width
        self._is_position = np.isin(np.arange(width), positions)
        self.active = active = ActiveSet(
            problem, rest, units, is_held, self._is_position
        )
        self.slopes = active.slopes(problem, active.point)
        self._steps = sparse.csr_array(
            sparse.eye_array(width, format="csc")[:, positions]
        )
        #: A position between its bounds makes room for its extra amount itself.
        self.is_free = (active.can_rise & active.can_fall)[positions]
        loss_units = [(e.column_sizes * units).max(initial=0.0) for e in problem.limits]
        cone = active.cone(self.slopes, loss_units)
        self._face, self._duals = DualFace(cone), cone.duals
        # What a switch holds at 0 along with a position must not stop that either.
        is_pinned = ~(active.can_rise | active.can_fall) | self._is_position
        extras = scaled_rows(self.own_moves, 1.0 * is_pinned)
        self._saved = self._savings()
        self._uses = sparse.csr_array(self.slopes @ extras - self._saved)
        self._costs = np.where(self.is_free, 0.0, active.reduced_costs @ extras)
        self._costs -= self._duals @ self._saved

    @cached_property
    def moves(self) -> Sparse:
        """By column and position: the positions, and the columns that follow them."""
        program, active, known = self._problem.program, self.active, self._definitions
        holds_up = np.full(active.row_count, -1)
        holds_up[known.rows] = known.columns
        is_known = self._is_position | program.integer
        return followers(*active.program_rows(holds_up), self._steps, is_known)

    @cached_property
    def own_moves(self) -> Sparse:
        """Those of the columns that follow one position alone."""
        moves = self.moves
        moves.eliminate_zeros()
        return scaled_rows(moves, 1.0 * (np.diff(moves.indptr) == 1))

    def charges(self) -> Vector:
        """By limit and position: the limit's part of the cost. It may be infinite."""
        uses = sparse.csr_array(self.slopes @ self.moves - self._saved)
        changes = self._face.changes(self._uses, ~self.is_free)
        parts = scaled_rows(uses, self._duals) + uses.multiply(changes)
        charges = np.array([parts[span].sum(axis=0) for span in self.active.spans])
        return self._unless_blocked(charges.reshape(len(charges), uses.shape[1]))

    def costs(
        self, costs: Vector, uses: Sparse, is_wanted: Mask
    ) -> tuple[Vector, Sparse]:
        """If the extra amounts cost, and use of each row, so much more than they do.

        With the duals that give them, by row and position.
        """
        changes = self._face.changes(sparse.csr_array(self._uses + uses), is_wanted)
        total = self._costs + self.priced(costs, uses, changes)
        return total + self._uses.multiply(changes).sum(axis=0), changes

    def priced(self, costs: Vector, uses: Sparse, changes: Sparse) -> Vector:
        """Some costs, plus uses of the rows at the duals with these changes."""
        return np.asarray(
            costs + self._duals @ uses + uses.multiply(changes).sum(axis=0)
        )

    def is_blocked(self, uses: Sparse, changes: Sparse) -> Mask:
        """Whether a row has no room for the extra amount, which these uses leave so."""
        own, of_uses = (
            abs(each.multiply(changes).sum(axis=0)) > self._face.ceilings(each)
            for each in (self._uses, uses)
        )
        return np.asarray(own & ~of_uses)

    def _unless_blocked(self, charges: Vector) -> Vector:
        is_endless = abs(charges) > self._face.ceilings(self._uses)
        return np.where(is_endless, np.copysign(np.inf, charges), charges + 0.0)

    def _savings(self) -> Sparse:
        """By row and position, what counts less than its loss among tied scenarios."""
        active, count = self.active, self._steps.shape[1]
        is_in_play = (active.can_rise | active.can_fall) & (active.point != 0)
        is_in_play |= active.can_rise & active.can_fall
        probe = np.random.default_rng(0).uniform(1, 2, len(is_in_play)) * is_in_play
        parts = [sparse.csr_array((len(active.rows), count))]
        for given, held, rows, span in zip(
            self._problem.limits,
            self._rest.problem.limits,
            active.limits,
            active.spans,
            strict=True,
        ):
            own, saved = self.slopes[span], sparse.csr_array((len(rows.duals), count))
            if rows.scenarios is not None:
                measure, chances = given.risk.measure, given.risk.probabilities
                assert isinstance(measure, VaR | EVaR)
                exempt = chances[held.risk.probabilities == 0].sum()
                keys, losses = own @ probe, (own @ self.moves).toarray()
                saved = to_csr(savings(rows, measure, chances, exempt, keys, losses))
            parts.append(saved)
        return sparse.csr_array(sparse.vstack(parts, "csr"))
