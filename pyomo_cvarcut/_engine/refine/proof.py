"""Turns iterates of the interior-point method into feasible points, bounds and answers.

Nothing here trusts the method. A point passes the gate and every limit on all scenarios,
and a bound follows from the duals by weak duality.
"""

import os
from dataclasses import replace

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine import gate
from pyomo_cvarcut._engine.interior.relaxation import Checkpoint
from pyomo_cvarcut._engine.master.backend import MasterSolution
from pyomo_cvarcut._engine.master.duals import Duals
from pyomo_cvarcut._engine.problem import Problem, position_columns
from pyomo_cvarcut._engine.refine.proximal_bundle import onto_bounds
from pyomo_cvarcut._engine.refine.workspace import Workspace
from pyomo_cvarcut._engine.status import Status

#: An answer lies within this share of the objective's terms of its bound.
GAP = 1e-7


class OutOfReach(Exception):
    """The duals of this iterate show that no point keeps the limits."""

    def __init__(self, found: Checkpoint) -> None:
        self.found = found


def offer(workspace: Workspace, found: Checkpoint) -> None:
    """The iterate and its bound, for a solve that may be cut short."""
    problem, z, best = (
        found.relaxation.problem,
        found.estimate.point,
        workspace.incumbent,
    )
    # The method had a trust region, and the others' cuts as further rows.
    program = replace(
        problem.program,
        lower=workspace.master.program.lower,
        upper=workspace.master.program.upper,
    )
    if all(check.holds for check in found.checks):
        if not program.integer.any():
            if not gate.breaches(program, z).are_tolerable:
                z = gate.mended(program, z)
            best.offer(
                z, found.checks if problem.limits == workspace.problem.limits else None
            )
    elif found.duals.are_complete:
        constraints = Problem(program, problem.limits).feasibility()
        if found.duals.bound(constraints) > _allowed_excess(found):
            raise OutOfReach(found)
    if workspace.is_bound_global and found.duals.are_complete:
        best.raise_bound(found.duals.bound(Problem(program, problem.limits)))


def _allowed_excess(found: Checkpoint) -> float:
    """What the limits' tolerances are worth at their prices, with room to spare."""
    scales = [max(check.scale, abs(check.risk)) for check in found.checks]
    return 1e-4 * float(found.duals.limit_prices() @ scales)


def proved_optimum(workspace: Workspace, found: Checkpoint) -> MasterSolution | None:
    """In the form of the master's solution. None unless the duals prove it."""
    problem = replace(workspace.problem, program=workspace.master.program)
    program, duals = problem.program, _duals_of(problem, found)
    z = onto_bounds(program, found.estimate.point)
    if program.is_linear:
        z = _at_vertex(workspace, problem, z)
    objective, bound = program.objective(z), duals.bound(problem)
    is_close = objective - bound <= GAP * program.objective_size(z)
    if os.environ.get("DEBUG"):
        print(
            "   proof",
            (objective - bound) / program.objective_size(z),
            duals.are_complete,
            gate.breaches(program, z).worst,
            [c.violation for c in workspace.check(z, complete=True).values()][:5],
        )
    if not (
        is_close and duals.are_complete and gate.breaches(program, z).are_tolerable
    ):
        return None
    if not all(check.holds for check in workspace.check(z, complete=True).values()):
        return None
    duals, bound = replace(duals, point=z), min(bound, objective)
    return MasterSolution(Status.optimal, "", z, objective, bound, proof=duals)


def _duals_of(problem: Problem, found: Checkpoint) -> Duals:
    """The method had only some of the limits and columns, and the others' cuts as rows."""
    relaxation, duals = found.relaxation, found.duals
    rows = relaxation.columns.completed(duals.prices(relaxation.problem))
    cuts = dict(zip(relaxation.problem.limits, duals.cuts, strict=True))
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
    solution = backend.solve(workspace.clock.remaining())
    return (
        z
        if solution.status is not Status.optimal or solution.values is None
        else solution.values[: program.width]
    )
