"""The order of an integer search: a first point, then our tree, then the solver."""

from contextlib import suppress

import numpy as np

from pyomo_cvarcut._algorithms.integers.dive import Dive
from pyomo_cvarcut._algorithms.integers.loop import IntegerLoop
from pyomo_cvarcut._algorithms.integers.outer import OuterApproximation
from pyomo_cvarcut._algorithms.integers.repair import repair
from pyomo_cvarcut._algorithms.integers.rounding import Rounder
from pyomo_cvarcut._algorithms.integers.tree import NoBranch, Tree
from pyomo_cvarcut._algorithms.monitor import Monitor
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.status import Clock, Status, Undecided

#: The solver's search gets no broad bands if a solve with them costs more than this.
MAX_BROAD_BAND_COST = 7.0
#: Beyond this cost of such a solve, our tree's budget grows in proportion, since the
#: solver's own cuts then grow dense.
LIGHT_BAND_COST = 0.08
#: The tree outlasts its budget while each slice leaves at most this share of the gap.
MAX_GAP_LEFT = 0.75


def solve_integers(
    loop: IntegerLoop, z: Vector, duals: Duals | None, monitor: Monitor
) -> Status:
    """Continue from z, the relaxation's optimum. The answer is the loop's incumbent."""
    best, settings, tuning = loop.incumbent, loop.settings, loop.settings.tuning
    loop.master.keep_binding_cuts()
    loop.master.backend.start_branching()
    if (start := loop.problem.program.known_start) is not None:
        best.offer(start)
    if not best.is_proved and loop.has_cheap_rounds:
        rounder = Rounder(loop.problem)
        with suppress(Undecided):
            _dive(loop, rounder, z)
        if best.point is None and tuning.max_repair_cost:
            with suppress(Undecided):
                _repair(loop, z, duals, monitor.clock)
        if tuning.branches:
            with suppress(NoBranch):
                _branch(loop, rounder)
        if best.point is not None and not settings.needs_proof:
            return Status.optimal
        is_affordable = loop.cost_with_broad_bands <= MAX_BROAD_BAND_COST
        if not best.is_proved and is_affordable and tuning.adds_broad_bands:
            loop.add_broad_bands(z if best.point is None else best.point)
    if not (best.is_proved or OuterApproximation(loop, monitor).search()):
        return Status.unbounded
    return Status.infeasible if best.point is None else Status.optimal


def _dive(loop: IntegerLoop, rounder: Rounder, z: Vector) -> None:
    program, dive = loop.problem.program, Dive(loop, rounder)
    if not np.isnan(program.start[program.integer]).any():
        dive.relax(*loop.fixing(program.start))
    if loop.settings.tuning.dives:
        dive.run(z, program.lower, program.upper)


def _repair(loop: IntegerLoop, z: Vector, duals: Duals | None, clock: Clock) -> None:
    problem, best = loop.problem, loop.incumbent
    prices = duals.limit_prices() if duals else np.zeros(len(problem.limits))
    repair(problem, z, prices, best, loop.settings, clock)
    if best.point is not None:
        loop.relax(*loop.fixing(best.point), "improve")


def _branch(loop: IntegerLoop, rounder: Rounder) -> None:
    """Until the gap closes, or stalls beyond what the solver's search would cost."""
    best, tuning = loop.incumbent, loop.settings.tuning
    cost = min(loop.cost_with_broad_bands, MAX_BROAD_BAND_COST)
    solves = tuning.tree_budget_in_solves * max(1.0, cost / LIGHT_BAND_COST)
    tree, spent = Tree(loop, rounder), 0.0
    while not best.is_proved:
        work, gap = max(tuning.min_tree_slice, spent / 3), best.objective - best.bound
        if tree.search(work):
            return
        spent += work
        is_closing = best.objective - best.bound < MAX_GAP_LEFT * gap
        if spent > solves * cost and not is_closing:
            return
