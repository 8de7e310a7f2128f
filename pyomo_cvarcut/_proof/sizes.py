"""The sizes of a problem's rows, objective and columns at a point.

Each follows from the point alone, and changes with the units as its owner does.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Indices, Sparse, Vector, row_of_each_entry, sum_by
from pyomo_cvarcut._engine.convex_terms import OBJECTIVE, ConvexTerms
from pyomo_cvarcut._engine.curves import ENTROPY, EXP, LOG, POWER, SQUARE
from pyomo_cvarcut._engine.implied_bounds import split_sides
from pyomo_cvarcut._engine.problem import Problem, Program

#: A row is dust if it is below this share of what each of its columns could add to it.
DUST = 1e-4
#: Stands for a size that has overflowed.
LARGEST = 1e290


def gross(matrix: Sparse, z: Vector) -> Vector:
    """``abs(matrix) @ abs(z)``"""
    parts = abs(matrix.data * z[matrix.indices])
    return sum_by(row_of_each_entry(matrix), parts, matrix.shape[0])


def term_sizes(terms: ConvexTerms, z: Vector) -> Vector:
    """A logarithm's value says nothing of its size, since it shifts with the unit."""
    ratios, divisors = terms.inputs(z)
    with np.errstate(all="ignore"):
        sizes = np.where(terms.has_curve(ENTROPY), ratios, terms.apply("value", ratios))
        sizes = (
            terms.weights * divisors * np.where(terms.has_curve(LOG), 1.0, abs(sizes))
        )
    return np.fmin(sizes, LARGEST)


def row_sizes(program: Program, z: Vector) -> Vector:
    """The sum of the sizes of each row's terms, and last of the objective's."""
    size = abs(program.cost) @ abs(z)
    if program.hessian is not None:
        size += abs(z @ (program.hessian @ z)) / 2
    if program.nonlinear is not None:
        size += abs(program.nonlinear.objective_slopes(z)) @ abs(z)
    sizes = np.append(gross(program.matrix, z), size)
    if (terms := program.terms) is not None:
        sizes += terms.by_owner(term_sizes(terms, z), len(program.row_upper))
    return sizes


def objective_sizes(program: Program, z: Vector) -> tuple[float, float]:
    """Of its value and of its terms. For a ratio they are the numerator's."""
    numerator = replace(program, denominator=None)
    with np.errstate(all="ignore"):
        value = np.fmin(abs(numerator.objective(z)), LARGEST)
    return float(value), float(row_sizes(numerator, z)[OBJECTIVE])


class ColumnSizes(NamedTuple):
    """How far each column has to move to matter as much as all other terms do."""

    #: In the smallest of its rows. It is 1, or less, where the point shows nothing.
    least: Vector
    #: In the objective or a limit, or else in its largest row. It may be infinite.
    most: Vector


class _Moves(NamedTuple):
    """For some entries of rows: the move of the column that equals the row's size."""

    rows: Indices
    columns: Indices
    moves: Vector

    @classmethod
    def of(cls, matrix: Sparse, sizes: Vector) -> "_Moves":
        rows = row_of_each_entry(matrix)
        is_known = (sizes[rows] > 0) & (matrix.data != 0)
        rows, columns = rows[is_known], matrix.indices[is_known]
        return cls(rows, columns, sizes[rows] / abs(matrix.data[is_known]))


@np.errstate(all="ignore")
def column_sizes(problem: Problem, z: Vector) -> ColumnSizes:
    program = problem.program
    sizes = row_sizes(program, z)
    floors, ceilings = split_sides(program.row_lower, program.row_upper)
    of_rows = np.maximum(sizes[:OBJECTIVE], floors)
    parts = [_Moves.of(program.matrix, of_rows)]
    reach, goals = _reach(program), _of_goals(problem, z, sizes)
    if (terms := program.terms) is not None:
        sizes[:OBJECTIVE] = np.maximum(of_rows, ceilings * (of_rows == 0))
        parts.append(found := _Moves.of(terms.matrix, _input_sizes(terms, z, sizes)))
        is_goal = np.tile(terms.owners == OBJECTIVE, 2)[found.rows]
        is_goal &= np.tile(terms.has_curve(SQUARE, POWER, EXP), 2)[found.rows]
        np.minimum.at(goals, found.columns[is_goal], found.moves[is_goal])
    if (nonlinear := program.nonlinear) is not None:
        slopes = nonlinear.slopes(z)
        parts.append(_Moves.of(slopes, gross(slopes, z)))
    largest = np.zeros(program.width)
    for part in parts:
        np.maximum.at(largest, part.columns, part.moves)
    most = np.where((goals == np.inf) & (largest > 0), largest, goals)
    is_known = most < np.inf
    least = (most := np.minimum(most, reach)).copy()
    for rows, columns, moves in parts:
        is_real = (sum_by(rows, 1.0 * (moves >= DUST * most[columns])) > 0)[rows]
        np.minimum.at(least, columns[is_real], moves[is_real])
    least = np.where(is_known, least, np.minimum(1.0, reach))
    own = np.maximum(abs(z), 1 / LARGEST)
    return ColumnSizes(np.maximum(least, own), np.maximum(most, own))


def _of_goals(problem: Problem, z: Vector, sizes: Vector) -> Vector:
    """The least move by the objective and the limits. Infinite if they show none."""
    program, size = problem.program, sizes[OBJECTIVE]
    slopes = abs(program.cost)
    if program.nonlinear is not None:
        slopes = slopes + abs(program.nonlinear.objective_slopes(z))
    moves = [size / slopes]
    if program.hessian is not None:
        bends = abs(program.hessian.diagonal())
        moves.append((2 * size / bends) ** 0.5 if size else slopes / bends)
    if (divisor := program.denominator) is not None:
        slopes = abs(divisor.form.coefficients)
        moves.append((slopes @ abs(z) + abs(divisor.form.constant)) / slopes)
    for limit in problem.limits:
        slopes = limit.column_sizes_from(limit.survey.floored_sizes)
        held = max(limit.survey.gross(limit.base), -limit.room.constant)
        moves.append((slopes @ abs(z) + held) / slopes)
    found = np.array(moves)
    return np.asarray(np.where(found > 0, found, np.inf).min(axis=0))


def _reach(program: Program) -> Vector:
    """What the bounds and rows allow each column. Infinite for one that must be 0."""
    tight = program.within_implied_bounds()
    reach = np.maximum(abs(tight.lower), abs(tight.upper))
    return np.where(reach > 0, reach, np.inf)


def _input_sizes(terms: ConvexTerms, z: Vector, of_owners: Vector) -> Vector:
    """The change in each argument and divisor that its term's owner would feel."""
    arguments, divisors = np.split(gross(terms.matrix, z) + abs(terms.offsets), 2)
    shares = of_owners[terms.owners] / (terms.weights * divisors)
    of_powers = np.nan_to_num(divisors * shares ** (1 / terms.exponents), posinf=0.0)
    arguments = np.where(terms.has_curve(SQUARE, POWER), of_powers, arguments)
    return np.append(np.maximum(arguments, terms.has_curve(EXP)), divisors)
