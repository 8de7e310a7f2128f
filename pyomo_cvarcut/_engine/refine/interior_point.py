"""A narrow band at the optimum that the interior-point method finds."""

from collections.abc import Sequence

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._engine.cost_model import Budget
from pyomo_cvarcut._engine.interior.relaxation import Estimate, dense_size, touched
from pyomo_cvarcut._engine.interior.stages import guess_optimum
from pyomo_cvarcut._engine.refine.bands import BandRefinement
from pyomo_cvarcut._engine.refine.outset import Outset
from pyomo_cvarcut._risk.function import Evaluation
from pyomo_cvarcut._risk.limit import Limit


class InteriorPoint(BandRefinement):
    """For many free positions. The master only has to confirm the guess."""

    name = "interior point"

    def estimated_cost(self, limits: Sequence[Limit], outset: Outset) -> float:
        program, tuning, costs = self._master.program, self._tuning, self._costs
        if program.nonlinear is not None:
            return np.inf
        positions = touched(limits)
        dense = dense_size(limits, self._free_count(positions, outset.is_moving))
        sparse = program.width - len(positions) + len(program.row_upper)
        # A column outside the position groups may be tied to any dense one.
        is_loose = ~self._workspace.groups.is_member
        is_loose[positions] = False
        iteration = costs.iteration(len(limits), dense, sparse)
        iteration += costs.per_sparse_cell * is_loose.sum() * dense
        once = 0.0
        for limit in limits:
            risk, levels = limit.risk, limit.risk.level_count
            free = self._free_count(limit.columns, outset.is_moving)
            hinges = 4 * (risk.tail_count * (free + 10) * levels) ** 0.5
            hinges = min(hinges, risk.scenario_count * levels)
            iteration += costs.dense_gram(hinges, free)
            iteration += 10 * costs.per_ranked_scenario * hinges
            once += costs.per_fetched_cell * hinges * risk.source.row_cells
            once += tuning.guess_passes * (costs.evaluation(risk) + costs.per_limit)
        margin = tuning.guess_margin
        if _are_several_and_sparse(limits):
            margin *= max(tuning.sparse_guess_margin, len(limits) - 1)
        return float(margin * (tuning.guess_iterations * iteration + once))

    def start(self, limits: Sequence[Limit], outset: Outset, budget: Budget) -> bool:
        violation = max(outset.violations[limit] for limit in limits)
        guess = guess_optimum(
            self._problem(limits, outset),
            self._columns(outset),
            outset.centre,
            self._tuning.close_violation if outset.is_warm else violation,
            self._workspace.settings,
            budget,
        )
        if guess is None:
            return False
        # Each threshold moves onto a loss, which is where a vertex has it.
        guess = Estimate.at(limits, guess.point, guess.evaluations)
        each = zip(limits, guess.evaluations, guess.thresholds, strict=True)
        widths = [np.minimum(len(e.columns), self._ties(f, v)) for e, f, v in each]
        self._place(limits, guess, widths)
        self._suggest(limits, guess)
        return True

    def _ties(self, evaluation: Evaluation, thresholds: Vector) -> Indices:
        """How many scenarios lie at each threshold."""
        distances, tail = abs(evaluation.losses - thresholds[-1]), evaluation.support
        spread = np.average(distances[tail.scenarios], None, tail.weights)
        # With many free positions, all of the tail may tie.
        reach = self._tuning.tie_width * max(spread, 0.1 * distances.mean())
        losses, lows, highs = evaluation.losses, thresholds - reach, thresholds + reach
        near = np.sort(losses[(losses >= lows.min()) & (losses <= highs.max())])
        return np.searchsorted(near, highs, "right") - np.searchsorted(near, lows)


def _are_several_and_sparse(limits: Sequence[Limit]) -> bool:
    """The widest decides: without its loss-free years, a narrow limit looks dense."""
    widest = max(limits, key=lambda limit: len(limit.columns))
    is_sparse = widest.survey.nonzeros_per_row < widest.risk.source.shape[1] / 2
    return len(limits) > 1 and is_sparse
