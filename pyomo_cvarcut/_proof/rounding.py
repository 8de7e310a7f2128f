"""How much of each row and of the objective at a point is rounding."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE
from pyomo_cvarcut._problem.curves import POWER, SQUARE
from pyomo_cvarcut._problem.problem import Problem, Program
from pyomo_cvarcut._proof.sizes import Moves, gross, term_sizes
from pyomo_cvarcut._risk.limit import LimitCheck

#: The share of its terms that a sum may lose, with room for a solver's own sums.
ROUNDING = 1e-13
#: The depth to which the rounding of a term is passed on to those that it is in.
NESTING = 3


class Definitions(NamedTuple):
    """What reading a model has put in place of its terms."""

    #: Each of these rows holds up the column beside it, which stands for a term.
    rows: Indices = np.zeros(0, np.intp)
    columns: Indices = np.zeros(0, np.intp)
    #: The column of each block's body, by the name of the limit that holds it up.
    bodies: Mapping[str, int] = {}
    #: For each of the first rows, the size of the fixed variables' terms in its sides.
    fixed_sizes: Vector = np.zeros(0)


class Rounding:
    """At the point z, where the limits are as ``checks`` has them."""

    def __init__(
        self,
        problem: Problem,
        z: Vector,
        checks: Sequence[LimitCheck],
        definitions: Definitions,
        tolerance: float,
    ) -> None:
        problem = problem.near(z)
        self._problem, self._z, self._definitions = problem, z, definitions
        program, self._checks = problem.program, checks
        #: The point without its exact columns: integers, and those that are fixed.
        self.movable = z * (~program.integer & (program.lower < program.upper))
        # A switch times its big M rounds nothing, but many shares at a price do.
        is_exact = (self.movable != z) & (abs(z) <= 1)
        self._own = ROUNDING * abs(z) * ~is_exact
        #: A solver may take a body too low by the tolerance of its limit.
        self.of_columns = self._own.copy() if definitions.bodies else self._own
        for limit, check in zip(problem.limits, checks, strict=True):
            if (column := definitions.bodies.get(limit.name)) is not None:
                self._own[column] += ROUNDING * limit.gross(check.positions)
                self.of_columns[column] = self._own[column] + tolerance * check.scale

    @property
    def of_rows(self) -> Vector:
        return self._with_tolerance[:OBJECTIVE]

    @property
    def of_objective_with_tolerance(self) -> float:
        return float(self._with_tolerance[OBJECTIVE])

    @property
    def of_objective(self) -> float:
        if self.of_columns is self._own:
            return self.of_objective_with_tolerance
        return float(self._passed_on(self._own)[OBJECTIVE])

    @property
    @np.errstate(all="ignore")
    def of_objective_by_rows(self) -> float:
        """A column off its bounds, even at 0, is no more exact than what holds it."""
        program, z = self._problem.program, self._z
        _, columns, moves = Moves.of(
            program.matrix, gross(program.matrix, self.movable)
        )
        sizes = np.full(len(z), np.inf)
        np.minimum.at(sizes, columns, moves)
        for limit, check in zip(self._problem.limits, self._checks, strict=True):
            sizes = np.fmin(sizes, limit.gross(check.positions) / limit.column_sizes)
        is_free = (program.lower < z) & (z < program.upper) & ~program.integer
        of_columns = self._own + ROUNDING * np.where(
            is_free & (sizes < np.inf), sizes, 0.0
        )
        return float(self._passed_on(of_columns)[OBJECTIVE])

    @cached_property
    def _with_tolerance(self) -> Vector:
        return self._passed_on(self.of_columns)

    def _passed_on(self, of_columns: Vector) -> Vector:
        """Of each row and last of the objective, if the columns are off by so much."""
        z, (rows, defined, *_) = self._z, self._definitions
        program, divisor = self._problem.program.as_difference(z)
        found = _errors(program, z, of_columns)
        for _ in range(NESTING if len(rows) else 0):
            before, of_columns = of_columns, of_columns.copy()
            # The rows hold the column too, so its own error would come back to it.
            np.maximum.at(of_columns, defined, found[rows] - 2 * before[defined])
            if (of_columns <= 2 * before).all():
                break
            found = _errors(program, z, of_columns)
        exact = abs(program.cost) @ abs(z - self.movable) + abs(program.constant)
        found[OBJECTIVE] = (found[OBJECTIVE] + ROUNDING * exact) / divisor
        return found


@np.errstate(all="ignore")
def _errors(program: Program, z: Vector, of_columns: Vector) -> Vector:
    own = abs(program.cost) @ of_columns
    if program.hessian is not None:
        own += gross(program.hessian, z) @ of_columns
    if program.nonlinear is not None:
        own += abs(program.nonlinear.objective_slopes(z)) @ of_columns
    found = np.append(gross(program.matrix, of_columns), own)
    if (terms := program.terms) is None:
        return found
    sizes, (ratios, divisors) = term_sizes(terms, z), terms.inputs(z)
    moves = gross(terms.arguments, of_columns) / divisors
    moved = terms.apply("value", ratios + np.where(ratios < 0, -moves, moves))
    changes = terms.weights * divisors * abs(moved - terms.apply("value", ratios))
    # Multiplied out, a power of a difference is a difference of powers.
    whole = (gross(terms.arguments, z) + abs(terms.offsets[: len(terms)])) / divisors
    share = ROUNDING ** np.maximum(1.0, terms.exponents / 2)
    lost = share * terms.weights * divisors * terms.apply("value", whole)
    changes = np.where(terms.has_curve(SQUARE, POWER), np.fmax(changes, lost), changes)
    each = np.fmin(changes + ROUNDING * sizes, 2 * sizes)
    return found + terms.by_owner(each, len(program.row_upper))
