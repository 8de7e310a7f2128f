"""The optimum by the interior-point method, with its duals as the proof.

Where that proof fails, the master gets a narrow band at the method's point instead, and
only has to confirm it. It gets that band too if an integer search is to follow.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_cvarcut._algorithms.cutting_planes.starting_estimate import StartingEstimate
from pyomo_cvarcut._algorithms.cutting_planes.strategies.bands import BandStrategy
from pyomo_cvarcut._algorithms.cutting_planes.strategies.interior_proof import (
    OutOfReach,
    proved_optimum,
    watching,
)
from pyomo_cvarcut._algorithms.cutting_planes.workspace import Iterates
from pyomo_cvarcut._algorithms.interior.method import SOLVES_PER_ITERATION
from pyomo_cvarcut._algorithms.interior.relaxation import (
    Checkpoint,
    EvaluatedPoint,
    dense_size,
)
from pyomo_cvarcut._algorithms.interior.stages import Stages
from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._backends.cost_model import COSTS, Budget
from pyomo_cvarcut._problem.problem import position_columns
from pyomo_cvarcut._risk.drawdown import Drawdown
from pyomo_cvarcut._risk.fixed_kinks import leads
from pyomo_cvarcut._risk.function import Evaluation
from pyomo_cvarcut._risk.limit import Limit

#: A solve takes about so many iterations, or so many with a quadratic, and so many
#: checkpoints.
USUAL_ITERATIONS = 35.0
CURVED_ITERATIONS = 20.0
USUAL_CHECKPOINTS = 10.0
#: Its estimate is raised by this factor because it can fail, and by at least the second
#: on several sparse limits, where it is slow and bands are not.
INTERIOR_MARGIN = 1.7
SPARSE_INTERIOR_MARGIN = 3.0
#: Losses this close to a threshold, relative to the tail's spread, tie with it.
TIE_WIDTH = 1e-5


class InteriorPoint(BandStrategy):
    """For many free positions. Limits that it cannot take stand as their cuts."""

    name = "interior point"

    def applies(self, limit: Limit) -> bool:
        """No band will do for a drawdown, so it is written out on all its periods."""
        risk, workspace = limit.risk, self._workspace
        if workspace.problem.program.nonlinear is not None:
            return False
        if not isinstance(risk.loss_map, Drawdown) or risk.measure.hinge_form is None:
            return super().applies(limit)
        cells = self._tuning.drawdown_copies * risk.source.shape[0] * len(limit.columns)
        fits = 8 * cells <= workspace.settings.working_memory
        return fits and workspace.allows_trials and self._has_few_levels([limit])

    def estimated_cost(
        self, limits: Sequence[Limit], starting: StartingEstimate
    ) -> float:
        program = self._master.program
        is_position = position_columns(limits)
        dense = dense_size(
            limits, self._free_count(np.flatnonzero(is_position), starting)
        )
        sparse = int((~is_position).sum()) + len(program.row_upper)
        # A column outside the position groups may be tied to any dense one.
        is_loose = ~self._workspace.groups.is_member & ~is_position
        iteration = COSTS.iteration(len(limits), dense, sparse)
        iteration += COSTS.per_sparse_cell * is_loose.sum() * dense
        solve, checkpoint = COSTS.newton_solve(len(limits), dense, sparse), 0.0
        for limit in limits:
            risk, free = limit.risk, self._free_count(limit.columns, starting)
            if not risk.has_hinges:
                iteration += COSTS.drawdown_sweep(risk.scenario_count, free)
                continue
            hinges = 4 * (risk.tail_count * (free + 10) * risk.level_count) ** 0.5
            hinges = min(hinges, risk.scenario_count * risk.level_count)
            # Most iterations are in single precision, which halves their work.
            iteration += COSTS.dense_gram(hinges, free) / 2
            solve += COSTS.newton_products(hinges * free / 2, hinges)
            checkpoint += COSTS.checkpoint(risk, hinges)
        iteration += (SOLVES_PER_ITERATION + 1) * solve
        count = CURVED_ITERATIONS if program.is_curved else USUAL_ITERATIONS
        margin = INTERIOR_MARGIN
        if _are_several_and_sparse(limits):
            margin *= max(SPARSE_INTERIOR_MARGIN, len(limits) - 1)
        return float(margin * (count * iteration + USUAL_CHECKPOINTS * checkpoint))

    def start(
        self, limits: Sequence[Limit], starting: StartingEstimate, budget: Budget
    ) -> bool:
        workspace, master = self._workspace, self._master
        try:
            if (found := self._optimum(limits, starting, budget)) is None:
                return False
        except OutOfReach as proof:  # With these cuts, the master will say so too.
            self._add_cuts(proof.found)
            return True
        has_bands = all(limit.risk.has_hinges for limit in limits)
        if workspace.is_bound_global or not has_bands:
            workspace.answer = proved_optimum(workspace, found)
        if workspace.answer is not None:
            workspace.answered.update(limits)
            if has_bands and master.program.integer.any():
                self._place_at(limits, found.estimate)
        elif has_bands:
            self._place_at(limits, found.estimate)
            # If the method ran off, the master is to ask whether the model is bounded.
            if master.box.is_on:
                master.set_box(master.box.lifted())
        else:  # Proximal steps can go on from there.
            z = found.estimate.point
            workspace.iterates = starting.iterates = Iterates(z, z)
        if not has_bands:
            self._add_cuts(found)
        return has_bands or workspace.answer is not None

    def _optimum(
        self, limits: Sequence[Limit], starting: StartingEstimate, budget: Budget
    ) -> Checkpoint | None:
        workspace, master, tuning = self._workspace, self._master, self._tuning
        problem, columns = master.problem_of(limits), self._columns(starting)
        is_close = starting.is_warm or starting.is_close
        accuracy = min(tuning.fine_accuracy, 1e-2 * limits[0].tolerance)
        with watching(workspace) as watch:
            stages = Stages(columns, workspace.settings, budget, watch)
            return stages.optimum(problem, starting.centre, is_close, accuracy)

    def _add_cuts(self, found: Checkpoint) -> None:
        limits, cuts = found.relaxation.problem.limits, found.duals.cuts
        for limit, check, pairs in zip(limits, found.checks, cuts, strict=True):
            for cut in (cut for _, cut in pairs if cut is not None):
                self._master.add_cut(limit, cut, check.scale)

    def _place_at(self, limits: Sequence[Limit], guess: EvaluatedPoint) -> None:
        # Each threshold moves onto a loss, which is where a vertex has it.
        guess = EvaluatedPoint.at(limits, guess.point, guess.evaluations)
        each = zip(limits, guess.evaluations, guess.thresholds, strict=True)
        widths = [np.minimum(len(e.columns), _ties(e, f, v)) for e, f, v in each]
        self._place(limits, guess, widths)
        self._suggest(limits, guess)


def _ties(limit: Limit, evaluation: Evaluation, thresholds: Vector) -> Indices:
    """How many scenarios lie at a kink of each level."""
    distances, tail = abs(evaluation.losses - thresholds[-1]), evaluation.support
    spread = np.average(distances[tail.scenarios], None, tail.weights)
    # With many free positions, all of the tail may tie.
    reach = TIE_WIDTH * max(spread, 0.1 * distances.mean())
    losses, lows, highs = evaluation.losses, thresholds - reach, thresholds + reach
    near = np.sort(losses[(losses >= lows.min()) & (losses <= highs.max())])
    ties = np.searchsorted(near, highs, "right") - np.searchsorted(near, lows)
    if limit.risk.has_fixed_kinks:
        ties[-1] = np.count_nonzero(leads(limit.risk, evaluation) <= reach)
    return ties


def _are_several_and_sparse(limits: Sequence[Limit]) -> bool:
    """The widest decides: without its loss-free years, a narrow limit looks dense."""
    widest = max(limits, key=lambda limit: len(limit.columns))
    is_sparse = widest.survey.nonzeros_per_row < widest.risk.source.shape[1] / 2
    return len(limits) > 1 and is_sparse
