"""A model as arrays, to be minimised: in the user's units, or after a reduction."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import (
    Indices,
    Mask,
    Sparse,
    Vector,
    row_of_each_entry,
    sum_by,
    widened,
)
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE, ConvexTerms
from pyomo_cvarcut._problem.implied_bounds import Rows, implied_bounds
from pyomo_cvarcut._risk.composition import asymptotes
from pyomo_cvarcut._risk.limit import Limit, LinearForm


class NonlinearParts(Protocol):
    """What arrays cannot hold. Only their own kind of backend can read them."""

    @property
    def constraints(self) -> Sequence[object]:
        """Their ``str`` names them."""

    @property
    def factors(self) -> Vector:
        """What each constraint has been multiplied by."""

    @property
    def side_sizes(self) -> Vector:
        """For each constraint as it was written, the size of its nearest side."""

    def slopes(self, z: Vector) -> Sparse:
        """A row for each constraint as it was written."""

    def excesses(self, z: Vector) -> Vector:
        """By how much the point breaks each constraint as it was written."""

    def rooms(self, z: Vector) -> Vector:
        """Two rows: how far each is above its lower side, and below its upper one."""

    def in_units(self, units: Vector) -> "NonlinearParts":
        """Over columns that are measured in these."""

    def with_objective_over(self, unit: float) -> "NonlinearParts":
        """With their share of the objective divided by it."""

    def objective_at(self, z: Vector) -> float:
        """Their share of the objective."""

    def objective_slopes(self, z: Vector) -> Vector:
        """The gradient of that share, with zeros where it is not known."""

    def breaches(self, z: Vector) -> Vector:
        """By how much the point breaks each constraint, relatively."""

    def scaled(self, factors: Vector) -> "NonlinearParts":
        """The same, with each constraint multiplied by its factor."""

    def without_large_sides(self, large: float) -> "NonlinearParts":
        """The same object, unless a constraint has such a side once it is scaled."""

    def only(self, is_kept: Mask) -> "NonlinearParts | None":
        """Those constraints alone, if there are any."""

    def without_objective(self) -> "NonlinearParts | None":
        """The constraints alone, if there are any."""


@dataclass(frozen=True, eq=False)
class Denominator:
    """What the objective is divided by. Only ``ratio.py`` solves such a program."""

    form: LinearForm
    #: Whether the user's denominator is curved that way. The form then lies below it.
    is_concave: bool
    #: Whether the numerator is a gain, and so is the negative of the user's.
    is_gain: bool


@dataclass(frozen=True, eq=False)
class Program:
    """Everything but the limits on risk.

    Minimise ``constant + cost @ z + z @ hessian @ z / 2 + terms`` subject to
    ``row_lower <= matrix @ z + terms <= row_upper`` and ``lower <= z <= upper``.
    """

    cost: Vector
    constant: float
    hessian: Sparse | None
    matrix: Sparse
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector
    integer: Mask
    #: For each row, the size below which a solver takes its terms for zero.
    row_floors: Vector
    #: The size of one unit of each row and of the objective, in the user's units.
    row_units: Vector
    objective_unit: float
    #: The variables' own values, or NaN where they have none.
    start: Vector
    #: What to call the rows and columns in a message: the ``str`` of these.
    row_labels: Sequence[Any]
    column_labels: Sequence[object]
    #: Why no point is feasible, if reading the model has shown that already.
    contradiction: str = ""
    terms: ConvexTerms | None = None
    denominator: Denominator | None = None
    nonlinear: NonlinearParts | None = None

    @property
    def width(self) -> int:
        return len(self.cost)

    @property
    def known_start(self) -> Vector | None:
        """The variables' own values, if they all have one."""
        return None if np.isnan(self.start).any() else self.start

    @property
    def is_curved(self) -> bool:
        return self.hessian is not None or self.terms is not None

    @property
    def is_linear(self) -> bool:
        return not self.is_curved and self.nonlinear is None

    @property
    def has_linear_objective(self) -> bool:
        has_terms = self.terms is not None and OBJECTIVE in self.terms.owners
        return not (has_terms or self.denominator) and self.hessian is None

    @property
    def is_row_curved(self) -> Mask:
        is_curved = np.zeros(len(self.row_upper) + 1, bool)
        if self.terms is not None:
            is_curved[self.terms.owners] = True
        return is_curved[:OBJECTIVE]

    @property
    def linear_rows(self) -> Rows:
        """The curved ones keep their places, without sides."""
        upper = np.where(self.is_row_curved, np.inf, self.row_upper)
        return Rows(self.matrix, self.row_lower, upper)

    def objective(self, z: Vector) -> float:
        curved = 0.0 if self.hessian is None else z @ (self.hessian @ z) / 2
        if self.terms is not None:
            curved += self.terms.values(z)[self.terms.owners == OBJECTIVE].sum()
        if self.nonlinear is not None:
            curved += self.nonlinear.objective_at(z)
        value = float(self.constant + (self.cost * z).sum() + curved)
        if self.denominator is None:
            return value
        divisor = self.denominator.form.at(z)
        return value / divisor if divisor > 0 else np.inf

    def gradient(self, z: Vector) -> Vector:
        slopes = self.cost if self.hessian is None else self.cost + self.hessian @ z
        if self.terms is not None:
            slopes = slopes + self.terms.objective_slopes(z)
        if self.denominator is None or (ratio := self.objective(z)) == np.inf:
            return slopes
        form = self.denominator.form
        return (slopes - ratio * form.coefficients) / form.at(z)

    def less_denominator(self, level: float) -> "Program":
        """With ``f - level * g`` in place of the ratio ``f / g``."""
        assert self.denominator is not None
        form = self.denominator.form
        cost = self.cost - level * form.coefficients
        constant = self.constant - level * form.constant
        return replace(self, cost=cost, constant=constant, denominator=None)

    def as_difference(self, z: Vector) -> tuple["Program", float]:
        """One without a ratio, whose objective changes so many times as fast at z."""
        if self.denominator is None or (ratio := self.objective(z)) == np.inf:
            return self, 1.0
        return self.less_denominator(ratio), self.denominator.form.at(z)

    def ratios(self, z: Vector) -> Vector:
        """Those of its terms."""
        return np.zeros(0) if self.terms is None else self.terms.ratios(z)

    def slope_sizes(self, z: Vector) -> Vector:
        """Of the objective, at z and near it, since they may vanish at an optimum."""
        sizes = np.zeros(self.width)
        off_zero = np.where(abs(z) < 1e-9, 1e-6, z)  # At 0, a root is endlessly steep.
        for point in np.clip([off_zero, 0.7 * z + 1e-3], self.lower, self.upper):
            slopes = self.gradient(point)
            if self.nonlinear is not None:
                slopes = slopes + self.nonlinear.objective_slopes(point)
            sizes = np.maximum(sizes, abs(slopes))
        return sizes

    def objective_size(self, z: Vector) -> float:
        """The sum of its terms' sizes at z, or at the origin a small usual term."""
        slopes = self.slope_sizes(z)
        usual = np.median(slopes[slopes > 0]) if slopes.any() else 1.0
        return float(slopes @ abs(z) + 1e-3 * usual)

    def linearised(self, ratios: Vector) -> "Program":
        """A relaxation, with the terms replaced by their tangents at these ratios."""
        if self.terms is None:
            return self
        tangents = self.terms.tangents(ratios, len(self.row_upper))
        return replace(self, terms=None).plus(*tangents)

    def without_constant_terms(self) -> "Program":
        """Terms that depend on no column go into the constant and the rows' sides."""
        if (terms := self.terms) is None:
            return self
        is_constant = np.diff(terms.matrix.indptr).reshape(2, -1).sum(axis=0) == 0
        values = np.where(is_constant, terms.values(np.zeros(self.width)), 0.0)
        constants = terms.by_owner(values, len(self.row_upper))
        program = replace(self, terms=terms.only(~is_constant))
        return program.plus(sparse.csr_array((len(constants), self.width)), constants)

    def plus(self, slopes: Sparse, constants: Vector) -> "Program":
        """With these added to its curved rows, and their last to its objective."""
        matrix, cost = self.matrix, self.cost
        if slopes.nnz:
            matrix = sparse.csr_array(matrix + slopes[:OBJECTIVE])
            cost = cost + slopes[[OBJECTIVE]].toarray()[0]
        return replace(
            self,
            cost=cost,
            constant=self.constant + constants[OBJECTIVE],
            matrix=matrix,
            row_upper=self.row_upper - constants[:OBJECTIVE],
        )

    def with_objective_over(self, unit: float) -> "Program":
        """Divided by it. Of a ratio, that is the numerator."""
        terms, hessian = self.terms, self.hessian
        return replace(
            self,
            cost=self.cost / unit,
            constant=self.constant / unit,
            hessian=None if hessian is None else hessian * (1 / unit),
            terms=terms and terms.scaled(np.ones(len(self.row_upper)), 1 / unit),
            nonlinear=self.nonlinear and self.nonlinear.with_objective_over(unit),
            objective_unit=self.objective_unit * unit,
        )

    def within_implied_bounds(self) -> "Program":
        """The same points, with the bounds on the columns that the rows imply."""
        row_upper = self.row_upper
        if (terms := self.terms) is not None:  # A term below 0 makes room in its row.
            barriers = terms.by_owner(terms.is_barrier.astype(float), len(row_upper))
            row_upper = np.where(barriers[:OBJECTIVE] > 0, np.inf, row_upper)
        rows = Rows(self.matrix, self.row_lower, row_upper)
        lower, upper = implied_bounds(rows, self.lower, self.upper, self.integer)
        return replace(self, lower=lower, upper=upper)

    def with_rows(self, matrix: Sparse, lower: Vector, upper: Vector) -> "Program":
        """The same program with more rows at the end."""
        ones = np.ones(len(lower))
        return replace(
            self,
            matrix=sparse.vstack([self.matrix, matrix], format="csr"),
            row_lower=np.append(self.row_lower, lower),
            row_upper=np.append(self.row_upper, upper),
            row_floors=np.append(self.row_floors, ones),
            row_units=np.append(self.row_units, ones),
        )

    def with_only_rows(self, rows: Indices) -> "Program":
        """These are sorted, and include the curved ones. They lose their labels."""
        if (terms := self.terms) is not None:
            owners = np.searchsorted(rows, terms.owners)
            owners[terms.owners == OBJECTIVE] = OBJECTIVE
            terms = replace(terms, owners=owners)
        names = "matrix", "row_lower", "row_upper", "row_floors", "row_units"
        kept = {name: getattr(self, name)[rows] for name in names}
        return replace(self, terms=terms, row_labels=[], **kept)

    def with_terms_in_sides(self, z: Vector, is_held: Mask) -> "Program":
        """With these columns' linear terms at z in the rows' sides, rounding taken out.

        So a big M that is switched off leaves no trace.
        """
        matrix, sides = self.matrix.copy(), np.array([self.row_lower, self.row_upper])
        is_moved = is_held[matrix.indices]
        rows = row_of_each_entry(matrix)
        parts = matrix.data * np.where(is_held, z, 0.0)[matrix.indices]
        sides -= sum_by(rows, parts, matrix.shape[0])
        sides[abs(sides) <= 1e-14 * sum_by(rows, abs(parts), matrix.shape[0])] = 0.0
        matrix.data[is_moved] = 0.0
        matrix.eliminate_zeros()
        return replace(self, matrix=matrix, row_lower=sides[0], row_upper=sides[1])

    def without_rows(self, is_dropped: Mask) -> "Program":
        """They keep their places, but lose their sides and their terms."""
        terms = self.terms
        return replace(
            self,
            row_lower=np.where(is_dropped, -np.inf, self.row_lower),
            row_upper=np.where(is_dropped, np.inf, self.row_upper),
            terms=terms and terms.only(~np.append(is_dropped, False)[terms.owners]),
        )

    def with_columns(self, lower: Vector, upper: Vector) -> "Program":
        """The same program with more columns, which are in no row and cost nothing."""
        width, added, hessian = self.width + len(lower), len(lower), self.hessian
        if hessian is not None:
            pointers = np.pad(hessian.indptr, (0, added), "edge")
            entries = hessian.data, hessian.indices, pointers
            hessian = sparse.csr_array(entries, (width, width))
        return replace(
            self,
            cost=np.append(self.cost, np.zeros(added)),
            hessian=hessian,
            matrix=widened(self.matrix, width),
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, upper),
            integer=np.append(self.integer, np.zeros(added, bool)),
            start=np.append(self.start, np.full(added, np.nan)),
            terms=self.terms and self.terms.widened(width),
        )

    def with_free_columns(self, count: int) -> "Program":
        return self.with_columns(np.full(count, -np.inf), np.full(count, np.inf))

    def with_cost(self, cost: Vector) -> "Program":
        """The same constraints under a linear objective. Added columns are free."""
        nonlinear = self.nonlinear and self.nonlinear.without_objective()
        terms = self.terms and self.terms.only(self.terms.owners != OBJECTIVE)
        linear = replace(self, constant=0.0, hessian=None, denominator=None)
        linear = replace(linear, terms=terms, nonlinear=nonlinear)
        return replace(linear.with_free_columns(len(cost) - self.width), cost=cost)


