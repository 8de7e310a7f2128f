"""Reads a Pyomo model into arrays, in the user's units."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ActiveComponent
from pyomo.core.kernel.base import ICategorizedObject
from scipy import sparse

from pyomo_cvarcut._arrays import (
    Mask,
    Sparse,
    Vector,
    dense_rows,
    row_of_each_entry,
    widened,
)
from pyomo_cvarcut._component.base import active_states
from pyomo_cvarcut._component.block_arrays import BlockArrays
from pyomo_cvarcut._component.expressions import is_matrix_row, variables_in
from pyomo_cvarcut._component.guard import Guard
from pyomo_cvarcut._component.linear import (
    Affine,
    Columns,
    linear_terms,
)
from pyomo_cvarcut._engine.gate import FEASIBILITY
from pyomo_cvarcut._errors import NO_KERNEL, InputError
from pyomo_cvarcut._solving.translate.products import (
    Quadratic,
    long_quadratic,
    quadratic_terms,
)
from pyomo_cvarcut._solving.translate.quadratics import QuadraticRow, read_quadratic

#: A bound that allows a variable this much means "no bound", as in HiGHS.
INFINITE = 1e20
UNDERSTOOD = {pyo.Block, pyo.Constraint, pyo.Objective, pyo.SOSConstraint, pyo.Suffix}
#: What turns each kind of component that solvers do not take into constraints.
TRANSFORMATIONS = {
    "Disjunction": "gdp.bigm",
    "Disjunct": "gdp.bigm",
    "LogicalConstraint": "contrib.logical_to_disjunctive",
    "Complementarity": "mpec.simple_disjunction",
    "Arc": "network.expand_arcs",
}


class ModelArrays:
    """The active parts of a model. Fixed variables and Params count as constants.

    With ``as_squares``, no solver will be given a quadratic constraint's expression.
    """

    def __init__(self, model: Any, as_squares: bool = False) -> None:
        _check_model(model)
        self.matrix: Sparse
        self.columns = Columns()
        self.variables = self.columns.variables
        #: Constraints that only the solver can read: nonlinear ones and SOS.
        self.opaque = list(model.component_data_objects(pyo.SOSConstraint, active=True))
        self.blocks = [BlockArrays.read(s, self.columns) for s in active_states(model)]
        self._read_constraints(model)
        self._read_objective(model)
        #: Why no point is feasible, if a fixed variable shows that already.
        self.contradiction = ""
        self._add_unnumbered_variables(model, as_squares)
        self.has_placeholder = not self.variables
        if self.has_placeholder:  # Solvers will not judge the rows of an empty model.
            placeholder = pyo.Var(bounds=(0, 0))
            placeholder.construct()
            self.columns.number(placeholder)
        self._read_variables()

        width = len(self.variables)
        self.matrix = widened(self.matrix, width)
        self.cost = dense_rows(self._cost, width)[0]
        self.hessian = self._hessian(width)

    @cached_property
    def quadratic_rows(self) -> tuple[list[QuadraticRow], Affine] | None:
        """The opaque constraints and their linear parts, if all are quadratic."""
        rows = []
        for constraint in self.opaque:
            known = self._long_quadratics.get(id(constraint))
            if (row := read_quadratic(constraint, self.columns, known)) is None:
                return None
            rows.append(row)
        names = [f"The constraint {row.constraint.name}" for row in rows]
        return rows, self.columns.assemble(
            [row.terms for row in rows], names.__getitem__
        )

    def _read_constraints(self, model: Any) -> None:
        # The blocks' own rows say nothing that their limits do not.
        own = {id(row) for each in self.blocks for row in each.state.own_cuts()}
        self.constraints: list[Any] = []
        self._long_quadratics: dict[int, Quadratic] = {}
        rows, bounds = [], []
        for constraint in active_constraints(model):
            if id(constraint) in own or isinstance(constraint, Guard):
                continue
            lower, body, upper = _sides(constraint)
            form = long_quadratic(body, self.columns, constraint.__str__)
            if form is not None and form.weights.any():
                self._long_quadratics[id(constraint)] = form
                terms = None
            else:
                terms = linear_terms(body, constraint.__str__)
            if terms is None:
                self.opaque.append(constraint)
                continue
            self.constraints.append(constraint)
            rows.append(terms)
            bounds.append((lower, upper))
        self.matrix, constants = self.columns.assemble(
            rows, lambda i: f"The constraint {self.constraints[i].name}"
        )
        largest = np.ones(len(rows))
        np.maximum.at(largest, row_of_each_entry(self.matrix), abs(self.matrix.data))
        lower, upper = _as_bounds(bounds, self.constraints, INFINITE * largest)
        self.row_lower, self.row_upper = lower - constants, upper - constants

    def _read_objective(self, model: Any) -> None:
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) > 1:
            names = ", ".join(objective.name for objective in objectives)
            raise InputError(f"The model has several active objectives: {names}.")
        self.objective = objectives[0] if objectives else None
        self.sense = float(objectives[0].sense) if objectives else 1.0
        expression = objectives[0].expr if objectives else 0.0
        form, is_quadratic = quadratic_terms(
            expression, self.columns, lambda: "The objective"
        )
        self.is_objective_opaque = not is_quadratic
        self._cost, (self.constant,) = self.columns.assemble(
            [form.terms], lambda i: "The objective"
        )
        _, self._pairs, self._curvatures = form
        if not np.isfinite(self._curvatures).all():
            raise InputError("The objective holds NaN or infinity.")

    def _hessian(self, width: int) -> Sparse | None:
        if not self._curvatures.any():
            return None
        half = sparse.csr_array(
            (self._curvatures, np.transpose(self._pairs)), (width, width)
        )
        return sparse.csr_array(half + half.T)

    def _add_unnumbered_variables(self, model: Any, as_squares: bool) -> None:
        """Those in opaque parts, and those with no effect that lack a valid value."""
        parts: list[Any] = [*self.opaque, *[self.objective] * self.is_objective_opaque]
        for part in parts:
            if as_squares and id(part) in self._long_quadratics:
                continue
            for variable in variables_in(part):
                if not variable.fixed:
                    self.columns.number(variable)
                elif variable.value is None:
                    raise InputError(
                        f"{part.name} uses a fixed variable that has no value."
                    )
        unfit = {
            id(variable)
            # An active row may use those of a deactivated block, or of another block.
            for variable in (model.model() or model).component_data_objects(pyo.Var)
            if variable not in self.columns and not _has_valid_value(variable)
        }
        for variable in self._used_variables() if unfit else ():
            if id(variable) in unfit and not variable.fixed:
                self.columns.number(variable)
            elif id(variable) in unfit and variable.value is not None:
                self.contradiction = (
                    f"{variable.name} is fixed at {variable.value:g}, outside its "
                    f"bounds {variable.bounds} or its domain {variable.domain}."
                )

    def _used_variables(self) -> Iterator[Any]:
        parts = [*self.constraints, *self.opaque, self.objective]
        for arrays in self.blocks:
            definition = arrays.state.definition
            parts += [*definition.terms, definition.limit, definition.shift]
        return (variable for part in parts for variable in variables_in(part))

    def _read_variables(self) -> None:
        if any(isinstance(v, ICategorizedObject) for v in self.variables):
            raise InputError(NO_KERNEL)
        bounds = [variable.bounds for variable in self.variables]
        self.lower, self.upper = _as_bounds(bounds, self.variables, INFINITE)
        integer = {}
        for variable in self.variables:
            if id(variable.domain) not in integer:
                if not (variable.is_integer() or variable.is_continuous()):
                    raise InputError(
                        f"{variable.name} has the domain {variable.domain}; expected "
                        "an interval of real numbers or of integers."
                    )
                integer[id(variable.domain)] = variable.is_integer()
        self.integer: Mask = np.array(
            [integer[id(v.domain)] for v in self.variables], bool
        )
        self.lower[self.integer] = np.ceil(self.lower[self.integer] - 1e-9)
        self.upper[self.integer] = np.floor(self.upper[self.integer] + 1e-9)


def active_constraints(model: Any) -> list[Any]:
    """Each once, whatever refers to it. Pyomo's walk fails on a MatrixConstraint."""
    components = model.component_objects(pyo.Constraint, active=True)
    found = {id(row): row for component in components for row in component.values()}
    return [row for row in found.values() if row.active]


