"""The order of an integer search: points first, then our tree, then the solver."""

from contextlib import suppress

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.cuts.integer_loop import IntegerLoop
from pyomo_cvarcut._engine.master.backend import MasterSolution
from pyomo_cvarcut._engine.monitor import Monitor
from pyomo_cvarcut._engine.search.integers.dive import Dive
from pyomo_cvarcut._engine.search.integers.neighbourhoods import Neighbourhoods
from pyomo_cvarcut._engine.search.integers.outer import OuterApproximation
from pyomo_cvarcut._engine.search.integers.rounding import Rounder
from pyomo_cvarcut._engine.search.integers.steps import UnitSteps
from pyomo_cvarcut._engine.search.integers.tree import NoBranch, Tree
from pyomo_cvarcut._engine.status import Clock, Status, Undecided

#: Costs are those of ``cost_model``. The solver gets broad bands that cost up to this.
DEAREST_BANDS = 3.0
#: Our own search may take this many solves of those, however little it gains.
PATIENCE = 10
#: Beyond this cost, the solver needs ever more solves, since its cuts grow dense.
LIGHT_BANDS = 0.04
#: The cost of its first turns. Later ones grow with the total.
FIRST_TURN = 0.02
#: Beyond that, it goes on while a turn leaves no more than this share of the gap.
GAP_LEFT = 0.75
#: The least share of a turn that neighbourhoods get once they stop yielding.
LEAST_SHARE = 0.25
#: Unit steps end after so many without gain. They may cost this multiple of the
#: patience, up to so much.
IDLE_STEPS = 150
STEP_SHARE = 2.5
MOST_STEP_WORK = 1.0


def solve_integers(
    loop: IntegerLoop, root: MasterSolution, monitor: Monitor, needs_proof: bool
) -> Status:
    """Continue from the loop's optimal relaxation. The optimum is its incumbent."""
    best, z, costs = loop.incumbent, loop.point(root), loop.reduced_costs(root)
    prices = loop.prices(root)
    loop.keep_binding_cuts()
    if (start := loop.problem.program.known_start) is not None:
        best.offer(start)
    if not best.is_proved and loop.has_cheap_rounds:
        cost = loop.cost_with_broad_bands
        with suppress(NoBranch):
            patience = _patience(min(cost, DEAREST_BANDS))
            steps = UnitSteps(loop.problem, prices, best, loop.working_memory / 4)
            _search_ourselves(loop, z, costs, patience, steps, monitor.clock)
        if best.point is not None and not needs_proof:
            return Status.optimal
        if not best.is_proved and cost <= DEAREST_BANDS:
            loop.add_broad_bands(z if best.point is None else best.point)
    if not (best.is_proved or OuterApproximation(loop, monitor).search()):
        return Status.unbounded
    return Status.infeasible if best.point is None else Status.optimal


def _patience(cost: float) -> float:
    return PATIENCE * cost * max(1.0, cost / LIGHT_BANDS)


def _search_ourselves(
    loop: IntegerLoop,
    z: Vector,
    costs: Vector,
    patience: float,
    steps: UnitSteps,
    clock: Clock,
) -> None:
    """The tree and the neighbourhoods take turns, until the gap closes or stalls."""
    best, program = loop.incumbent, loop.problem.program
    bounds, rounder = (program.lower, program.upper), Rounder(loop.problem)
    dive = Dive(loop, rounder, "dive", may_narrow=True)
    with suppress(Undecided):
        if not np.isnan(program.start[program.integer]).any():
            dive.relax(*loop.fixing(program.start))
        dive.run(z, *bounds)

    def take_steps(most_idle: int, work: float) -> None:
        before = best.objective
        if steps.can_move:
            steps.search(
                z if best.point is None else best.point, most_idle, work, clock
            )
        if best.point is not None and best.objective < before:
            with suppress(Undecided):
                loop.relax(*loop.fixing(best.point), "improve")

    if best.point is None:
        take_steps(0, MOST_STEP_WORK)
    step_work = min(MOST_STEP_WORK, STEP_SHARE * patience)
    nearby = Neighbourhoods(loop, rounder, z, costs)
    tree = Tree(loop, rounder, bounds, best.bound, "branch", best.raise_bound)
    spent, credit, share = 0.0, 0.0, 1.0
    while not best.is_proved:
        turn, objective, bound = max(FIRST_TURN, spent / 3), best.objective, best.bound
        if tree.search(work=turn):
            return
        is_closing = best.objective - best.bound < GAP_LEFT * (best.objective - bound)
        spent += turn
        if is_closing:
            continue
        if step_work:
            take_steps(min(IDLE_STEPS, 2 * program.width), step_work)
            step_work = 0.0
        if spent > patience:
            return
        credit, spent = credit + share * turn, spent + share * turn
        with suppress(Undecided, NoBranch):
            credit -= nearby.search(credit)
        share = 1.0 if best.objective < objective else max(LEAST_SHARE, share / 2)
