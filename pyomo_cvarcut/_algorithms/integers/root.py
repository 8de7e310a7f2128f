"""The continuous relaxation, from which an integer search starts."""

from typing import NamedTuple

from pyomo_cvarcut._algorithms.cutting_planes.loop import Loop
from pyomo_cvarcut._algorithms.integers.loop import IntegerLoop
from pyomo_cvarcut._algorithms.monitor import WithoutPoints
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.status import Status, attempting


class Root(NamedTuple):
    """The relaxation's optimum."""

    point: Vector
    duals: Duals | None


def solve_root(loop: IntegerLoop) -> tuple[Status, Root | None]:
    """Among many convex terms, a conic solver is far quicker than the loop's tangents.

    Where that finds no optimum, the loop has the last word.
    """
    terms, tuning = loop.problem.program.terms, loop.settings.tuning
    is_conic = terms is not None and len(terms) >= tuning.min_conic_terms
    if is_conic and loop.can_search_for_points and (root := _by_cones(loop)):
        return Status.optimal, root
    status, optimum = loop.run("relaxation")
    return status, optimum and Root(optimum.point, loop.master.duals(optimum.solution))


def _by_cones(loop: IntegerLoop) -> Root | None:
    relaxed, workspace = loop.problem.with_integers_relaxed(), loop.workspace
    start = WarmStart(list(workspace.known.values()), workspace.earlier)
    settings, shown = loop.settings.on_default_solver(), WithoutPoints(loop.monitor)
    with attempting():
        conic = Loop(relaxed, settings, shown, start)
        optimum = conic.run()[1]
        loop.work_aside += conic.workspace.work
        if optimum and (duals := conic.master.duals(optimum.solution)):
            # That bound holds however inexact the solver is, as it may be on a big M.
            loop.incumbent.raise_bound(duals.bound(relaxed))
            starts = conic.workspace.starts(duals.cuts)
            workspace.start_from(WarmStart(starts, optimum.point))
            return Root(optimum.point, duals)
    return None
