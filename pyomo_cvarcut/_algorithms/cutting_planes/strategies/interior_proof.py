"""Turns iterates of the interior-point method into feasible points, bounds and answers.

Nothing here trusts the method. A point passes the feasibility check, and every limit on
all scenarios. A bound follows from the duals by weak duality.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from pyomo_cvarcut._algorithms.cutting_planes.workspace import Workspace
from pyomo_cvarcut._algorithms.interior.continuation import OnCheckpoint
from pyomo_cvarcut._algorithms.interior.relaxation import Checkpoint
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._backends.base import MasterSolution, SolveRequest
from pyomo_cvarcut._problem import feasibility
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.problem import Problem, position_columns
from pyomo_cvarcut._problem.status import GRACE, Status, Stop

#: An answer lies within this share of the objective's terms of its bound.
GAP = 2e-8
#: Duals that show limits to be exceeded by this share are beyond a solver's tolerance.
SURE_EXCESS = 1e-4


class OutOfReach(Exception):
    """The duals of this iterate show that no point keeps the limits."""

    def __init__(self, found: Checkpoint) -> None:
        self.found = found


@contextmanager
def watching(workspace: Workspace) -> Iterator[OnCheckpoint]:
    """Offers each iterate that it is shown. If the solve is cut short, also a bound.

    A bound reads the rows of every tail, so it is left until it is needed.
    """
    latest: Checkpoint | None = None

    def watch(found: Checkpoint) -> None:
        nonlocal latest
        latest = found
        if all(check.holds for check in found.checks):
            _offer_point(workspace, found)
        elif _is_out_of_reach(_problem_of(workspace, found), found):
            raise OutOfReach(found)

    try:
        yield watch
    except Stop:
        if latest is not None and workspace.is_bound_global:
            with workspace.clock.extended(GRACE), suppress(Stop):
                bound = latest.duals.bound(_problem_of(workspace, latest))
                workspace.incumbent.raise_bound(bound)
        raise


def _problem_of(workspace: Workspace, found: Checkpoint) -> Problem:
    """The problem that the method solves, without its trust region.

    Rough duals prove nothing on a column without bounds, but a budget may imply some.
    """
    solved, own = found.relaxation.problem, workspace.master.program
    program = replace(solved.program, lower=own.lower, upper=own.upper)
    return Problem(program.within_implied_bounds(), solved.limits)


def _offer_point(workspace: Workspace, found: Checkpoint) -> None:
    program, z = workspace.master.program, found.estimate.point
    if not program.integer.any():
        if not feasibility.breaches(program, z).are_tolerable:
            z = feasibility.projected(program, z)
        has_all = found.relaxation.problem.limits == workspace.problem.limits
        workspace.incumbent.offer(z, found.checks if has_all else None)


def _is_out_of_reach(problem: Problem, found: Checkpoint) -> bool:
    """Without an objective, any feasible point would hold the bound to 0."""
    scales = [max(check.scale, abs(check.risk)) for check in found.checks]
    linear = problem.program.linearised(found.duals.ratios)
    excess = found.duals.bound(replace(problem, program=linear).feasibility())
    return bool(excess > SURE_EXCESS * found.duals.limit_prices() @ scales)


def proved_optimum(workspace: Workspace, found: Checkpoint) -> MasterSolution | None:
    """In the form of the master's solution. None unless the duals prove it."""
    problem = replace(workspace.problem, program=workspace.master.program)
    program, duals = problem.program, _duals_of(problem, found)
    z = feasibility.onto_bounds(program, found.estimate.point)
    z = feasibility.projected(program, z, leaves_bounds=False)
    z = _at_vertex(workspace, problem, z) if program.is_linear else z
    objective, bound = program.objective(z), duals.bound(problem)
    if objective - bound > GAP * program.objective_size(z):
        return None
    checks = workspace.check(z, complete=True).values()
    if not (
        feasibility.breaches(program, z).are_tolerable and all(c.holds for c in checks)
    ):
        return None
    duals, bound = replace(duals, point=z), min(bound, objective)
    return MasterSolution(Status.optimal, "", z, objective, bound, proof=duals)


def _duals_of(problem: Problem, found: Checkpoint) -> Duals:
    """The method had some of the columns and limits, and the others' cuts as rows."""
    solved, duals = found.relaxation.problem, found.duals
    rows = found.layout.columns.completed(duals.prices(solved))
    cuts = dict(zip(solved.limits, duals.cuts, strict=True))
    return replace(
        duals,
        rows=rows[: len(problem.program.row_upper)],
        cuts=[cuts.get(limit, []) for limit in problem.limits],
    )


def _at_vertex(workspace: Workspace, problem: Problem, z: Vector) -> Vector:
    """With the columns that no limit depends on as the simplex method would leave them.

    Where it makes no difference, an interior point both buys and sells.
    """
    program, is_fixed = problem.program, position_columns(problem.limits)
    for limit in problem.limits:
        is_fixed |= limit.room.coefficients != 0
    if is_fixed.all():
        return z
    lower, upper = np.where(is_fixed, z, [program.lower, program.upper])
    rest = replace(program, lower=lower, upper=upper)
    backend = workspace.settings.make_backend(rest)
    backend.load(rest)
    solution = backend.solve(SolveRequest(workspace.clock.remaining()))
    if solution.status is not Status.optimal or solution.values is None:
        return z
    return np.where(is_fixed, z, solution.values[: program.width])
