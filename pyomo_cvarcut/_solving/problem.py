"""The model as arrays: scaled, minimising, and apart from the user's components."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Mask, Matrix, Vector, power_of_two, widened
from pyomo_cvarcut._risk import Cut, RiskFunction, Survey, tolerance_scale


@dataclass(frozen=True, eq=False)
class Program:
    """Everything but the CVaR limits.

    Minimise ``constant + cost @ z + z @ hessian @ z / 2`` subject to
    ``row_lower <= matrix @ z <= row_upper`` and ``lower <= z <= upper``.
    """

    cost: Vector
    constant: float
    hessian: Matrix | None
    matrix: Matrix
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector
    integer: Mask
    #: For each row, the size below which its terms are as good as zero.
    row_floors: Vector
    #: The size of one unit of each row and of the objective, in the user's units.
    row_units: Vector
    objective_unit: float
    #: The variables' own values, or NaN where they have none.
    start: Vector
    #: What to call the rows and columns in a message: the ``str`` of these.
    row_labels: Sequence[object]
    column_labels: Sequence[object]
    #: Why no point is feasible, if reading the model has shown that already.
    contradiction: str = ""
    #: The parts of the model that arrays cannot hold, if any. See ``Nonlinear``.
    nonlinear: Any = None

    @property
    def width(self) -> int:
        return len(self.cost)

    @property
    def known_start(self) -> Vector | None:
        """The variables' own values, if they all have one."""
        return None if np.isnan(self.start).any() else self.start

    def objective(self, z: Vector) -> float:
        curved = 0.0 if self.hessian is None else z @ (self.hessian @ z) / 2
        if self.nonlinear is not None:
            curved += self.nonlinear.objective_at(z)
        return float(self.constant + (self.cost * z).sum() + curved)

    def gradient(self, z: Vector) -> Vector:
        return self.cost if self.hessian is None else self.cost + self.hessian @ z

    def with_rows(self, matrix: Matrix, lower: Vector, upper: Vector) -> "Program":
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

    def with_cost(self, cost: Vector) -> "Program":
        """The same constraints under a linear objective. Added columns are free."""
        added = len(cost) - self.width
        return replace(
            self,
            cost=cost,
            constant=0.0,
            hessian=None,
            matrix=widened(self.matrix, len(cost)),
            lower=np.append(self.lower, np.full(added, -np.inf)),
            upper=np.append(self.upper, np.full(added, np.inf)),
            integer=np.append(self.integer, np.zeros(added, bool)),
            start=np.append(self.start, np.full(added, np.nan)),
            nonlinear=self.nonlinear and self.nonlinear.without_objective(),
        )


@dataclass(frozen=True, eq=False)
class Form:
    """``coefficients @ z + constant``"""

    coefficients: Vector
    constant: float

    def at(self, z: Vector) -> float:
        return float((self.coefficients * z).sum()) + self.constant


