"""What narrower bounds imply for a program: columns that are settled, and idle rows.

A switch that is off pins its position, and that in turn the position's absolute value.
"""

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from pyomo_cvarcut._arrays import Indices, Mask, Vector, row_of_each_entry
from pyomo_cvarcut._problem.feasibility import rounded
from pyomo_cvarcut._problem.implied_bounds import row_ranges
from pyomo_cvarcut._problem.problem import Problem, Program

#: A scaled range this short is a point, and one that is reversed by this much is empty.
POINT, EMPTY = 1e-11, 1e-7
MAX_PASSES = 6

#: The lower and the upper ones, of all columns.
Bounds: TypeAlias = tuple[Vector, Vector]


def narrowed(problem: Problem, lower: Vector, upper: Vector) -> Program | None:
    """With the same optimum as within these bounds. None if they leave no point.

    Rows that the new bounds make redundant keep their places, but lose their sides.
    """
    if (program := propagated(problem.program, lower, upper)) is None:
        return None
    upper = np.where(_rests_at_lower(problem, program), program.lower, program.upper)
    return replace(program, upper=upper)


def propagated(program: Program, lower: Vector, upper: Vector) -> Program | None:
    """With the bounds that the rows imply. None if these leave no point."""
    program = replace(program, lower=lower, upper=upper)
    for _ in range(MAX_PASSES):
        was_fixed = program.lower == program.upper
        if (following := _passed_on(program)) is None:
            return None
        program = following
        if np.array_equal(was_fixed, program.lower == program.upper):
            break
    return program


def _passed_on(program: Program) -> Program | None:
    """Rows with one open column become bounds. Those without room fix their columns."""
    rows, lower, upper = program.linear_rows, program.lower, program.upper
    matrix, owners = rows.matrix, row_of_each_entry(rows.matrix)
    least, most = row_ranges(matrix, lower, upper)
    above, below = rows.upper - least, most - rows.lower
    if (np.minimum(above, below) < -EMPTY).any():
        return None
    is_fixed, new_lower, new_upper = lower == upper, lower.copy(), upper.copy()
    columns, ends = rows.ends_of_last_columns(lower, is_fixed)
    np.maximum.at(new_lower, columns, ends.min(axis=0))
    np.minimum.at(new_upper, columns, ends.max(axis=0))
    pushes = matrix.data * (1.0 * (below <= POINT) - (above <= POINT))[owners]
    risen, fallen = matrix.indices[pushes > 0], matrix.indices[pushes < 0]
    new_lower[risen], new_upper[fallen] = upper[risen], lower[fallen]
    new_lower = np.where(program.integer, np.ceil(new_lower - EMPTY), new_lower)
    new_upper = np.where(program.integer, np.floor(new_upper + EMPTY), new_upper)
    if (new_lower > new_upper + EMPTY).any():
        return None
    is_point = new_upper - new_lower <= POINT
    new_lower[is_point] = new_upper[is_point] = np.minimum(new_lower, upper)[is_point]
    is_open = ~is_fixed[matrix.indices] & (matrix.data != 0)
    is_idle = np.bincount(owners[is_open], minlength=len(least)) <= 1
    is_idle |= (rows.lower <= least) & (most <= rows.upper)
    program = program.without_rows(is_idle & ~program.is_row_curved)
    return replace(program, lower=new_lower, upper=new_upper)


def _rests_at_lower(problem: Problem, program: Program) -> Mask:
    """The columns that nothing would gain from raising, such as an absolute value."""
    is_open = program.lower < program.upper
    rests = is_open & np.isfinite(program.lower)
    for limit in problem.limits:
        rests[limit.columns] = False
        rests &= limit.room.coefficients <= 0
    if program.hessian is not None:
        rests[program.hessian.indices] = False
    if (terms := program.terms) is not None:
        # The slope of a convex term in one column is least at that column's lower end.
        inputs = abs(terms.arguments) + abs(terms.divisors)
        is_shared = (inputs.sign() @ is_open > 1) | terms.is_barrier
        rests[inputs[is_shared].indices] = False
        ends = np.where(np.isfinite(program.lower), program.lower, 0.0)
        program = program.linearised(terms.ratios(ends))
    matrix, owners = program.matrix, row_of_each_entry(program.matrix)
    sides = np.where(
        matrix.data > 0, program.row_lower[owners], program.row_upper[owners]
    )
    rests[matrix.indices[np.isfinite(sides) & (matrix.data != 0)]] = False
    return rests & (program.cost >= 0)


def fixing(program: Program, z: Vector, kept: Indices | Mask | None = None) -> Bounds:
    """Bounds that fix the integers as z has them, but for those ``kept`` open."""
    is_fixed = program.integer.copy()
    if kept is not None:
        is_fixed[kept] = False
    integral = np.clip(rounded(program, z), program.lower, program.upper)
    lower, upper = np.where(is_fixed, integral, [program.lower, program.upper])
    return lower, upper


def relaxed_within(problem: Problem, bounds: Bounds) -> Problem:
    """A continuous problem, in which the rows that these leave idle have no sides."""
    program, (lower, upper) = problem.program, bounds
    program = propagated(program, lower, upper) or replace(
        program, lower=lower, upper=upper
    )
    return Problem(program, problem.limits).with_integers_relaxed()