@dataclass(frozen=True, eq=False)
class Problem:
    """A program under some limits on risk."""

    program: Program
    limits: tuple[Limit, ...]

    @property
    def quantiles(self) -> list[Limit]:
        """The limits that are not convex."""
        return [limit for limit in self.limits if not limit.risk.measure.is_convex]

    @property
    def is_combinatorial(self) -> bool:
        return bool(self.quantiles or self.program.integer.any())

    def with_program(self, **changes: Any) -> "Problem":
        """With these fields of its program replaced."""
        return Problem(replace(self.program, **changes), self.limits)

    def near(self, z: Vector) -> "Problem":
        """With the sizes that curved risks have there."""
        return Problem(self.program, tuple(limit.near(z) for limit in self.limits))

    def with_floors(self) -> Program:
        """Its program, with the rows that hold each curved risk's room at its floor."""
        program = self.program
        for limit in self.limits:
            if (curve := limit.risk.curve) is not None:
                floor = limit.risk.measure.shift_rate * curve.function.floor
                room, sides = limit.room, np.array([[floor], [np.inf]])
                row = sparse.csr_array(room.coefficients[None])
                program = program.with_rows(row, *(sides - room.constant))
        return program

    def with_integers_relaxed(self) -> "Problem":
        return self.with_program(integer=np.zeros(self.program.width, bool))

    def without_quantiles(self) -> "Problem":
        convex = (limit for limit in self.limits if limit.risk.measure.is_convex)
        return Problem(self.program, tuple(convex))

    def feasibility(self) -> "Problem":
        """Any point that satisfies everything."""
        return replace(self, program=self.program.with_cost(0 * self.program.cost))

    def recession(self, tolerance: float) -> "Problem":
        """The steepest direction, of length at most 1, that stays feasible for ever.

        Like a large bound, a large limit counts as none.
        """
        program = self.program

        def at_infinity(bounds: Vector, infinite: float) -> Vector:
            return np.where(np.isfinite(bounds), 0.0, infinite)

        if (hessian := program.hessian) is not None:  # Nothing squared may change.
            program = program.with_rows(hessian, *np.zeros((2, hessian.shape[0])))
        if (terms := program.terms) is not None:
            terms, rows = terms.recession()
            program = program.with_rows(*rows)
        cone = replace(
            program.with_cost(program.cost),
            terms=terms,
            row_lower=at_infinity(program.row_lower, -np.inf),
            row_upper=at_infinity(program.row_upper, np.inf),
            lower=at_infinity(program.lower, -1.0),
            upper=at_infinity(program.upper, 1.0),
            integer=np.zeros(program.width, bool),
        )
        limits = tuple(
            each
            for limit in self.limits
            if not limit.is_large
            for each in asymptotes(replace(limit, tolerance=tolerance))
        )
        return Problem(cone, limits)

    def least_excess(self, target: Limit, keep: tuple[Limit, ...]) -> "Problem":
        """Raise the target's cap as little as possible, under the limits to ``keep``.

        The rise is a new last column.
        """
        return Problem(self.program, (target, *keep)).least_rise([target])

    def least_rise(self, targets: Sequence[Limit]) -> "Problem":
        """Raise these limits' caps together, by a new last column that is minimised."""
        width = self.program.width + 1

        def widen(limit: Limit) -> Limit:
            if limit not in targets:
                return limit.widened(width)
            raised = limit.with_rise(limit.unit or abs(limit.room.constant) or 1.0)
            # An easing for this cap may exceed the tolerance at another.
            return replace(raised, easing=0.0)

        program = self.program.with_cost(np.append(np.zeros(width - 1), 1.0))
        return Problem(program, tuple(map(widen, self.limits)))


def position_columns(limits: Sequence[Limit]) -> Mask:
    """The columns that the positions of any of these limits depend on."""
    is_position = np.zeros(limits[0].mapping.shape[1], bool)
    for limit in limits:
        is_position[limit.columns] = True
    return is_position
