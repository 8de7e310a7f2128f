"""The general nonlinear parts of a model. They pass to the solver as they are."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import replace_expressions
from scipy import sparse

from pyomo_cvarcut._arrays import Mask, Sparse, Vector, dense_rows
from pyomo_cvarcut._expressions.components import sides_of
from pyomo_cvarcut._expressions.linear import add_row
from pyomo_cvarcut._expressions.slopes import NO_SLOPE, UNDEFINED, slopes_in
from pyomo_cvarcut._expressions.stand_ins import in_plain_nodes
from pyomo_cvarcut._expressions.trees import variables_by_id
from pyomo_cvarcut._problem.implied_bounds import split_sides


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """Nonlinear and SOS constraints, and an objective that is no convex quadratic."""

    constraints: list[Any]
    #: None where the arrays hold it.
    objective: Any
    variables: list[Any]
    units: Vector
    integer: Mask
    #: What each constraint is multiplied by for the solver.
    factors: Vector
    #: What the objective is multiplied by, besides its sense, to be minimised.
    objective_factor: float = 1.0
    #: Sides beyond these sizes are left out.
    furthest: Vector | float = np.inf

    @classmethod
    def of(
        cls, constraints: list[Any], objective: Any, variables: list[Any], integer: Mask
    ) -> "Nonlinear":
        """In the user's units."""
        units, factors = np.ones(len(variables)), np.ones(len(constraints))
        return cls(constraints, objective, variables, units, integer, factors)

    @property
    def has_sos(self) -> bool:
        return any(part.ctype is pyo.SOSConstraint for part in self.constraints)

    def without_objective(self) -> "Nonlinear | None":
        return replace(self, objective=None) if self.constraints else None

    def only(self, is_kept: Mask) -> "Nonlinear | None":
        constraints = list(compress(self.constraints, is_kept))
        fewer = replace(self, constraints=constraints, factors=self.factors[is_kept])
        return fewer.without_objective()

    def in_units(self, units: Vector) -> "Nonlinear":
        return replace(self, units=self.units * units[: len(self.units)])

    def with_objective_over(self, unit: float) -> "Nonlinear":
        return replace(self, objective_factor=self.objective_factor / unit)

    def scaled(self, factors: Vector) -> "Nonlinear":
        return replace(self, factors=self.factors * factors)

    def without_large_sides(self, large: float) -> "Nonlinear":
        furthest = large / self.factors
        lower, upper = self._sides
        is_large = (upper > furthest) & (upper < np.inf)
        is_large |= (lower < -furthest) & (lower > -np.inf)
        return replace(self, furthest=furthest) if is_large.any() else self

    def rewrite(self, target: Any, columns: list[Any]) -> tuple[list[Any], Any]:
        """Add the constraints to ``target``, in terms of its scaled columns.

        Returns them, with None for an SOS, and the objective's expression.
        """
        parts, objective = self._in_terms_of(columns)
        target.nonlinear = pyo.ConstraintList()
        rows = []
        for number, (part, factor) in enumerate(zip(parts, self.factors, strict=True)):
            if isinstance(part, _Inequality):
                sides = part.lower, in_plain_nodes(part.body), part.upper
                lower, body, upper = (float(factor) * each for each in sides)
                rows.append(add_row(target.nonlinear, lower, body, upper))
                continue
            target.add_component(f"sos{number}", part.as_block())
            rows.append(None)
        return rows, self.objective_factor * in_plain_nodes(objective)

    def objective_at(self, z: Vector) -> float:
        """Infinite where the objective is not defined."""
        if self.objective is None:
            return 0.0
        _, _, objective = self._at(z)
        return self.objective_factor * evaluate(objective)

    def objective_slopes(self, z: Vector) -> Vector:
        """Zeros where they are not known."""
        _, _, objective = self._at(z)
        slopes = dense_rows(self._tangents([objective], len(z)), len(z))[0]
        return self.objective_factor * slopes

    def slopes(self, z: Vector) -> Sparse:
        """A CSR row for each constraint as it was written. That of an SOS is empty."""
        _, parts, _ = self._at(z)
        return self._tangents([getattr(part, "body", 0.0) for part in parts], len(z))

    @property
    def side_sizes(self) -> Vector:
        """For each constraint as it was written, its floor or ceiling."""
        return np.maximum(*split_sides(*self._sides))

    @cached_property
    def _sides(self) -> tuple[Vector, Vector]:
        sides = [
            sides_of(part)[::2] if part.ctype is pyo.Constraint else (-np.inf, np.inf)
            for part in self.constraints
        ]
        lower, upper = np.array(sides, float).reshape(-1, 2).T
        has_lower, has_upper = lower >= -self.furthest, upper <= self.furthest
        return np.where(has_lower, lower, -np.inf), np.where(has_upper, upper, np.inf)

    def _tangents(self, expressions: list[Any], width: int) -> Sparse:
        pairs = list(map(_slopes, expressions))
        data = np.array([slope for _, slopes in pairs for slope in slopes], float)
        columns = [column.index() for used, _ in pairs for column in used]
        pointers = np.cumsum([0, *(len(used) for used, _ in pairs)])
        shape = len(expressions), width
        return sparse.csr_array((data, np.array(columns, np.intp), pointers), shape)

    def breaches(self, z: Vector) -> Vector:
        """By how much the point breaks each constraint, relatively."""
        _, parts, _ = self._at(z)
        return np.array([part.breach(self.integer) for part in parts], float)

    def excesses(self, z: Vector) -> Vector:
        """Infinite for a constraint that is not defined there."""
        return np.array([part.excess() for part in self._at(z)[1]], float)

    def rooms(self, z: Vector) -> Vector:
        """An SOS has no sides."""
        values = [evaluate(getattr(part, "body", 0.0)) for part in self._at(z)[1]]
        return np.array([values - self._sides[0], self._sides[1] - values])

    def _at(self, z: Vector) -> tuple[list[Any], list["_Inequality | _Sos"], Any]:
        for column, number in zip(self._copy[0], z.tolist(), strict=False):
            column.set_value(number, skip_validation=True)
        return self._copy

    @cached_property
    def _copy(self) -> tuple[list[Any], list["_Inequality | _Sos"], Any]:
        """The parts on variables of our own, so that the user's keep their values."""
        own = pyo.Var(range(len(self.variables)))
        own.construct()
        columns = list(own.values())
        return columns, *self._in_terms_of(columns)

    def _in_terms_of(
        self, columns: list[Any]
    ) -> tuple[list["_Inequality | _Sos"], Any]:
        place = {id(variable): i for i, variable in enumerate(self.variables)}
        scaled = {key: float(self.units[i]) * columns[i] for key, i in place.items()}
        parts: list[_Inequality | _Sos] = []
        sides = (each.tolist() for each in self._sides)
        for constraint, lower, upper in zip(self.constraints, *sides, strict=True):
            if constraint.ctype is pyo.Constraint:
                body = replace_expressions(sides_of(constraint)[1], scaled)
                parts.append(_Inequality(lower, body, upper))
                continue
            items = sorted(constraint.get_items(), key=lambda item: item[1])
            members = [
                columns[place[id(v)]] if id(v) in place else float(v.value != 0)
                for v, _ in items
            ]
            parts.append(_Sos(members, [w for _, w in items], constraint.level))
        if self.objective is None:
            return parts, 0.0
        expression = replace_expressions(self.objective.expr, scaled)
        return parts, int(self.objective.sense) * expression


