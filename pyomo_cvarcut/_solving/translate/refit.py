"""Checks the units against the point that a solve reached.

Units are inferred from bounds and sides, which may be far from binding. If one unit of
a variable dwarfs every row that it is in, the solver's tolerances hide that variable.
If it is nothing beside any of them, they hide its cost. The model is then solved again.
"""

from statistics import median_low
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import (
    Mask,
    SparseRows,
    Vector,
    row_of_each_entry,
    sum_by,
    uneven_shares,
)
from pyomo_cvarcut._engine.gate import FEASIBILITY
from pyomo_cvarcut._engine.problem import Problem, Program
from pyomo_cvarcut._engine.result import ScaledResult
from pyomo_cvarcut._engine.status import SOLVED, Status
from pyomo_cvarcut._solving.translate.nonlinear import Nonlinear
from pyomo_cvarcut._solving.translate.scaling import HARMLESS, nearest_one, split_sides

#: An answer stands while each column's size is within this range of its unit.
FITTING = (1e-4, 1e6)
#: The same with convex terms, where a power magnifies the error in a size.
FITTING_WITH_TERMS = (1e-4, 1e3)
#: A smaller value may be a solver's noise around 0.
NOISE = 1e-7
#: A solver may overlook a smaller cost.
HIDDEN = 1e-6
#: A ceiling this many times above the terms of its row says nothing of their size.
IDLE = 1e3
#: How often one model is solved again.
MOST_REFITS = 4


class Refit(NamedTuple):
    """What a solve has shown of a model's sizes, all in the user's units."""

    point: Vector
    #: 0 for a variable of which it has shown nothing.
    units: Vector
    #: Infinite unless the objective needs a smaller unit than its coefficients suggest.
    objective_size: float


def typical_point(
    lower: Vector, upper: Vector, units: Vector, refit: Refit | None
) -> Vector:
    """In these units. It is uneven and off the bounds, where slopes are 0 or none."""
    lower, upper = lower / units, upper / units
    shares = len(units) * uneven_shares(len(units)) / 2
    wanted, margin = shares, shares / 2
    if refit is not None:
        wanted, margin = refit.point / units * (1 - shares / 3), shares / 1000
    margin = margin * np.minimum(upper - lower, 1.0)
    return np.clip(wanted, lower + margin, upper - margin)


def refit_after(
    problem: Problem, result: ScaledResult, last: Vector | None, units: Vector
) -> Refit | None:
    """None if the ``units`` fit. ``last`` is the point of the last round, if any."""
    has_failed = result.status is Status.error
    z = last if result.point is None else result.point
    if z is None or not (has_failed or result.status in SOLVED):
        return None
    program = problem.program
    of_limits = [e.column_sizes_from(e.survey.floored_sizes) for e in problem.limits]
    goals = np.array([*of_limits, program.slope_sizes(z)])
    sizes = np.maximum(
        _column_sizes(problem, z, goals), _sizes_that_show_costs(program, z, goals)
    )
    own = slice(len(units))  # An auxiliary problem has more, such as a limit's rise.
    sizes, point = sizes[own], z[own] * units
    matters = (goals.any(axis=0) & ~program.integer)[own]
    if matters.any() and not sizes[matters].any():
        # In huge units, a solver cannot tell the optimum from 0. One factor for all
        # of them keeps their terms in balance.
        sizes[matters] = min(1.0, 1 / median_low(units[matters]))
    if program.nonlinear is not None and result.point is None:
        sizes = np.minimum(sizes, 1.0)  # Nothing here can prove it unbounded.
    fitting = FITTING if program.terms is None else FITTING_WITH_TERMS
    least, most = (1 / HARMLESS, HARMLESS) if has_failed else fitting
    # A bound that holds only in too large a unit does not hold.
    outside = np.maximum(program.lower - z, z - program.upper)[own]
    is_small = sizes < np.where(outside > FEASIBILITY * sizes, 1 / HARMLESS, least)
    if (((sizes > 0) & is_small) | (sizes > most)).any():
        return Refit(point, sizes * units, np.inf)
    if has_failed and (size := program.objective_size(z)) < 0.5:
        return Refit(point, units, size * program.objective_unit)
    return None


