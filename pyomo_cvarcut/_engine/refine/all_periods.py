"""Drawdown limits, solved on all periods at once by the interior-point method.

No band will do for drawdowns, because each depends on the periods before it. But the
duals of the full reformulation make one cut for each limit, and with that the master's
bound meets the optimum. Proximal steps from there close any gap that is left.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.cost_model import Budget
from pyomo_cvarcut._engine.interior import relaxation
from pyomo_cvarcut._engine.interior.drawdown_sum import DrawdownBlock
from pyomo_cvarcut._engine.master.band import Band
from pyomo_cvarcut._engine.refine.outset import Outset
from pyomo_cvarcut._engine.refine.proximal import ProximalSteps
from pyomo_cvarcut._engine.refine.proximal_bundle import onto_bounds
from pyomo_cvarcut._risk.drawdown import Drawdown
from pyomo_cvarcut._risk.limit import Limit
from pyomo_cvarcut._risk.loss_maps import Identity


class AllPeriods(ProximalSteps):
    """For many free positions, where a kink at every peak makes those steps too many.

    It writes out every limit that it can, and the others stand as their cuts.
    """

    name = "all periods"

    def estimated_cost(self, limits: Sequence[Limit], outset: Outset) -> float:
        program, tuning, costs = self._master.program, self._tuning, self._costs
        written = self._written_limits()
        if program.squares is not None or all(e.risk.has_hinges for e in written):
            return np.inf
        positions, shapes = len(relaxation.touched(written)), list(map(_shape, written))
        dense = relaxation.dense_size(written, positions)
        memory = 8 * tuning.all_periods_copies * sum(a * b for a, b in shapes)
        fits = memory <= self._workspace.settings.working_memory
        if dense > tuning.max_dense_unknowns or not fits:
            return np.inf
        sparse = sum(program.matrix.shape) - positions
        iteration = costs.iteration(len(written), dense, sparse)
        iteration += sum(costs.drawdown_sweep(*shape) for shape in shapes)
        return tuning.all_periods_margin * tuning.all_periods_iterations * iteration

    def start(self, limits: Sequence[Limit], outset: Outset, budget: Budget) -> bool:
        master, tuning, written = self._master, self._tuning, self._written_limits()
        problem = master.problem_of(written, master.program)
        start = outset.iterates.average
        blocks = [self._block(limit, start) for limit in written]
        thresholds = [np.zeros(limit.risk.level_count) for limit in written]
        accuracy = tuning.all_periods_accuracy * written[0].tolerance
        solved = relaxation.solve_relaxation(
            problem.program, blocks, start, thresholds, accuracy, tuning, budget
        )
        if solved is None:
            return False
        z, prices = onto_bounds(problem.program, solved.point), self._prices(outset)
        each = zip(blocks, solved.prices, solved.hinge_duals, strict=True)
        for limit, (block, price, duals) in zip(written, each, strict=True):
            prices[self._workspace.problem.limits.index(limit)] = price
            if (cut := block.cut(duals)) is not None:
                master.add_cut(limit, cut, limit.scale(z, limit.positions(z)))
        self._begin(limits, outset, z, prices)
        return True

    def _written_limits(self) -> list[Limit]:
        return [
            limit
            for limit in self._workspace.problem.limits
            if isinstance(limit.risk.loss_map, Drawdown | Identity)
            and limit.risk.measure.hinge_form is not None
            and limit.risk.level_count <= self._tuning.max_levels
        ]

    def _block(self, limit: Limit, start: Vector) -> relaxation.Block:
        check = limit.check(start)
        # A cap that can move will end at the risk.
        scale = max(check.scale, abs(check.risk) * bool(len(limit.cap_columns)))
        easing = self._tuning.step_easing * limit.tolerance * scale
        if limit.risk.has_hinges:
            band = Band.of_all_scenarios(limit.risk)
            return relaxation.BandBlock(limit, band, self._tuning, easing)
        return DrawdownBlock(limit, easing)


def _shape(limit: Limit) -> tuple[int, int]:
    """Of its rows. The levels of a drawdown share theirs."""
    rows, columns = limit.risk.source.shape
    levels = limit.risk.level_count if limit.risk.has_hinges else 1
    return levels * rows, max(columns, len(limit.columns))
