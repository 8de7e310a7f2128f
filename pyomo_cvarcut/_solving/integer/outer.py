"""Outer approximation: integer solves by the solver, with cuts gathered in between.

Integer solves are dear and linear ones cheap. So the cuts come from linear programs:
first the relaxation, then each integer assignment that turns up, with the rest of the
variables optimised. The cuts that bind there rule out a second visit.
"""

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._solving.incumbent import ROUNDING
from pyomo_cvarcut._solving.integer.tree import Tree
from pyomo_cvarcut._solving.loop import Loop
from pyomo_cvarcut._solving.master.backend import Solution
from pyomo_cvarcut._solving.status import Status, Stop

#: How many of the other points that an integer solve met are explored too.
OTHER_POINTS = 4
#: Nodes for our own tree: few where the solver's are quick, many where they are slow.
NODES_ON_CUTS = 300
NODES_ON_BANDS = 20_000


def solve_integers(loop: Loop) -> Status:
    """Continue from the loop's optimal relaxation. The optimum is its incumbent."""
    incumbent, backend = loop.incumbent, loop.master.backend
    _keep_binding_cuts(loop)
    if loop.bound >= incumbent.cutoff(backend) or _search_tree(loop):
        return Status.infeasible if incumbent.point is None else Status.optimal
    explored: set[bytes] = set()
    while loop.bound < incumbent.cutoff(backend):
        solution = _solve_with_integers(loop)
        if solution.status is not Status.optimal:
            return _conclude(loop, solution)
        z, checks = loop.point(solution), loop.check(solution, "integer")
        is_boxed, holds = loop.box.matters(z), all(check.holds for check in checks)
        if not holds:
            loop.tighten(solution, checks)
        loop.master.set_integer(False)
        for values in [z, *solution.others[:OTHER_POINTS]]:
            _explore(loop, values[: len(z)], explored)
        # The solver's own gap holds for any feasible point as good as its answer.
        shortfall = incumbent.objective - solution.objective
        if not is_boxed and shortfall <= ROUNDING * abs(solution.objective):
            break
        if not is_boxed and holds:
            incumbent.settle_for(z, solution.objective)
            break
    return Status.optimal


def _search_tree(loop: Loop) -> bool:
    """Try our own tree where nodes are cheap and rows are still to be found."""
    lazy = [separator for separator in loop.separators if not separator.limit.explicit]
    if not (lazy and loop.method.accelerate and loop.master.backend.is_warm):
        return False
    has_bands = any(separator.finish for separator in lazy)
    return Tree(loop).search(NODES_ON_BANDS if has_bands else NODES_ON_CUTS)


def _solve_with_integers(loop: Loop) -> Solution:
    master, best = loop.master, loop.incumbent.point
    _keep_binding_cuts(loop)
    loop.box.replace_bounds(master.program.lower, master.program.upper)
    master.set_integer(True)
    if best is not None:
        master.backend.suggest(best)
    return loop.solve_master()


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