def _sizes_that_show_costs(program: Program, z: Vector, goals: Vector) -> Vector:
    """For each column whose cost is hidden, yet adds up over the room that it has."""
    slopes = goals[-1]
    is_hidden = (slopes > 0) & (slopes < HIDDEN) & ~goals[:-1].any(axis=0)
    is_hidden &= ~program.integer
    if not is_hidden.any():
        return np.zeros(len(z))
    tight = program.within_implied_bounds()
    room = np.where(program.gradient(z) > 0, z - tight.lower, tight.upper - z)
    room = np.where(is_hidden & (room < np.inf), room, 0.0)
    return room * (slopes * room > HIDDEN * program.objective_size(z))


def _column_sizes(problem: Problem, z: Vector, goals: Vector) -> Vector:
    """The size nearest to 1 that any row suggests at z, or 0 if none suggests any.

    ``goals`` has a row of slopes for each limit, and last for the objective.
    """
    program = problem.program
    matrix, floors, ceilings = _rows_at(problem, z, goals)
    rows, columns, slopes = row_of_each_entry(matrix), matrix.indices, abs(matrix.data)
    values = abs(z) * ~_is_noise(program, z)
    terms, possible = (
        sum_by(rows, slopes * each[columns], len(floors))
        for each in (values, np.maximum(values, NOISE))
    )
    of_rows = np.max([terms, floors, ceilings * (ceilings <= IDLE * possible)], axis=0)
    suggested = of_rows[rows] / np.where(slopes > 0, slopes, np.inf)
    sizes = np.maximum(nearest_one(columns, suggested, program.width), values)
    reach = np.maximum(abs(program.lower), abs(program.upper))
    sizes = np.minimum(sizes, np.maximum(reach, 1.0))
    # A column that neither costs nor risks anything may drift far, to no purpose.
    sizes[(sizes > 1) & ~goals.any(axis=0)] = 0.0
    return np.where(program.integer, 1.0, sizes)


def _is_noise(program: Program, z: Vector) -> Mask:
    """Which values say nothing of their columns' sizes."""
    # The optimum of a nonlinear function may be anywhere, with no side to show it.
    is_noise: Mask = abs(z) <= NOISE * (program.nonlinear is None)
    if (terms := program.terms) is not None:
        # In log(1e-7 + x), a tiny value is as real as the constant beside it.
        arguments = terms.arguments
        constants = abs(terms.offsets[row_of_each_entry(arguments)])
        moves = abs(arguments.data * z[arguments.indices])
        is_felt = (constants > 0) & (moves > FITTING[0] * constants)
        is_noise[arguments.indices[is_felt]] = False
    return is_noise


def _rows_at(
    problem: Problem, z: Vector, goals: Vector
) -> tuple[SparseRows, Vector, Vector]:
    """The tangents of the rows and then the ``goals``, with floors and ceilings."""
    program, limits = problem.program, problem.limits
    matrices = [program.linearised(program.ratios(z)).matrix]
    sides = [split_sides(program.row_lower, program.row_upper)]
    if isinstance(program.nonlinear, Nonlinear):
        matrices.append(program.nonlinear.slopes(z))
        sides.append((0 * program.nonlinear.side_sizes, program.nonlinear.side_sizes))
    rooms = np.array([*(limit.room.constant for limit in limits), 0.0])
    held = np.array([*(limit.survey.gross(limit.base) for limit in limits), 0.0])
    sides.append((np.maximum(held, -rooms), np.maximum(rooms, 0.0)))
    floors, ceilings = map(np.concatenate, zip(*sides, strict=True))
    return SparseRows.stack([*matrices, SparseRows.of(goals)]), floors, ceilings
