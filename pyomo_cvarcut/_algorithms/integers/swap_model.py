"""A quadratic model of the objective, near an optimum with the switches fixed.

A move d changes the objective by about ``slopes @ d + d @ hessian @ d / 2``. The slopes
are the reduced costs. The Hessian has the curvature of the risks and terms, each at its
price, and a penalty on each row that binds.
"""

from dataclasses import replace
from enum import Enum, auto

import numpy as np
from scipy import sparse

from pyomo_cvarcut._algorithms.integers.flips import flips_at
from pyomo_cvarcut._algorithms.integers.rounding import NEAR, Rounder
from pyomo_cvarcut._algorithms.integers.stepwise import MoveOptions, Stepwise
from pyomo_cvarcut._arrays import Mask, Sparse, largest_entries, scaled_rows
from pyomo_cvarcut._backends.cost_model import COSTS
from pyomo_cvarcut._problem.duals import Duals, Multipliers
from pyomo_cvarcut._risk.limit import Limit
from pyomo_cvarcut._risk.long_moves import LongMoves

#: In usual curvatures, the stiffness of an equality, and that of an inequality or a
#: bound, which may come loose.
STIFF, LOOSE = 1e4, 10.0
#: Each move bends by this share more, so that no direction is quite flat. The second is
#: a share of the penalties too, which would swallow a smaller one in rounding.
RIDGE, LEAST_RIDGE = 1e-6, 1e-11
#: No term counts as more curved than this, though a root is endlessly so at 0.
MAX_CURVATURE = 1e6
#: Of the flips that bring a column in, only so many are modelled.
MAX_ENTERING = 600


class RiskFit(Enum):
    """Which scenarios a risk's model is fitted to. A swap is long, so none is exact."""

    #: All of them, as if the losses were normal.
    normal = auto()
    #: The tail for its slopes, and all of them for its curvature.
    mixed = auto()
    #: The tail, and those at its edge.
    edge = auto()


