"""Puts the rows and the objective of a model together as a ``Program``."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_cvarcut._arrays import Mask, Vector, dense_rows, largest_entries, widened
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.quadratic import as_squares, completed, hessian_of
from pyomo_cvarcut._expressions.summands import bounds_of
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE, ConvexTerms
from pyomo_cvarcut._problem.problem import Denominator, Program
from pyomo_cvarcut._risk.limit import LinearForm
from pyomo_cvarcut._solve.reading.exact import completed_start
from pyomo_cvarcut._solve.reading.model_arrays import ModelArrays
from pyomo_cvarcut._solve.reading.nonlinear import Nonlinear

#: A bound that allows a variable this much means "no bound", as in HiGHS.
INFINITE = 1e20


def program_of(arrays: ModelArrays) -> Program:
    """The curved rows come last. This numbers all columns."""
    linear, curved = arrays.rows
    matrix, constants = arrays.multiplied_out(linear)[:2]
    objective, goal = arrays.objective_rows, arrays.goal
    quadratics = arrays.curved_rows if curved else None
    terms = arrays.smooth_terms
    arrays.number_other_variables()

    width, labels = len(arrays.variables), [row.label for row in linear]
    lower, upper, integer = _domains(arrays.variables)
    sides = [(row.lower, row.upper) for row in linear]
    row_lower, row_upper = _bounds(sides, labels, largest_entries(matrix).clip(1.0))
    cost, divisor = dense_rows(objective.matrix, width)
    sign = arrays.sense * goal.row.rate if goal.row else 0.0
    hessian = denominator = nonlinear = None
    if goal.row and objective.weights.any():
        hessian = hessian_of(objective.pairs, objective.weights, width)
    if goal.ratio is not None:
        form = LinearForm(divisor, float(objective.constants[1]))
        denominator = Denominator(form, goal.ratio.is_concave, goal.ratio.is_gain)
    if arrays.general or goal.row is None:
        general = None if goal.row else arrays.objective
        nonlinear = Nonlinear.of(arrays.general, general, arrays.variables, integer)
    values = np.array([variable.value for variable in arrays.variables], float)
    start = completed_start(arrays, values)
    program = Program(
        cost=sign * cost,
        constant=sign * objective.constants[0],
        hessian=hessian if hessian is not None and hessian.nnz else None,
        matrix=widened(matrix, width),
        row_lower=row_lower - constants,
        row_upper=row_upper - constants,
        lower=lower,
        upper=upper,
        integer=integer,
        row_floors=np.zeros(len(linear)),
        row_units=np.ones(len(linear)),
        objective_unit=1.0,
        denominator=denominator,
        start=np.nan_to_num(start, True, np.nan, np.nan, np.nan),
        row_labels=[*labels, *(row.label for row in curved)],
        column_labels=arrays.variables,
        contradiction=_contradiction(arrays.misfit),
        nonlinear=nonlinear,
    )
    squares = None
    if quadratics is not None:
        matrix = widened(quadratics.matrix, width)
        squares = as_squares(quadratics, width)
        upper = np.array([row.upper for row in curved], float) - quadratics.constants
        if squares and not integer.any():  # A shifted square has no perspective.
            matrix, squares, upper = completed(matrix, squares, upper)
        units = np.append(program.row_units, [1 / row.rate for row in curved])
        program = program.with_rows(matrix, np.full(len(upper), -np.inf), upper)
        program = replace(program, row_units=units)
    if (terms := ConvexTerms.stack([squares, terms and terms.widened(width)])) is None:
        return program
    owners = terms.owners + len(linear) * (terms.owners != OBJECTIVE)
    return replace(program, terms=replace(terms, owners=owners, is_exact=True))


def _domains(variables: list[Any]) -> tuple[Vector, Vector, Mask]:
    """Their lower and upper bounds, and which of them are integer."""
    lower, upper = _bounds(list(map(bounds_of, variables)), variables)
    domains, by_domain = [id(variable.domain) for variable in variables], {}
    for key, variable in dict(zip(domains, variables, strict=True)).items():
        if not (variable.is_integer() or variable.is_continuous()):
            raise InputError(
                f"{variable.name} has the domain {variable.domain}; expected "
                "an interval of real numbers or of integers."
            )
        by_domain[key] = variable.is_integer()
    integer = np.array([by_domain[key] for key in domains], bool)
    lower[integer] = np.ceil(lower[integer] - 1e-9)
    upper[integer] = np.floor(upper[integer] + 1e-9)
    return lower, upper, integer


def _bounds(
    pairs: list[tuple[Any, Any]], owners: list[Any], sizes: Vector | float = 1.0
) -> tuple[Vector, Vector]:
    lower = np.array([-np.inf if low is None else low for low, _ in pairs], float)
    upper = np.array([np.inf if high is None else high for _, high in pairs], float)
    for i in np.flatnonzero(np.isnan(lower) | np.isnan(upper))[:1]:
        raise InputError(f"{owners[i].name} has NaN as a bound.")
    lower[lower <= -INFINITE * sizes] = -np.inf
    upper[upper >= INFINITE * sizes] = np.inf
    return lower, upper


def _contradiction(misfit: Any) -> str:
    """Why no point is feasible, if a fixed variable shows that already."""
    if misfit is None:
        return ""
    return (
        f"{misfit.name} is fixed at {misfit.value:g}, outside its "
        f"bounds {misfit.bounds} or its domain {misfit.domain}."
    )
