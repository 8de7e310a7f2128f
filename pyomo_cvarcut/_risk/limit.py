"""A limit on a risk, over a model's columns, and the one rule for whether it holds."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import (
    Indices,
    Matrix,
    Sparse,
    Vector,
    dense,
    power_of_two,
    row_of_each_entry,
    sum_by,
    weighted_rows,
    widened,
)
from pyomo_cvarcut._risk.curved_loss import Breach
from pyomo_cvarcut._risk.function import Cut, Evaluation, RiskFunction
from pyomo_cvarcut._risk.survey import Survey

#: A scenario's loss is taken to be at most so many times the gross size.
LARGEST_LOSS = 10.0


class LimitCheck(NamedTuple):
    """A limit at one point."""

    positions: Vector
    evaluation: Evaluation
    #: Whether all scenarios were read. If not, the risk may be higher.
    is_complete: bool
    risk: float
    cap: float
    scale: float
    holds: bool
    #: If a scenario is outside the function's domain. The true risk is then infinite.
    breach: Breach | None = None

    @property
    def violation(self) -> float:
        """The excess over the limit, relative to the scale. A breach counts as 1."""
        excess = max(0.0, self.risk - self.cap) / self.scale
        return excess if self.breach is None else 1.0


@dataclass(frozen=True, eq=False)
class LinearForm:
    """``coefficients @ z + constant``"""

    coefficients: Vector
    constant: float

    @cached_property
    def _terms(self) -> tuple[Indices, Vector]:
        """Most forms have few or none, however many columns there are."""
        (columns,) = self.coefficients.nonzero()
        return columns, self.coefficients[columns]

    def at(self, z: Vector) -> float:
        columns, weights = self._terms
        return self.constant + (
            float((weights * z[columns]).sum()) if len(weights) else 0
        )

    def gross(self, z: Vector) -> float:
        """The sum of its terms' sizes, without the constant."""
        columns, weights = self._terms
        return float(abs(weights * z[columns]).sum()) if len(weights) else 0.0