@dataclass(frozen=True, eq=False)
class _Inequality:
    lower: float
    body: Any
    upper: float

    def excess(self) -> float:
        if not np.isfinite(value := evaluate(self.body)):
            return np.inf
        return max(self.lower - value, value - self.upper) - 1e-15 * abs(value)

    def breach(self, integer: Mask) -> float:
        """Sized as the tangent would be as a linear row of the continuous columns."""
        if (excess := self.excess()) <= 0:
            return 0.0
        columns, slopes = _slopes(self.body)
        slopes = abs(slopes) * ~integer[[column.index() for column in columns]]
        if not slopes.any():
            return excess
        terms = slopes @ np.abs([column.value for column in columns])
        typical = np.clip(1.0, slopes[slopes > 0].min(), slopes.max())
        return float(excess / max(terms, typical))


@dataclass(frozen=True, eq=False)
class _Sos:
    """Its members are in the order of their weights. A fixed one is 1, or else 0."""

    members: list[Any]
    weights: list[float]
    level: int

    def as_block(self) -> Any:
        """Interfaces lose a fixed member, so a row holds a variable in its place."""
        block = pyo.Block(concrete=True)
        block.fixed_members, block.rows = pyo.VarList(), pyo.ConstraintList()
        members = list(self.members)
        for i, member in enumerate(members):
            if isinstance(member, float):
                members[i] = block.fixed_members.add()
                members[i].bounds = 0, 1
                block.rows.add(members[i] == member)
        block.set = pyo.SOSConstraint(
            rule=lambda _: (members, self.weights), sos=self.level
        )
        return block

    def breach(self, integer: Mask) -> float:
        return self.excess()

    def excess(self) -> float:
        """The largest member that is left over by the best run of neighbours."""
        sizes = np.abs(list(map(pyo.value, self.members)))
        before = np.maximum.accumulate(np.append(0.0, sizes))
        after = np.maximum.accumulate(np.append(sizes, 0.0)[::-1])[::-1]
        left_over = np.maximum(before[: -self.level], after[self.level :])
        return float(left_over.min()) if len(left_over) else 0.0


def _slopes(expression: Any) -> tuple[list[Any], Vector]:
    """Its columns and its slope in each, or no columns if a slope is not defined."""
    columns = [v for v in variables_by_id(expression).values() if not v.fixed]
    with suppress(*NO_SLOPE):
        if np.isfinite(slopes := slopes_in(expression, columns)).all():
            return columns, slopes
    return [], np.zeros(0)


def evaluate(expression: Any) -> float:
    """Its value, or infinity where it is not defined."""
    try:
        number = float(expression() if callable(expression) else expression)
    except UNDEFINED:
        return np.inf
    return np.inf if np.isnan(number) else number
