"""What a little more of each position costs, once all else has adjusted to it."""

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Mask, Sparse, Vector, scaled_rows
from pyomo_cvarcut._data.storage.dense import to_csr
from pyomo_cvarcut._proof.rounding import Definitions
from pyomo_cvarcut._risk.evar import EVaR
from pyomo_cvarcut._risk.quantile import VaR
from pyomo_cvarcut._sensitivity.active_set import ActiveSet
from pyomo_cvarcut._sensitivity.dual_face import DualFace
from pyomo_cvarcut._sensitivity.exemptions import savings
from pyomo_cvarcut._sensitivity.followers import followers


class MarginalCosts:
    """For the positions of the active set.

    The extra amount comes on top of a position, so its own bounds do not stop it.
    """

    def __init__(self, active: ActiveSet, definitions: Definitions) -> None:
        self.active, positions = active, active.positions
        self._slopes = active.slopes(active.problem, active.point)
        #: A position between its bounds makes room for its extra amount itself.
        self.is_free = (active.can_rise & active.can_fall)[positions]
        steps = sparse.eye_array(len(active.point), format="csr")[:, positions]
        is_known = active.is_position | active.problem.program.integer
        #: By column and position: the positions, and the columns that follow them.
        self._moves = moves = followers(
            *active.program_rows(definitions), steps, is_known
        )
        moves.eliminate_zeros()
        #: Those of the columns that follow one position alone.
        self.own_moves = scaled_rows(moves, 1.0 * (np.diff(moves.indptr) == 1))
        #: Those whose cost is not known, since no slope of a norm at 0 holds for all.
        self.is_at_tip = (active.columns_at_tips() @ abs(moves) > 0) & ~self.is_free
        cone = active.cone(self._slopes)
        self._face, self._duals = DualFace(cone), cone.duals
        # What a switch holds at 0 along with a position must not stop that either.
        is_pinned = ~(active.can_rise | active.can_fall) | active.is_position
        extras = scaled_rows(self.own_moves, 1.0 * is_pinned)
        self._saved = self._savings()
        self._uses = sparse.csr_array(self._slopes @ extras - self._saved)
        self._costs = np.where(self.is_free, 0.0, active.reduced_costs @ extras)
        self._costs -= self._duals @ self._saved

    def charges(self) -> Vector:
        """By limit and position: the limit's part of the cost. It may be infinite."""
        uses = sparse.csr_array(self._slopes @ self._moves - self._saved)
        changes = self._face.changes(self._uses, ~self.is_free)
        parts = scaled_rows(uses, self._duals) + uses.multiply(changes)
        charges = np.array([parts[span].sum(axis=0) for span in self.active.spans])
        return self._unless_blocked(charges.reshape(len(charges), uses.shape[1]))

    def costs(
        self, costs: Vector, uses: Sparse, is_wanted: Mask
    ) -> tuple[Vector, Sparse]:
        """Those of the extra amounts, with these costs and uses of rows added to them.

        It also returns the change of the duals that goes with each.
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
        """Whether a row has no room for more, and these uses leave that row alone."""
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
        active, count = self.active, len(self.active.positions)
        # Rows are alike if they agree in all that can move, but a position at 0.
        is_in_play = active.can_fall | (active.can_rise & (active.point != 0))
        probe = np.random.default_rng(0).uniform(1, 2, len(is_in_play)) * is_in_play
        parts = [sparse.csr_array((len(active.rows), count))]
        for given, held, rows, span in zip(
            active.problem.limits,
            active.held_limits,
            active.limits,
            active.spans,
            strict=True,
        ):
            own, saved = self._slopes[span], sparse.csr_array((len(rows.duals), count))
            if rows.scenarios is not None:
                measure, chances = given.risk.measure, given.risk.probabilities
                assert isinstance(measure, VaR | EVaR)
                exempt = chances[held.risk.probabilities == 0].sum()
                keys, losses = own @ probe, (own @ self._moves).toarray()
                saved = to_csr(savings(rows, measure, chances, exempt, keys, losses))
            parts.append(saved)
        return sparse.csr_array(sparse.vstack(parts, "csr"))