@dataclass(frozen=True, eq=False)
class Limit:
    """One block: ``risk(mapping @ z + base) + shift rate * shift(z) <= cap(z)``.

    Risks, positions and cuts are in the user's units, even where z is scaled.
    """

    #: As in ``CVaRConstraint`` and ``risk[2]``.
    kind: str
    name: str
    risk: RiskFunction
    survey: Survey
    mapping: Sparse
    base: Vector
    cap: LinearForm
    shift: LinearForm
    tolerance: float
    #: Whether its scenarios are expressions with variables of their own.
    has_recourse: bool = False
    #: Whether it only stands for some constraints, and so is never the one to blame.
    is_constraint: bool = False
    #: Whether rows for all scenarios suit it better than cuts.
    explicit: bool = False
    #: Whether its cap is so high that a row for it would only cost a solver digits.
    is_large: bool = False
    #: Extra room in the master, less than the tolerance, for a limit barely in reach.
    easing: float = 0.0
    #: Stands in for :attr:`unit`. In the user's units it is 0, which leaves no floor.
    given_unit: float | None = None
    #: About how much the risk moves per unit of loss. It is 1 unless there is a curve.
    steepness: float = 1.0

    @cached_property
    def room(self) -> LinearForm:
        """What the cap leaves for the risk of the positions."""
        weight = self.risk.measure.shift_rate
        return LinearForm(
            self.cap.coefficients - weight * self.shift.coefficients,
            self.cap.constant - weight * self.shift.constant + self.easing,
        )

    @cached_property
    def columns(self) -> Indices:
        """The columns that the positions depend on, in the order of the positions."""
        _, first = np.unique(self.mapping.indices, return_index=True)
        return self.mapping.indices[np.sort(first)].astype(np.intp)

    @cached_property
    def cap_columns(self) -> Indices:
        """The columns that move the cap but none of the positions."""
        return self._outside_positions(self.cap)

    @cached_property
    def room_columns(self) -> Indices:
        """Those, or if there are none, the ones that move the offset alone."""
        has_cap = len(self.cap_columns)
        return self.cap_columns if has_cap else self._outside_positions(self.room)

    def _outside_positions(self, form: LinearForm) -> Indices:
        is_used = form.coefficients != 0
        is_used[self.mapping.indices] = False
        return np.flatnonzero(is_used)

    @cached_property
    def _owners(self) -> Indices:
        return row_of_each_entry(self.mapping)

    def _sizes_by_column(self, of_positions: Vector) -> Vector:
        mapping = self.mapping
        terms = of_positions[self._owners] * abs(mapping.data)
        return sum_by(mapping.indices, terms, mapping.shape[1])

    @cached_property
    def column_sizes(self) -> Vector:
        """What one unit of each column adds to a typical loss or to the room."""
        return self.column_sizes_from(self.steepness * self.survey.column_sizes)

    def column_sizes_from(self, of_positions: Vector) -> Vector:
        losses = self._sizes_by_column(of_positions)
        return np.maximum(losses, abs(self.room.coefficients))

    @cached_property
    def unit(self) -> float:
        """The most that any column adds."""
        if self.given_unit is not None:
            return self.given_unit
        return float(self.column_sizes.max(initial=0.0))

    def gross(self, x: Vector) -> float:
        """The typical size of the risk's terms at these positions."""
        return self.steepness * self.survey.gross(x)

    def steepness_to_fill(self, z: Vector) -> float:
        """That at which a curve's losses at z would fill its room."""
        if self.risk.curve is None:
            return self.steepness
        gross = self.survey.gross(self.positions(z))
        room = self.room.gross(z) + abs(self.room.constant)
        return room / gross if gross else 0.0

    def near(self, z: Vector) -> "Limit":
        """With that steepness, but no more than its function has near those losses.

        The function's constant may fill the room alone, as that of ``exp`` does.
        """
        if (curve := self.risk.curve) is None:
            return self
        reach = LARGEST_LOSS * self.survey.gross(self.positions(z))
        slopes = curve.function.tangents(np.array([-reach, reach])).slopes
        steepest = float(abs(slopes).max()) or np.inf
        return replace(self, steepness=min(self.steepness_to_fill(z), steepest))

    def widened(self, width: int) -> "Limit":
        """Over more columns, on which it does not depend."""

        def padded(form: LinearForm) -> LinearForm:
            added = width - len(form.coefficients)
            return LinearForm(np.pad(form.coefficients, (0, added)), form.constant)

        mapping = widened(self.mapping, width)
        return replace(
            self, mapping=mapping, cap=padded(self.cap), shift=padded(self.shift)
        )

    def with_rise(self, rate: float) -> "Limit":
        """Over one more column, which raises its cap at this rate."""
        cap = LinearForm(np.append(self.cap.coefficients, rate), self.cap.constant)
        return replace(self.widened(len(cap.coefficients)), cap=cap)

    def lowered(self, margin: float) -> "Limit":
        return replace(self, cap=replace(self.cap, constant=self.cap.constant - margin))

    def positions(self, z: Vector) -> Vector:
        return self.mapping @ z + self.base

    def distance(self, z: Vector, other: Vector) -> float:
        """The largest difference in any column that it depends on."""
        moves = abs(z - other)
        of_room = moves[self.room.coefficients != 0].max(initial=0.0)
        return float(moves[self.columns].max(initial=of_room))

    def check(self, z: Vector) -> LimitCheck:
        """The limit at z, on all scenarios."""
        x = self.positions(z)
        return self.judge(z, x, self.risk.evaluate(x))

    def check_again(self, z: Vector, known: LimitCheck) -> LimitCheck:
        """As :meth:`check`. A complete check at the same positions spares the pass."""
        if np.array_equal(self.positions(z), known.positions):
            return self.judge(z, known.positions, known.evaluation)
        return self.check(z)

    def judge(
        self,
        z: Vector,
        x: Vector,
        evaluation: Evaluation,
        subset: RiskFunction | None = None,
    ) -> LimitCheck:
        """The one place that decides whether a limit holds. x is the positions at z.

        The evaluation is on all scenarios, or else on the ``subset``.
        """
        own, is_complete = subset or self.risk, subset is None
        rate = self.risk.measure.shift_rate
        risk = evaluation.support.risk + rate * self.shift.at(z)
        cap, scale, breach = self.cap.at(z), self.scale(z, x), None
        if (curve := own.curve) is not None:
            gross, (row_losses, _, support) = self.survey.gross(x), evaluation
            steepness = curve.steepness(support, row_losses, gross)
            scale, breach = self.scale(z, x, steepness), own.breach(evaluation)
        holds = risk - cap <= self.tolerance * scale and breach is None
        return LimitCheck(x, evaluation, is_complete, risk, cap, scale, holds, breach)

    def scale(self, z: Vector, x: Vector, steepness: float = 1.0) -> float:
        """What the tolerance is relative to: the cap, unless that is as good as zero.

        Then it is a small share of the gross size of the terms that cancel in the risk.
        Where those vanish too, it is a far smaller share of the loss on one unit.
        """
        gross = steepness * self.survey.gross(x)
        gross += self.room.gross(z) + abs(self.shift.constant)
        cap, floor = abs(self.cap.at(z)), max(1e-4 * gross, 1e-8 * self.unit, 1e-200)
        return cap if cap >= 1e-2 * floor else floor

    def cut(self, check: LimitCheck) -> Cut:
        """The one that a complete check violates most."""
        if check.breach is not None:
            return self.risk.feasibility_cut(check.breach)
        return self.risk.cut(check.evaluation)

    def excess(self, cut: Cut) -> LinearForm:
        """By how much the cut exceeds the room, as a function of z.

        A feasibility cut has no room: it is measured from 0.
        """
        slopes, constant = weighted_rows(cut.gradient, self.mapping), cut.at(self.base)
        if cut.is_feasibility:
            return LinearForm(slopes, constant)
        return LinearForm(
            slopes - self.room.coefficients, constant - self.room.constant
        )

    def loss_size(self, cut: Cut) -> float:
        """The most loss that one unit of a column brings, in the cut or on average."""
        sizes = np.maximum(abs(cut.gradient), self.survey.column_sizes)
        return float(self._sizes_by_column(sizes).max(initial=0.0))

    def on_columns(
        self, rows: Matrix, factor: float, precision: type = np.float64
    ) -> Matrix:
        """Rows over the positions as rows over :attr:`columns`, times a factor.

        The precision is that of a dense result.
        """
        mapping, owners = self.mapping, self._owners
        if not isinstance(rows, np.ndarray) or len(owners) > len(self.columns):
            return rows @ (factor * mapping[:, self.columns])
        if not np.array_equal(owners, np.arange(rows.shape[1])):
            rows = rows.take(owners, axis=1)
        return np.multiply(rows, factor * mapping.data, dtype=precision)

    def dense_on_columns(self, rows: Indices, among: Indices | slice) -> Vector:
        """These rows of the matrix over some of :attr:`columns`. It reads no more."""
        source, owners = self.risk.source, self._owners
        if len(owners) > len(self.columns):
            return dense(self.on_columns(source.rows(rows), 1.0))[:, among]
        cells = source.cells_at(rows, owners[among])
        return np.asarray(cells * self.mapping.data[among])

    def fetch(
        self, rows: Indices, factor: float = 1.0, precision: type = np.float64
    ) -> tuple[Matrix, Vector]:
        """Rows' losses as terms in :attr:`columns` and constants, times a factor."""
        matrix, constants = self.risk.source.rows(rows), np.zeros(len(rows))
        signed = self.risk.sign * factor
        if self.base.any():
            constants += signed * (matrix @ self.base)
        if self.risk.offsets is not None:
            constants += factor * self.risk.offsets[rows]
        return self.on_columns(matrix, signed, precision), constants

    def row_unit(self, largest: float, constant: float, scale: float) -> float:
        """What to divide a row by, given its largest coefficient and its constant.

        Solvers ignore violations below about 1e-7, so the unit shrinks with the
        violation that we allow. It stops before the row's numbers get too large.
        """
        wanted = 1e6 * self.tolerance * scale
        if not largest:
            least = wanted if wanted < np.inf else self.unit
            return float(power_of_two(max(least, abs(constant)) or 1.0))
        unit = min(max(wanted, 1e-6 * largest), largest)
        return float(power_of_two(max(unit, 1e-12 * abs(constant))))
