"""The order of an integer search: a first point, then our tree, then the solver.

The improver runs between the tree's slices, and whenever the solver reports.
"""

from contextlib import suppress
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
from pyomo_cvarcut._algorithms.monitor import MIN_ROUNDS_OF_A_SUBPROBLEM
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.status import Status, Undecided

#: The solver's search gets no broad bands if a solve with them costs more than this.
MAX_BROAD_BAND_COST = 7.0
#: Beyond this cost of such a solve, our tree's budget grows in proportion, since the
#: solver's own cuts then grow dense.
LIGHT_BAND_COST = 0.08
#: The tree outlasts its budget while each slice leaves at most this share of the gap.
MAX_GAP_LEFT = 0.75
#: A slice of the tree is *in vain* if at its pace the proof would take this multiple of
#: all work so far, and that work is at least the second number.
HOPELESS, MIN_WORK_TO_DESPAIR = 50.0, 1.0
#: The improver may waste this multiple of a slice that was in vain.
SHARE_OF_VAIN_WORK = 2.0


class Root(NamedTuple):
    """The optimum of the relaxation."""

    point: Vector
    duals: Duals | None
    #: What it has cost outside the loop.
    work: float = 0.0


def conic_root(loop: IntegerLoop, start: WarmStart | None) -> Root | None:
    """Among many convex terms, a conic solver is far quicker than the loop's tangents.

    None if it is not, or finds no optimum. The loop then has to solve the relaxation.
    """
    program, settings = loop.problem.program, loop.settings
    is_worthwhile = len(program.terms or ()) >= settings.tuning.min_conic_terms
    if not (program.terms and is_worthwhile and loop.can_search_for_points):
        return None
    relaxed = loop.problem.with_integers_relaxed()
    loop.monitor.allow_round()
    monitor = loop.monitor.aside(MIN_ROUNDS_OF_A_SUBPROBLEM)
    with attempting():
        conic = Loop(relaxed, settings.on_default_solver(), monitor, start)
        optimum = conic.run()[1]
        if optimum and (duals := conic.master.duals(optimum.solution)):
            # That bound holds however inexact the solver is, as it may be on a big M.
            loop.incumbent.raise_bound(duals.bound(relaxed))
            starts = conic.workspace.starts(duals.cuts)
            loop.workspace.start_from(WarmStart(starts, optimum.point))
            loop.show(optimum.point, "relaxation", list(optimum.checks.values()))
            return Root(optimum.point, duals, conic.workspace.work)
    return None


class IntegerSearch:
    """Goes on from the root. Its answer is the loop's incumbent."""

    def __init__(self, loop: IntegerLoop, root: Root) -> None:
        self._loop, self._root, self._best = loop, root, loop.incumbent
        self._tuning = loop.settings.tuning
        self._improver: Improver | None = None
        #: The work outside the loop up to the first point, and that of slices in vain.
        self._early_work, self._vain_work = root.work, 0.0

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
            self._improve()
            if best.point is not None and not loop.settings.needs_proof:
                return Status.optimal
            is_affordable = loop.cost_with_broad_bands <= MAX_BROAD_BAND_COST
            if not best.is_proved and is_affordable and tuning.adds_broad_bands:
                loop.add_broad_bands(
                    self._root.point if best.point is None else best.point
                )
        if not (best.is_proved or OuterApproximation(loop, self._improve).search()):
            return Status.unbounded
        return Status.infeasible if best.point is None else Status.optimal

    def _dive(self, rounder: Rounder) -> None:
        loop, (z, duals, work), tuning = self._loop, self._root, self._tuning
        program, subproblems = loop.problem.program, Subproblems(loop)
        is_cheap = not work and loop.workspace.work < tuning.min_narrowed_cost
        dive, rounded = Dive(loop, rounder, None if is_cheap else subproblems), z
        with suppress(Undecided):
            if not np.isnan(program.start[program.integer]).any():
                dive.fix(np.where(np.isnan(program.start), z, program.start))
            if tuning.dives:
                rounded = dive.run(z, (program.lower, program.upper))
        self._early_work += subproblems.work
        if duals is not None:
            self._improver = Improver(loop, rounder, subproblems, duals, rounded)

    def _improve(self, solver_work: float = 0.0) -> None:
        if self._improver is not None:
            share = self._tuning.improver_share
            allowance = share * (self._work + solver_work)
            self._improver.run(
                allowance + bool(share) * SHARE_OF_VAIN_WORK * self._vain_work
            )

    @property
    def _work(self) -> float:
        return self._early_work + self._loop.workspace.work

    def _branch(self, rounder: Rounder) -> None:
        """Until the gap closes, or stalls beyond what the solver's search would cost."""
        loop, best, tuning = self._loop, self._best, self._tuning
        cost = min(loop.cost_with_broad_bands, MAX_BROAD_BAND_COST)
        solves = tuning.tree_budget_in_solves * max(1.0, cost / LIGHT_BAND_COST)
        tree, spent = Tree(loop, rounder), 0.0
        self._improve()
        while not best.is_proved:
            work = max(tuning.min_tree_slice, spent / 3)
            gap, before = best.objective - best.bound, self._work
            if tree.search(work):
                return
            spent += work
            left, used = best.objective - best.bound, self._work - before
            if gap < np.inf and self._work >= MIN_WORK_TO_DESPAIR:
                is_in_vain = left * used > HOPELESS * self._work * (gap - left)
                self._vain_work += used * is_in_vain
            self._improve()
            if spent > solves * cost and not left < MAX_GAP_LEFT * gap:
                return