@dataclass(frozen=True, eq=False)
class Limit:
    """One block: ``risk(mapping @ z + base) + total weight * shift(z) <= cap(z)``.

    Risks, positions and cuts are in the user's units. Only z is scaled.
    """

    name: str
    risk: RiskFunction
    survey: Survey
    mapping: Matrix
    base: Vector
    cap: Form
    shift: Form
    tolerance: float
    #: Whether rows for all scenarios suit it better than cuts.
    explicit: bool = False
    #: Extra room in the master, less than the tolerance, for a limit barely in reach.
    give: float = 0.0

    @cached_property
    def room(self) -> Form:
        """What the cap leaves for the risk of the positions."""
        weight = self.risk.measure.total_weight
        return Form(
            self.cap.coefficients - weight * self.shift.coefficients,
            self.cap.constant - weight * self.shift.constant + self.give,
        )

    @cached_property
    def columns(self) -> Indices:
        """The columns that the positions depend on, in the order of the positions."""
        _, first = np.unique(self.mapping.indices, return_index=True)
        return self.mapping.indices[np.sort(first)].astype(np.intp)

    @cached_property
    def levers(self) -> Indices:
        """The columns that move the cap but none of the positions."""
        return np.setdiff1d(np.flatnonzero(self.cap.coefficients), self.columns)

    @cached_property
    def _transposed(self) -> Matrix:
        return self.mapping.T.tocsr()

    @cached_property
    def unit(self) -> float:
        """The most that one unit of a column adds to a typical loss or to the room."""
        losses = abs(self._transposed) @ self.survey.column_sizes
        return float(np.maximum(losses, abs(self.room.coefficients)).max(initial=0.0))

    def positions(self, z: Vector) -> Vector:
        return self.mapping @ z + self.base

    def scale(self, z: Vector, x: Vector) -> float:
        """What the tolerance is relative to at z, whose positions are x."""
        of_room = (abs(self.room.coefficients) * abs(z)).sum() + abs(
            self.shift.constant
        )
        gross = self.survey.gross(x) + float(of_room)
        return tolerance_scale(self.cap.at(z), gross, self.unit)

    def excess(self, cut: Cut) -> Form:
        """By how much the cut exceeds the room, as a function of z."""
        return Form(
            self._transposed @ cut.gradient - self.room.coefficients,
            cut.at(self.base) - self.room.constant,
        )

    def loss_size(self, cut: Cut) -> float:
        """The most loss that one unit of a column brings, in the cut or on average."""
        sizes = np.maximum(abs(cut.gradient), self.survey.column_sizes)
        return float((abs(self._transposed) @ sizes).max(initial=0.0))

    def on_columns(self, rows: Matrix, factor: float) -> Matrix:
        """Rows over the positions as rows over :attr:`columns`, times a factor."""
        mapping = self.mapping
        one_each = (
            mapping.nnz == len(self.columns) and (np.diff(mapping.indptr) == 1).all()
        )
        if one_each and not sparse.issparse(rows):
            return rows * (factor * mapping.data)
        return rows @ (factor * mapping[:, self.columns])

    def row_unit(self, largest: float, scale: float) -> float:
        """What to divide a row by, given its largest coefficient.

        Solvers ignore violations below about 1e-7, so the unit shrinks with the
        violation that we allow. It stops before the coefficients get too large.
        """
        wanted = 1e6 * self.tolerance * scale
        if not largest:
            return float(power_of_two(wanted))
        return float(power_of_two(min(max(wanted, 1e-6 * largest), largest)))


@dataclass(frozen=True, eq=False)
class Problem:
    """A program under some CVaR limits."""

    program: Program
    limits: tuple[Limit, ...]

    def feasibility(self) -> "Problem":
        """Any point that satisfies everything."""
        return replace(self, program=self.program.with_cost(0 * self.program.cost))

    def recession(self, tolerance: float) -> "Problem":
        """The steepest direction, of length at most 1, that stays feasible for ever."""
        program = self.program

        def at_infinity(bounds: Vector, infinite: float) -> Vector:
            return np.where(np.isfinite(bounds), 0.0, infinite)

        if program.hessian is not None:
            program = program.with_rows(program.hessian, *np.zeros((2, program.width)))
        cone = replace(
            program.with_cost(program.cost),
            row_lower=at_infinity(program.row_lower, -np.inf),
            row_upper=at_infinity(program.row_upper, np.inf),
            lower=at_infinity(program.lower, -1.0),
            upper=at_infinity(program.upper, 1.0),
            integer=np.zeros(program.width, bool),
        )
        limits = tuple(
            replace(
                limit,
                risk=replace(limit.risk, offsets=None),
                survey=limit.survey._replace(offset_size=0.0),
                base=0 * limit.base,
                give=0.0,
                tolerance=tolerance,
                cap=replace(limit.cap, constant=0.0),
                shift=replace(limit.shift, constant=0.0),
            )
            for limit in self.limits
        )
        return Problem(cone, limits)

    def least_excess(self, target: Limit, keep: tuple[Limit, ...]) -> "Problem":
        """Raise the target's cap as little as possible, under the limits to ``keep``.

        The rise is a new last column.
        """
        width = self.program.width + 1
        unit = target.unit or abs(target.room.constant) or 1.0

        def widen(limit: Limit) -> Limit:
            rise = unit if limit is target else 0.0
            return replace(
                limit,
                mapping=widened(limit.mapping, width),
                cap=Form(np.append(limit.cap.coefficients, rise), limit.cap.constant),
                shift=Form(
                    np.append(limit.shift.coefficients, 0), limit.shift.constant
                ),
            )

        program = self.program.with_cost(np.append(np.zeros(width - 1), 1.0))
        return Problem(program, tuple(map(widen, (target, *keep))))
