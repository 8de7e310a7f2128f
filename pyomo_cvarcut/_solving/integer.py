"""Integer variables: outer approximation around the cut loop.

Integer solves are dear and linear ones cheap. So the cuts come from linear programs:
first the relaxation, then each integer assignment that turns up, with the rest of the
variables optimised. The cuts that bind there rule out a second visit.
"""

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._solving.loop import Loop
from pyomo_cvarcut._solving.master.backend import Solution
from pyomo_cvarcut._solving.status import Status, Stop

#: How many of the other points that an integer solve met are explored too.
OTHER_POINTS = 4
ROUNDING = 1e-9


def solve_integers(loop: Loop) -> Status:
    """Continue from the loop's optimal relaxation. The optimum is its incumbent."""
    master, incumbent = loop.master, loop.incumbent
    explored: set[bytes] = set()
    while not _is_closed(loop, loop.bound):
        _keep_binding_cuts(loop)
        loop.box.replace_bounds(master.program.lower, master.program.upper)
        master.set_integer(True)
        if incumbent.point is not None and master.width == master.program.width:
            master.backend.suggest(incumbent.point)
        solution = loop.solve_master()
        if solution.status is not Status.optimal:
            return _conclude(loop, solution)
        checks = loop.check(solution, "integer")
        is_boxed = loop.box.matters(loop.point(solution))
        holds = all(check.holds for check in checks)
        if not holds:
            loop.tighten(solution, checks)
        master.set_integer(False)
        for values in [loop.point(solution), *solution.others[:OTHER_POINTS]]:
            _explore(loop, values[: master.program.width], explored)
        # The solver's own gap holds for any feasible point as good as its answer.
        if not is_boxed and _is_closed(loop, solution.objective, gap=False):
            break
    return Status.optimal


def _is_closed(loop: Loop, bound: float, gap: bool = True) -> bool:
    objective = loop.incumbent.objective
    allowed = max(
        ROUNDING * abs(bound), gap and loop.master.backend.allowed_gap(objective)
    )
    return bool(np.isfinite(objective) and objective - bound <= allowed)


def _explore(loop: Loop, z: Vector, explored: set[bytes]) -> None:
    """Optimise the continuous variables with the integers fixed as in z."""
    program, whole = loop.problem.program, np.round(z) + 0.0
    if (key := whole[program.integer].tobytes()) in explored:
        return
    explored.add(key)
    _keep_binding_cuts(loop)
    loop.box.replace_bounds(
        np.where(program.integer, whole, program.lower),
        np.where(program.integer, whole, program.upper),
    )
    loop.run("fixed")


def _keep_binding_cuts(loop: Loop) -> None:
    """Keep for good the cuts that decided the last solve, and drop the others."""
    for held in loop.master.cuts:
        held.pinned |= not held.idle
    loop.master.drop([held for held in loop.master.cuts if not held.pinned])


def _conclude(loop: Loop, solution: Solution) -> Status:
    """After an integer solve that found no optimum."""
    if solution.status is Status.infeasible:
        return Status.infeasible if loop.incumbent.point is None else Status.optimal
    assert solution.status is not None
    if solution.status is Status.unbounded:
        return solution.status
    if solution.values is not None:
        loop.check(solution, "integer")
    raise Stop(solution.status, solution.message)
