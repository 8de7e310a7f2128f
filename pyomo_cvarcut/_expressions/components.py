"""Finds a model's components, and checks what they hold."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.expr import EqualityExpression, InequalityExpression
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.core.kernel.base import ICategorizedObject

from pyomo_cvarcut._errors import NO_KERNEL, InputError
from pyomo_cvarcut._expressions.linear import Columns
from pyomo_cvarcut._expressions.summands import (
    Keeps,
    Summands,
    bounds_of,
    number_of,
    summands,
)
from pyomo_cvarcut._expressions.trees import is_matrix_row
from pyomo_cvarcut._problem.feasibility import FEASIBILITY

UNDERSTOOD = {pyo.Block, pyo.Constraint, pyo.Objective, pyo.SOSConstraint, pyo.Suffix}
#: What turns each kind of component that solvers do not take into constraints.
TRANSFORMATIONS = {
    "Disjunction": "gdp.bigm",
    "Disjunct": "gdp.bigm",
    "LogicalConstraint": "contrib.logical_to_disjunctive",
    "Complementarity": "mpec.simple_disjunction",
    "Arc": "network.expand_arcs",
}
#: Of ``left - right``, in each kind of relation.
LOWER_SIDES = {EqualityExpression: 0.0, InequalityExpression: -math.inf}


def active_constraints(model: Any) -> list[Any]:
    """Each once, whatever refers to it. Pyomo's walk fails on a MatrixConstraint."""
    components = model.component_objects(pyo.Constraint, active=True)
    found = {id(row): row for component in components for row in component.values()}
    return [row for row in found.values() if row.active]


def refuse_kernel_variables(variables: list[Any]) -> None:
    if any(issubclass(kind, ICategorizedObject) for kind in set(map(type, variables))):
        raise InputError(NO_KERNEL)


def variables_outside(model: Any, columns: Columns) -> Iterator[Any]:
    """The model's variables that are not among the columns."""
    counts = Counter(id(variable.parent_component()) for variable in columns.variables)
    # An active row may use those of a deactivated block, or of another block.
    for component in (model.model() or model).component_objects(pyo.Var):
        if counts[id(component)] < len(component):  # Going through one is slow.
            yield from (each for each in component.values() if each not in columns)


def is_users(part: Any) -> bool:
    """Whether a variable or a constraint is in the model, and not made by rewriting."""
    return part.parent_block() is not None


def check_model(model: Any) -> None:
    if isinstance(model, ICategorizedObject):
        raise InputError(NO_KERNEL)
    if not hasattr(model, "collect_ctypes"):
        raise InputError(f"Expected a Pyomo model, not a {type(model).__name__}.")
    if not model.is_constructed():
        raise InputError(
            "The model is abstract. Solve model.create_instance() instead."
        )
    for ctype in model.collect_ctypes(active=True) - UNDERSTOOD:
        if issubclass(ctype, ActiveComponent):
            for component in model.component_data_objects(ctype, active=True):
                name = TRANSFORMATIONS.get(ctype.__name__)
                raise InputError(
                    f"{component.name} is an active {ctype.__name__}, which solvers do "
                    "not take. Transform the model first"
                    + (f', as with TransformationFactory("{name}").' if name else ".")
                )


def sides_of(constraint: Any) -> tuple[float, Any, float]:
    """Its body, between its bounds or infinity."""
    try:
        if is_matrix_row(constraint):
            lower, body, upper = constraint.lower, constraint.body, constraint.upper
        elif (least := LOWER_SIDES.get(type(constraint.expr))) is None:
            lower, body, upper = constraint.to_bounded_expression()
        else:
            left, right = constraint.expr.args
            lower, body, upper = _sides_of_relation(left, right, least == 0)
        lower, upper = _side(lower, -math.inf), _side(upper, math.inf)
    except ValueError as error:
        raise InputError(f"{constraint.name} cannot be evaluated: {error}") from error
    if math.isnan(lower) or math.isnan(upper):
        raise InputError(f"{constraint.name} has NaN as a bound.")
    if lower == math.inf or upper == -math.inf:
        raise InputError(f"{constraint.name} has an infinite bound on the wrong side.")
    return lower, body, upper


def _sides_of_relation(left: Any, right: Any, is_equality: bool) -> tuple[Any, ...]:
    if not _may_vary(right):
        return right if is_equality else None, left, right
    if not _may_vary(left):
        return left, right, left if is_equality else None
    return 0.0 if is_equality else None, left - right, 0.0


def _may_vary(side: Any) -> bool:
    """To Pyomo a named Expression may, even if it holds a number such as infinity."""
    while isinstance(side, NamedExpressionData):
        side = side.expr
    return side is None or bool(is_potentially_variable(side))


def _side(side: Any, otherwise: float) -> float:
    if side is None:
        return otherwise
    number = number_of(side)
    return float(np.squeeze(pyo.value(side))) if number is None else number


def summands_of(
    constraint: Any, keeps: Keeps | None = None
) -> tuple[float, Summands, float]:
    """As :func:`sides_of`. Pyomo would be slow to subtract one side from the other."""
    relation: Any = None if is_matrix_row(constraint) else constraint.expr
    if (lower := LOWER_SIDES.get(type(relation))) is not None:
        left, right = relation.args
        if _may_vary(right) and _may_vary(left):
            return lower, summands(left, right, keeps), 0.0
    lower, body, upper = sides_of(constraint)
    return lower, summands(body, keeps=keeps), upper


def has_valid_value(variable: Any) -> bool:
    if (number := variable.value) is None or not math.isfinite(number):
        return False
    number = float(number)
    bounds = bounds_of(variable)
    lower, upper = (None if each is None else float(each) for each in bounds)
    below = 0.0 if lower is None else lower - number
    if (outside := max(below, 0.0 if upper is None else number - upper)) > 0:
        usual = min(abs(size) for size in (1.0, lower, upper) if size)
        if outside > FEASIBILITY * max(usual, abs(number)):
            return False
    if variable.is_continuous():
        return True
    is_whole = abs(number - round(number)) <= FEASIBILITY
    return (round(number) if is_whole else number) in variable.domain
