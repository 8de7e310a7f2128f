"""The order of an integer search: a first point, then our tree, then the solver.

The improver runs between the tree's slices, and whenever the solver reports.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from pyomo_cvarcut._algorithms.integers.dive import Dive
from pyomo_cvarcut._algorithms.integers.improver import Improver
from pyomo_cvarcut._algorithms.integers.loop import IntegerLoop
from pyomo_cvarcut._algorithms.integers.outer import OuterApproximation
from pyomo_cvarcut._algorithms.integers.reopening import Reopening
from pyomo_cvarcut._algorithms.integers.root import Root
from pyomo_cvarcut._algorithms.integers.rounding import Rounder
from pyomo_cvarcut._algorithms.integers.subproblem_dive import SubproblemDive
from pyomo_cvarcut._algorithms.integers.subproblems import Subproblems
from pyomo_cvarcut._algorithms.integers.swaps import Swaps
from pyomo_cvarcut._algorithms.integers.tree import NoBranch, Tree
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.narrowing import Bounds, fixing
from pyomo_cvarcut._problem.status import Status, Undecided

#: On the master, a dive's step takes at most so many rounds, since its point only has
#: to put the integers in order.
MAX_DIVE_ROUNDS = 25
#: The solver's search gets no broad bands if a solve with them costs more than this.
MAX_BROAD_BAND_COST = 7.0
#: Beyond this cost of such a solve, our tree's budget grows in proportion, since the
#: solver's own cuts then grow dense.
LIGHT_BAND_COST = 0.08
#: The tree outlasts its budget while each slice leaves at most this share of the gap.
MAX_GAP_LEFT = 0.75
#: On tangents the solver has to search several times, so the tree gets at least this.
MIN_CURVED_BUDGET = 0.3
#: On a curved function of the loss it has only cuts, and searches dozens of times.
MIN_CURVED_LOSS_BUDGET = 10.0
#: Where a good point will do, the tree's budget is at most this.
MAX_WORK_WITHOUT_PROOF = 0.1


class IntegerSearch:
    """Goes on from the root. Its answer is the loop's incumbent."""

    def __init__(self, loop: IntegerLoop, root: Root) -> None:
        self._loop, self._root, self._best = loop, root, loop.incumbent
        self._tuning = loop.settings.tuning
        self._improver: Improver | None = None

    def run(self) -> Status:
        loop, best = self._loop, self._best
        loop.master.keep_binding_cuts()
        loop.master.backend.start_branching()
        if (start := loop.problem.program.known_start) is not None:
            loop.offer(start, "dive")
        if not best.is_proved and loop.can_search_for_points:
            rounder = Rounder(loop.problem)
            self._find_points(rounder)
            if self._tuning.branches and loop.is_lazy:
                with suppress(NoBranch):
                    self._branch(rounder)
            if best.point is not None and not loop.settings.needs_proof:
                return Status.optimal
            if not best.is_proved:
                self._prepare_solver()
        solver = OuterApproximation(loop, self._beside_proof)
        if not (best.is_proved or solver.search()):
            return Status.unbounded
        return Status.infeasible if best.point is None else Status.optimal

    def _find_points(self, rounder: Rounder) -> None:
        """On subproblems, unless the master's own solves are cheaper to set up."""
        loop, (z, duals), tuning = self._loop, self._root, self._tuning
        program, subproblems = loop.problem.program, Subproblems(loop)
        is_cheap = loop.work < tuning.min_narrowed_cost and not loop.work_aside
        will_improve = tuning.improver_share > 0 and loop.settings.needs_proof
        bounds, rounded = (program.lower, program.upper), z
        with suppress(Undecided):
            if not np.isnan(program.start[program.integer]).any():
                start = np.where(np.isnan(program.start), z, program.start)
                on_few_columns = partial(subproblems.relax, phase="dive")
                relax = self._on_master if is_cheap else on_few_columns
                relax(fixing(program, start), start)
            if tuning.dives and is_cheap:
                rounded = Dive(rounder, self._on_master).run(z, bounds).point
            elif tuning.dives:
                dive = SubproblemDive(subproblems, rounder, "dive")
                rounded = dive.run(z, bounds, swaps_follow=will_improve)
        if duals is None or not tuning.improver_share:
            return
        reopening = Reopening(loop, subproblems, duals, rounded)
        reopening.repair()
        if will_improve:
            swaps = Swaps(loop, rounder, subproblems)
            self._improver = Improver(loop, swaps, reopening)
            self._improver.run()

    def _on_master(self, bounds: Bounds, near: Vector) -> Vector | None:
        return self._loop.relax(*bounds, "dive", MAX_DIVE_ROUNDS).point

    def _prepare_solver(self) -> None:
        loop, z, program = self._loop, self._best.point, self._loop.problem.program
        if loop.workspace.iterates is None:  # The master has no cut or tangent yet.
            with suppress(Undecided):
                loop.relax(program.lower, program.upper, "branch")
        is_affordable = loop.cost_with_broad_bands <= MAX_BROAD_BAND_COST
        if is_affordable and self._tuning.adds_broad_bands:
            loop.add_broad_bands(self._root.point if z is None else z)

    def _beside_proof(self, solver_work: float = 0.0) -> None:
        loop, best = self._loop, self._best
        if self._improver is not None:
            self._improver.run(solver_work)
        if not best.is_proved:
            loop.monitor.note_proof(best.bounds, loop.work + solver_work)

    def _branch(self, rounder: Rounder) -> None:
        """Until the gap closes, or stalls beyond the cost of the solver's search."""
        loop, best, tuning = self._loop, self._best, self._tuning
        cost = min(loop.cost_with_broad_bands, MAX_BROAD_BAND_COST)
        solves = tuning.tree_budget_in_solves * max(1.0, cost / LIGHT_BAND_COST)
        budget = max(solves * cost, MIN_CURVED_BUDGET * loop.problem.program.is_curved)
        if any(limit.risk.curve for limit in loop.problem.limits):
            budget = max(budget, MIN_CURVED_LOSS_BUDGET)
        if best.point is not None and not loop.settings.needs_proof:
            budget = min(budget, MAX_WORK_WITHOUT_PROOF)
        tree, spent = Tree(loop, rounder), 0.0
        while not best.is_proved:
            work = max(tuning.min_tree_slice, spent / 3)
            gap = best.objective - best.bound
            if tree.search(work):
                return
            spent += work
            is_closing = best.objective - best.bound < MAX_GAP_LEFT * gap
            self._beside_proof()
            if spent > budget and not is_closing:
                return
