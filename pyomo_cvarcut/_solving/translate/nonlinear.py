"""The parts of a model that arrays cannot hold. They pass to the solver as they are."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import replace_expressions
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException

from pyomo_cvarcut._arrays import Mask, Vector

#: What Pyomo raises for a function outside its domain.
UNDEFINED = (ArithmeticError, TypeError, ValueError)


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """Nonlinear and SOS constraints, and an objective that is no convex quadratic."""

    constraints: list[Any]
    #: What each constraint is multiplied by for the solver.
    factors: Vector
    #: To be minimised once multiplied by its sense. None where the arrays hold it.
    objective: Any
    variables: list[Any]
    units: Vector
    integer: Mask

    @property
    def has_sos(self) -> bool:
        return any(part.ctype is pyo.SOSConstraint for part in self.constraints)

    def without_objective(self) -> "Nonlinear | None":
        return replace(self, objective=None) if self.constraints else None

    def scaled(self, factors: Vector) -> "Nonlinear":
        return replace(self, factors=self.factors * factors)

    def rewrite(self, target: Any, columns: list[Any]) -> tuple[list[Any], Any]:
        """Add the constraints to ``target``, in terms of its scaled columns.

        Returns them, with None for an SOS, and the objective's expression.
        """
        parts, objective = self._in_terms_of(columns)
        target.nonlinear = pyo.ConstraintList()
        rows = []
        for number, (part, factor) in enumerate(zip(parts, self.factors, strict=True)):
            if isinstance(part, _Row):
                rows.append(target.nonlinear.add(part.relation(float(factor))))
                continue
            target.add_component(f"sos{number}", part.as_block())
            rows.append(None)
        return rows, objective

    def objective_at(self, z: Vector) -> float:
        """Infinite where the objective is not defined."""
        if self.objective is None:
            return 0.0
        _, _, objective = self._at(z)
        return evaluate(objective)

    def breaches(self, z: Vector) -> Vector:
        """By how much the point breaks each constraint, relatively."""
        columns, parts, _ = self._at(z)
        real = [c for c, whole in zip(columns, self.integer, strict=True) if not whole]
        return np.array([part.breach(real) for part in parts], float)

    def _at(self, z: Vector) -> tuple[list[Any], list["_Row | _Sos"], Any]:
        for column, number in zip(self._copy[0], z.tolist(), strict=False):
            column.set_value(number, skip_validation=True)
        return self._copy

    @cached_property
    def _copy(self) -> tuple[list[Any], list["_Row | _Sos"], Any]:
        """The parts on variables of our own, so that the user's keep their values."""
        own = pyo.Var(range(len(self.variables)))
        own.construct()
        columns = list(own.values())
        return columns, *self._in_terms_of(columns)

    def _in_terms_of(self, columns: list[Any]) -> tuple[list["_Row | _Sos"], Any]:
        place = {id(variable): i for i, variable in enumerate(self.variables)}
        scaled = {key: float(self.units[i]) * columns[i] for key, i in place.items()}
        parts: list[_Row | _Sos] = []
        for constraint in self.constraints:
            if constraint.ctype is pyo.Constraint:
                body = replace_expressions(constraint.body, scaled)
                parts.append(_Row(constraint.lb, body, constraint.ub))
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
class _Row:
    lower: float | None
    body: Any
    upper: float | None

    def relation(self, factor: float) -> Any:
        lower, body, upper = (
            part if part is None or factor == 1 else factor * part
            for part in (self.lower, self.body, self.upper)
        )
        return (
            body == lower
            if lower is not None and lower == upper
            else (lower, body, upper)
        )

    def breach(self, real: list[Any]) -> float:
        """Sized as the tangent would be as a linear row of the ``real`` variables."""
        if not np.isfinite(value := evaluate(self.body)):
            return np.inf
        excess = max(
            0.0 if self.lower is None else self.lower - value,
            0.0 if self.upper is None else value - self.upper,
        )
        if (excess := excess - 1e-15 * abs(value)) <= 0:
            return 0.0
        try:
            slopes = np.abs(
                differentiate(self.body, wrt_list=real, mode="reverse_numeric")
            )
        except (*UNDEFINED, DifferentiationException):
            return excess
        terms = slopes @ np.abs([variable.value for variable in real])
        return float(excess / (max(terms, min(1.0, slopes.max(initial=0.0))) or 1.0))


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

    def breach(self, real: list[Any]) -> float:
        """The largest member that is left over by the best run of neighbours."""
        sizes = np.abs(list(map(pyo.value, self.members)))
        before = np.maximum.accumulate(np.append(0.0, sizes))
        after = np.maximum.accumulate(np.append(sizes, 0.0)[::-1])[::-1]
        left_over = np.maximum(before[: -self.level], after[self.level :])
        return float(left_over.min()) if len(left_over) else 0.0


def evaluate(expression: Any) -> float:
    """Its value, or infinity where it is not defined."""
    try:
        number = float(expression() if callable(expression) else expression)
    except UNDEFINED:
        return np.inf
    return np.inf if np.isnan(number) else number