def _check_model(model: Any) -> None:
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


def _sides(constraint: Any) -> tuple[Any, Any, Any]:
    try:
        if is_matrix_row(constraint):
            lower, upper = constraint.lower, constraint.upper
            return _number(lower), constraint.body, _number(upper)
        return constraint.to_bounded_expression(evaluate_bounds=True)
    except ValueError as error:
        raise InputError(f"{constraint.name} cannot be evaluated: {error}") from error


def _number(bound: Any) -> float | None:
    return None if bound is None else pyo.value(bound)


def _as_bounds(
    pairs: list[tuple[Any, Any]], owners: list[Any], infinite: Vector | float
) -> tuple[Vector, Vector]:
    lower = np.array([-np.inf if low is None else low for low, _ in pairs], float)
    upper = np.array([np.inf if high is None else high for _, high in pairs], float)
    for i in np.flatnonzero(np.isnan(lower) | np.isnan(upper))[:1]:
        raise InputError(f"{owners[i].name} has NaN as a bound.")
    lower[lower <= -infinite], upper[upper >= infinite] = -np.inf, np.inf
    return lower, upper


def _has_valid_value(variable: Any) -> bool:
    if (number := variable.value) is None or not math.isfinite(number):
        return False
    lower, upper = variable.bounds
    below = 0.0 if lower is None else lower - number
    if (outside := max(below, 0.0 if upper is None else number - upper)) > 0:
        usual = min(abs(size) for size in (1.0, lower, upper) if size)
        if outside > FEASIBILITY * max(usual, abs(number)):
            return False
    if variable.is_continuous():
        return True
    is_whole = abs(number - round(number)) <= FEASIBILITY
    return (round(number) if is_whole else number) in variable.domain