class SwapModel:
    """At the point of the duals, where the columns ``is_free`` have room to move.

    Its *moves* are a step of each free column, and then the directions that may enter.
    """

    def __init__(
        self,
        rounder: Rounder,
        risks: dict[Limit, LongMoves],
        duals: Duals,
        is_free: Mask,
        fit: RiskFit,
    ) -> None:
        problem, program = rounder.problem, rounder.program
        self._problem, self._rounder, self._risks = problem, rounder, risks
        self._is_free, self._fit, z = is_free, fit, duals.point
        #: What it has cost, by the cost model.
        self.work = 3 * COSTS.per_loop
        self._priced = {
            limit: (price, limit.check(z).evaluation)
            for limit, price in zip(problem.limits, duals.limit_prices(), strict=True)
            if price > 0
        }
        # A perspective is endlessly steep while its switch is off.
        self._opened = np.where(rounder.is_switch & (z == 0), 1.0, z)
        rows, ratios = duals.rows * ~rounder.is_own_link, program.ratios(self._opened)
        cuts = (
            list(map(self._as_normal, problem.limits))
            if fit is RiskFit.normal
            else duals.cuts
        )
        self._duals = duals = replace(duals, rows=rows, cuts=cuts, ratios=ratios)
        self._slopes = duals.lagrangian(problem).coefficients
        flips = flips_at(program, rounder, z, is_free)
        is_pinning = (flips.least > NEAR) | (flips.most < NEAR)
        self._leaving = flips.only(is_free[flips.columns] & is_pinning)
        entering = flips.only(~is_free[flips.columns] & (flips.most > NEAR))
        steepest = np.argsort(entering.directions @ self._slopes)[:MAX_ENTERING]
        self._entering = entering.only(steepest)
        steps = sparse.eye_array(program.width, format="csr")[is_free]
        self._moves = sparse.csr_array(
            sparse.vstack([steps, self._entering.directions])
        )
        self._hessian = np.zeros((self._moves.shape[0],) * 2)

    def stepwise(self, is_stuck: Mask) -> Stepwise:
        """``is_stuck`` has the free columns that are at a bound."""
        leaving, entering, hessian = self._leaving, self._entering, self._hessian
        free, slopes = np.flatnonzero(self._is_free), self._moves @ self._slopes
        self._add_curvature()
        usual = self._usual_curvature()
        ridge = RIDGE * np.maximum(hessian.diagonal(), RIDGE * usual)
        self._add_binding_rows(usual)
        places = np.searchsorted(free, leaving.columns)
        shifts = leaving.least * leaving.signs
        # A column at a bound gets a penalty in place of its slope, unless it leaves.
        is_stuck = np.pad(is_stuck[free], (0, len(entering.steps)))
        reach = np.median(abs(shifts[shifts != 0])) if shifts.any() else 1.0
        pins = is_stuck * (LOOSE * usual + 2 * abs(slopes) / reach)
        of_bounds = shifts * ((slopes * is_stuck)[places] - pins[places] * shifts / 2)
        ridge += LEAST_RIDGE * hessian.diagonal()
        hessian[np.diag_indices_from(hessian)] += ridge + pins

        flat = self._problem.with_program(terms=None)
        fees = self._duals.lagrangian(flat).coefficients
        switches = np.append(leaving.switches, entering.switches)
        steps = np.append(-leaving.steps, entering.steps)
        none, endless = np.zeros(len(entering.steps)), np.full(len(places), np.inf)
        options = MoveOptions(
            moves=np.append(places, len(free) + np.arange(len(none))),
            switches=switches,
            steps=steps,
            fees=steps * fees[switches] - np.append(of_bounds, none),
            rests=np.append(shifts, none),
            least=np.append(-endless, entering.least),
            most=np.append(endless, entering.most),
        )
        return Stepwise(slopes * ~is_stuck, hessian, options, len(free))

    def _as_normal(self, limit: Limit) -> Multipliers:
        if limit not in self._priced:
            return []
        price, found = self._priced[limit]
        self.work += COSTS.evaluation(limit.risk)
        return [(price, self._risks[limit].normal_slopes(found))]

    def _usual_curvature(self) -> float:
        """Without any, the slopes give the penalties their size."""
        bends = (diagonal := self._hessian.diagonal())[diagonal > 0]
        least = 1e-3 * abs(self._slopes).mean() or 1.0
        return float(max(np.median(bends) if len(bends) else 0.0, least))

    def _add_curvature(self) -> None:
        for limit, (price, found) in self._priced.items():
            moves, risk = self._moves[:, limit.columns], self._risks[limit]
            moves = moves[:, among := np.unique(moves.indices)]
            curvature = (
                risk.edge_curvature
                if self._fit is RiskFit.edge
                else risk.normal_curvature
            )
            self._hessian += moves @ (moves @ (price * curvature(found, among))).T
            self.work += 2 * COSTS.evaluation(limit.risk)
            self.work += 5 * COSTS.per_copied_cell * self._hessian.size
        if (terms := self._problem.program.terms) is not None:
            inputs, curvatures = terms.hessians(self._opened)
            curvatures *= np.append(abs(self._duals.rows), 1.0)[terms.owners]
            roots = np.minimum(curvatures, MAX_CURVATURE) ** 0.5
            self._add_squares(scaled_rows(inputs, roots) @ self._moves.T)

    def _add_binding_rows(self, usual: float) -> None:
        problem, duals = self._problem, self._duals
        program = problem.program.linearised(duals.ratios)
        is_equality = program.row_lower == program.row_upper
        binds = (is_equality | (abs(duals.rows) > 1e-9)) & ~self._rounder.is_own_link
        binds &= abs(program.matrix) @ self._is_free > 0
        parts: list[Sparse] = [program.matrix[binds]]
        for limit, pairs in zip(problem.limits, duals.cuts, strict=True):
            slopes = [p * limit.excess(cut).coefficients for p, cut in pairs if cut]
            if slopes:
                parts.append(sparse.csr_array(np.sum(slopes, axis=0, keepdims=True)))
        rows = sparse.csr_array(sparse.vstack(parts) @ self._moves.T)
        stiffness = np.full(rows.shape[0], LOOSE)
        stiffness[np.flatnonzero(is_equality[binds])] = STIFF
        sizes = np.maximum(largest_entries(rows), 1e-12)
        self._add_squares(scaled_rows(rows, (usual * stiffness) ** 0.5 / sizes))

    def _add_squares(self, rows: Sparse) -> None:
        self._hessian += rows.T @ rows.toarray()
        self.work += COSTS.per_sparse_entry * rows.nnz * rows.shape[1]
