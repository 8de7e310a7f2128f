"""The order of an integer search: a first point, then our tree, then the solver.

The improver runs between the tree's slices, and whenever the solver reports.
"""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._algorithms.cutting_planes.loop import Loop
from pyomo_cvarcut._algorithms.integers.dive import Dive
from pyomo_cvarcut._algorithms.integers.improver import Improver
from pyomo_cvarcut._algorithms.integers.loop import IntegerLoop
from pyomo_cvarcut._algorithms.integers.outer import OuterApproximation
from pyomo_cvarcut._algorithms.integers.rounding import Rounder
from pyomo_cvarcut._algorithms.integers.subproblems import Subproblems, attempting
from pyomo_cvarcut._algorithms.integers.tree import NoBranch, Tree
from pyomo_cvarcut._algorithms.monitor import WithoutPoints
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.duals import Duals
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
#: Where a good point will do, the tree's budget is at most this.
MAX_WORK_WITHOUT_PROOF = 0.1


class Root(NamedTuple):
    """The optimum of the relaxation."""

    point: Vector
    duals: Duals | None


def conic_root(loop: IntegerLoop, start: WarmStart | None) -> Root | None:
    """Among many convex terms, a conic solver is far quicker than the loop's tangents.

    None if it is not, or finds no optimum. The loop then has to solve the relaxation.
    """
    program, settings = loop.problem.program, loop.settings
    is_worthwhile = len(program.terms or ()) >= settings.tuning.min_conic_terms
    if not (program.terms and is_worthwhile and loop.can_search_for_points):
        return None
    relaxed = loop.problem.with_integers_relaxed()
    with attempting():
        shown = WithoutPoints(loop.monitor)
        conic = Loop(relaxed, settings.on_default_solver(), shown, start)
        optimum = conic.run()[1]
        if optimum and (duals := conic.master.duals(optimum.solution)):
            # That bound holds however inexact the solver is, as it may be on a big M.
            loop.incumbent.raise_bound(duals.bound(relaxed))
            starts = conic.workspace.starts(duals.cuts)
            loop.workspace.start_from(WarmStart(starts, optimum.point))
            loop.work_aside += conic.workspace.work
            return Root(optimum.point, duals)
    return None


class IntegerSearch:
    """Goes on from the root. Its answer is the loop's incumbent."""

    def __init__(self, loop: IntegerLoop, root: Root) -> None:
        self._loop, self._root, self._best = loop, root, loop.incumbent
        self._tuning = loop.settings.tuning
        self._improver: Improver | None = None

    def run(self) -> Status:
        loop, best, tuning = self._loop, self._best, self._tuning
        loop.master.keep_binding_cuts()
        loop.master.backend.start_branching()
        if (start := loop.problem.program.known_start) is not None:
            loop.offer(start, "dive")
        if not best.is_proved and loop.can_search_for_points:
            rounder = Rounder(loop.problem)
            self._dive(rounder)
            if tuning.branches and loop.is_lazy:
                with suppress(NoBranch):
                    self._branch(rounder)
            if best.point is not None and not loop.settings.needs_proof:
                return Status.optimal
            is_affordable = loop.cost_with_broad_bands <= MAX_BROAD_BAND_COST
            if not best.is_proved and is_affordable and tuning.adds_broad_bands:
                loop.add_broad_bands(
                    self._root.point if best.point is None else best.point
                )
        if not (
            best.is_proved or OuterApproximation(loop, self._beside_proof).search()
        ):
            return Status.unbounded
        return Status.infeasible if best.point is None else Status.optimal

    def _dive(self, rounder: Rounder) -> None:
        """On subproblems, unless the master's own solves are cheaper to set up."""
        loop, (z, duals), tuning = self._loop, self._root, self._tuning
        program, subproblems = loop.problem.program, Subproblems(loop)
        is_cheap = (
            not loop.work_aside and loop.workspace.work < tuning.min_narrowed_cost
        )
        bounds, rounded = (program.lower, program.upper), z
        will_improve = tuning.improver_share > 0 and loop.settings.needs_proof

        def on_master(within: Bounds, _: Vector) -> Vector | None:
            return loop.relax(*within, "dive", MAX_DIVE_ROUNDS).point

        with suppress(Undecided):
            if not np.isnan(program.start[program.integer]).any():
                start = np.where(np.isnan(program.start), z, program.start)
                relax = (
                    on_master if is_cheap else partial(subproblems.relax, phase="dive")
                )
                relax(fixing(program, start), start)
            if tuning.dives and is_cheap:
                rounded = Dive(rounder, on_master).run(z, bounds).point
            elif tuning.dives:
                rounded = subproblems.dive(rounder, z, bounds, "dive", will_improve)
        if duals is not None and will_improve:
            self._improver = Improver(loop, rounder, subproblems, duals, rounded)
            self._improver.run()

    def _beside_proof(self, solver_work: float = 0.0) -> None:
        loop, best = self._loop, self._best
        if self._improver is not None:
            self._improver.run(solver_work)
        if not best.is_proved:
            loop.monitor.note_proof(best.bounds, loop.work + solver_work)

    def _branch(self, rounder: Rounder) -> None:
        """Until the gap closes, or stalls beyond what the solver's search would cost."""
        loop, best, tuning = self._loop, self._best, self._tuning
        cost = min(loop.cost_with_broad_bands, MAX_BROAD_BAND_COST)
        solves = tuning.tree_budget_in_solves * max(1.0, cost / LIGHT_BAND_COST)
        budget = solves * cost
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
