"""The sizes of a problem's rows, objective and columns at a point.

Each follows from the point alone, and changes with the units as its owner does.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import (
    Indices,
    Mask,
    Sparse,
    Vector,
    row_of_each_entry,
    sum_by,
)
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE, ConvexTerms
from pyomo_cvarcut._problem.curves import ENTROPY, EXP, LOG, POWER, SQUARE
from pyomo_cvarcut._problem.implied_bounds import split_sides
from pyomo_cvarcut._problem.problem import Problem, Program

#: A row is dust if it is below this share of what each of its columns could add to it.
DUST = 1e-4
#: A cost that is a smaller share of the objective over a column's size may be lost.
FAINTEST_COST = 1e-6
#: Stands for a size that has overflowed.
LARGEST = 1e290


def gross(matrix: Sparse, z: Vector) -> Vector:
    """``abs(matrix) @ abs(z)``"""
    parts = abs(matrix.data * z[matrix.indices])
    return sum_by(row_of_each_entry(matrix), parts, matrix.shape[0])


@np.errstate(all="ignore")
def term_sizes(terms: ConvexTerms, z: Vector) -> Vector:
    """A logarithm's value says nothing of its size, since it shifts with the unit."""
    ratios, divisors = terms.inputs(z)
    sizes = np.where(terms.has_curve(ENTROPY), ratios, terms.apply("value", ratios))
    sizes = np.where(terms.is_at_zero(ratios), 0.0, abs(sizes))
    sizes = terms.weights * divisors * np.where(terms.has_curve(LOG), 1.0, sizes)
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


@np.errstate(all="ignore")
def objective_sizes(program: Program, z: Vector) -> tuple[float, float]:
    """Of its value and of its terms. For a ratio they are the numerator's."""
    numerator = replace(program, denominator=None)
    value = np.fmin(abs(numerator.objective(z)), LARGEST)
    return float(value), float(row_sizes(numerator, z)[OBJECTIVE])


class ColumnSizes(NamedTuple):
    """How far each column has to move to matter as much as all other terms do."""

    #: In the smallest of its rows. It is 1, or less, where the point shows nothing.
    least: Vector
    #: In the objective or a limit, or else in its largest row. It may be infinite.
    most: Vector
    #: The least, or 0 where the point shows nothing.
    shown: Vector


class Moves(NamedTuple):
    """For some entries of rows: the move of the column that equals the row's size."""

    rows: Indices
    columns: Indices
    moves: Vector

    @classmethod
    def of(cls, matrix: Sparse, sizes: Vector) -> "Moves":
        rows = row_of_each_entry(matrix)
        is_known = (sizes[rows] > 0) & (matrix.data != 0)
        rows, columns = rows[is_known], matrix.indices[is_known]
        return cls(rows, columns, sizes[rows] / abs(matrix.data[is_known]))

    def less(self, values: Vector) -> "Moves":
        """By the rows' other terms, if the columns have these values."""
        moves = self.moves - abs(values[self.columns])
        return self._replace(moves=moves).only(moves > 1e-12 * self.moves)

    def only(self, is_kept: Mask) -> "Moves":
        return Moves(self.rows[is_kept], self.columns[is_kept], self.moves[is_kept])


@np.errstate(all="ignore")
def column_sizes(problem: Problem, z: Vector) -> ColumnSizes:
    program, tight = problem.program, problem.program.within_implied_bounds()
    if (tight.lower > tight.upper).any():  # A contradiction implies anything.
        tight = program
    parts, continuous = [], program
    if program.integer.any():  # A big M says nothing of the column that it switches.
        continuous = program.with_terms_in_sides(z, program.integer)
        found = Moves.of(program.matrix, gross(program.matrix, z))
        parts.append(found.only(program.integer[found.columns]))
    sizes = row_sizes(continuous, z)
    floors, ceilings = split_sides(continuous.row_lower, continuous.row_upper)
    of_rows, goals = np.maximum(sizes[:OBJECTIVE], floors), _of_goals(problem, z, sizes)
    # A column that neither costs nor risks anything may drift far, to no purpose.
    may_drift = (goals == np.inf) & ~program.integer
    if (terms := program.terms) is not None:
        sizes[:OBJECTIVE] = np.where(of_rows > 0, of_rows, ceilings)
        parts.append(found := Moves.of(terms.matrix, _input_sizes(terms, z, sizes)))
        is_goal = (terms.owners == OBJECTIVE) & terms.has_curve(SQUARE, POWER, EXP)
        is_goal = np.tile(is_goal, 2)[found.rows]
        np.minimum.at(goals, found.columns[is_goal], found.moves[is_goal])
        may_drift[found.columns] = False
    if (nonlinear := program.nonlinear) is not None:
        slopes = nonlinear.slopes(z)
        parts.append(Moves.of(slopes, gross(slopes, z)))
        may_drift[slopes.indices] = False
    parts.append(Moves.of(continuous.matrix, of_rows).less(z * may_drift))

    largest = np.zeros(program.width)
    for part in parts:
        np.maximum.at(largest, part.columns, part.moves)
    most = np.where((goals == np.inf) & (largest > 0), largest, goals)
    reach = np.maximum(abs(tight.lower), abs(tight.upper))
    reach[reach == 0] = np.inf
    is_known, most = most < np.inf, np.minimum(most, reach)
    least = np.where(is_known, most, np.minimum(1.0, reach))
    for rows, columns, moves in parts:
        is_real = (sum_by(rows, (moves >= DUST * most[columns]).astype(float)) > 0)[
            rows
        ]
        np.minimum.at(least, columns[is_real], moves[is_real])
    # A faint cost may yet add up over the room that its column has.
    room = np.where(program.cost > 0, z - tight.lower, tight.upper - z)
    felt = FAINTEST_COST * sizes[OBJECTIVE] / abs(program.cost)
    least = np.where((least < felt) & (felt < room), np.minimum(room, most), least)
    least = np.maximum(least, abs(z) * ~may_drift).clip(1 / LARGEST, LARGEST)
    return ColumnSizes(least, np.max([most, least, abs(z)], axis=0), least * is_known)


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
    for limit in problem.near(z).limits:
        slopes = limit.column_sizes_from(limit.steepness * limit.survey.floored_sizes)
        held = max(limit.gross(limit.base), -limit.room.constant)
        moves.append((slopes @ abs(z) + held) / slopes)
    found = np.array(moves)
    return np.asarray(np.where(found > 0, found, np.inf).min(axis=0))


def _input_sizes(terms: ConvexTerms, z: Vector, of_owners: Vector) -> Vector:
    """The change in each argument and divisor that its term's owner would feel."""
    arguments, divisors = np.split(gross(terms.matrix, z) + abs(terms.offsets), 2)
    shares = of_owners[terms.owners] / (terms.weights * divisors)
    of_powers = np.nan_to_num(divisors * shares ** (1 / terms.exponents), posinf=0.0)
    arguments = np.where(terms.has_curve(SQUARE, POWER), of_powers, arguments)
    return np.append(np.maximum(arguments, terms.has_curve(EXP)), divisors)
