"""What each part of a model says about the sizes of its variables."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import expr
from scipy import sparse

from pyomo_cvarcut._arrays import (
    Mask,
    SparseRows,
    Vector,
    dense_rows,
    row_of_each_entry,
    sum_by,
)
from pyomo_cvarcut._blocks.block_arrays import BlockArrays
from pyomo_cvarcut._expressions.curved_rows import CurvedRow, pure_squares
from pyomo_cvarcut._expressions.linear import Affine, linear_terms
from pyomo_cvarcut._expressions.trees import nodes
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE, ConvexTerms
from pyomo_cvarcut._problem.curves import EXP, LOG
from pyomo_cvarcut._problem.implied_bounds import Rows, implied_bounds, split_sides
from pyomo_cvarcut._reductions.big_m import tightened
from pyomo_cvarcut._reductions.scaling.scales import COLUMN_FIT
from pyomo_cvarcut._reductions.scaling.units import typical_point
from pyomo_cvarcut._solve.reading.column_units import (
    HARMLESS,
    HARMLESS_IF_CURVED,
    Evidence,
    column_units,
)
from pyomo_cvarcut._solve.reading.model_arrays import ModelArrays
from pyomo_cvarcut._solve.reading.nonlinear import Nonlinear

FUNCTIONS = (expr.UnaryFunctionExpression, expr.PowExpression)
#: Those whose argument may be of any size.
SCALE_FREE = ("abs", "sqrt", "log", "log10", "pow")
#: A smaller constant may be there only to keep a variable or an argument above 0.
GUARD = 1e-2
#: The shares of a doubtful unit at which the objective is tried.
SHRINKINGS = 0.25 ** np.arange(60)


def infer_units(arrays: ModelArrays) -> Vector:
    """A guess: a power of two for each variable, or 1 if that is near enough."""
    width, lower, upper = len(arrays.variables), arrays.lower, arrays.upper
    given = Rows(arrays.matrix, arrays.row_lower, arrays.row_upper)
    given = tightened(given, lower, upper, arrays.integer)
    is_curved = (
        arrays.opaque or arrays.is_objective_opaque or arrays.hessian is not None
    )
    harmless = HARMLESS_IF_CURVED if is_curved and not arrays.takes_curves else HARMLESS
    positions, terms = np.zeros(width, bool), arrays.terms
    for entry in arrays.blocks:
        positions[entry.positions.matrix.indices] = True
    rows = [_of_linear_rows(given), *(_of_block(e, width) for e in arrays.blocks)]
    if quadratics := arrays.quadratic_rows if arrays.opaque else None:
        rows.append(_of_curved_rows(*quadratics))
    if arrays.curved_linear is not None:
        found = _of_curved_rows(arrays.curved_rows, arrays.curved_linear)
        rows.append(_with_terms(found, terms and terms.only(terms.owners != OBJECTIVE)))
    if terms is not None:
        rows.append(_of_inputs(terms))
    is_quadratic = quadratics is not None
    others = [*arrays.opaque * (not is_quadratic)]
    others += [arrays.objective] * arrays.is_objective_opaque
    rows += [_of_arguments(arrays, others)] if others else []
    infer = partial(column_units, lower, upper, positions, arrays.integer, harmless)
    known = arrays.integer.astype(float)
    units = infer(known, rows, objective := _of_objective(arrays))

    # Suggestions may mislead, but no variable is larger than the rows let it be.
    reach = np.max(np.abs(implied_bounds(given, lower, upper, arrays.integer)), axis=0)
    is_too_large = (known == 0) & (reach > 0) & (COLUMN_FIT * reach < units)
    if is_too_large.any():
        known = np.where(is_too_large, reach, known)
        units = infer(known, rows, objective)
    if not others:
        return units

    # Tangents, taken at positions of the right size, say how large the others are.
    if arrays.is_objective_opaque:
        doubted = infer(known, rows, objective, believes_wide=False)
        units = _shrunk_by_objective(arrays, units, is_doubted=doubted < units)
    parts = Nonlinear.of(arrays, units, arrays.is_objective_opaque)
    z = typical_point(lower / units, upper / units)
    if not is_quadratic:
        slopes = parts.slopes(z) @ sparse.diags_array(1 / units)
        rows.append(Evidence.linear(slopes, 0 * parts.side_sizes, parts.side_sizes))
    if arrays.is_objective_opaque:
        objective = _one_row(parts.objective_slopes(z) / units)
    return infer(np.where(positions, units, known), rows, objective)


def _shrunk_by_objective(
    arrays: ModelArrays, large: Vector, is_doubted: Mask
) -> Vector:
    """Some units rest on wide ceilings alone. The objective says if those are idle.

    They are if it has a best size for those variables, which is smaller.
    """
    if not is_doubted.any():
        return large
    parts = Nonlinear.of(arrays, large, with_objective=True)
    candidates = [np.where(is_doubted, large * share, large) for share in SHRINKINGS]
    lower, upper = arrays.lower, arrays.upper
    points = [typical_point(lower / each, upper / each) * each for each in candidates]
    values = [parts.objective_at(point / large) for point in points]
    best = int(np.argmin(values))
    return large if np.isclose(values[best], values[-1], 1e-6, 0) else candidates[best]


def _one_row(sizes: Vector, floor: float = 0.0, ceiling: float = 0.0) -> Evidence:
    return Evidence.linear(SparseRows.of(sizes[None]), *np.array([[floor], [ceiling]]))


def _of_linear_rows(given: Rows) -> Evidence:
    """A band around 0, as on a net exposure, says nothing of the terms that cancel."""
    floors, ceilings = split_sides(given.lower, given.upper)
    is_band = (given.lower < 0) & (given.upper > 0) & ~given.has_one_side
    is_bound = np.diff(given.matrix.indptr) == 1
    floors[is_bound & (floors < GUARD) & given.has_one_side] = 0.0
    return Evidence.linear(given.matrix, floors, ceilings * (is_bound | ~is_band))


def _of_block(entry: BlockArrays, width: int) -> Evidence:
    """One row, of the losses' typical sizes and the limit."""
    survey, mapping = entry.survey, entry.positions.matrix
    losses = survey.floored_sizes[row_of_each_entry(mapping)] * abs(mapping.data)
    sizes = sum_by(mapping.indices, losses, width)
    sizes += abs(dense_rows(entry.sides.matrix, width)).sum(axis=0)
    cap, shift = entry.sides.constants.tolist()
    floor = max(survey.gross(entry.positions.constants), abs(shift), -cap)
    return _one_row(sizes, floor, max(cap, 0.0))


def _of_curved_rows(rows: list[CurvedRow], linear_parts: Affine) -> Evidence:
    linear, constants = linear_parts
    upper = np.array([row.upper for row in rows])
    floors = np.maximum(abs(constants), -upper)
    evidence = Evidence.linear(linear, floors, np.maximum(upper, 0.0))
    return evidence.with_powers(*pure_squares(rows))


def _with_terms(evidence: Evidence, terms: ConvexTerms | None) -> Evidence:
    """Those of its rows. A logarithm or an exponential is about its weight in size."""
    if terms is None:
        return evidence
    owners, count = terms.owners.clip(0), len(evidence.floors)
    is_flat = terms.has_curve(LOG, EXP)
    floors = np.maximum(evidence.floors, sum_by(owners, terms.weights * is_flat, count))
    # A row of perspectives and their divisor is a norm, whose arguments are that size.
    is_other = ~np.isin(evidence.columns, terms.divisors.indices)
    is_norm = (sum_by(evidence.rows, is_other.astype(float), count) == 0)[owners]
    is_norm &= terms.is_perspective & (terms.exponents > 1) & (floors[owners] == 0)
    is_power = ~(is_flat | terms.is_perspective) & (terms.exponents > 0)
    powers = np.where(is_norm, 1.0, terms.exponents)
    weights = terms.weights ** (powers / terms.exponents)
    own = row_of_each_entry(arguments := terms.arguments)
    is_used = (is_norm | is_power)[own]
    own, sizes = own[is_used], abs(arguments.data[is_used])
    found = owners[own], arguments.indices[is_used], weights[own] * sizes ** powers[own]
    return replace(evidence, floors=floors).with_powers(*found, powers[own])


def _of_inputs(terms: ConvexTerms) -> Evidence:
    """As :func:`_of_arguments`."""
    shifts = abs(terms.offsets[: len(terms)])
    floors = np.maximum(shifts * (shifts > GUARD), terms.has_curve(EXP))
    return Evidence.linear(terms.arguments, floors, 0 * floors)


def _of_arguments(arrays: ModelArrays, parts: list[Any]) -> Evidence:
    """In ``log(1 + a * x)`` and in ``exp(a * x)``, the term ``a * x`` is about 1."""
    rows, floors = [], []
    for node in (node for part in parts for node in nodes(getattr(part, "expr", 0))):
        if not isinstance(node, FUNCTIONS):
            continue
        if (terms := linear_terms(node.args[0], node.__str__)) is not None:
            shift = abs(terms.constant) if abs(terms.constant) > GUARD else 0.0
            rows.append(terms)
            floors.append(shift if node.getname() in SCALE_FREE else max(shift, 1.0))
    matrix = arrays.columns.assemble(rows, lambda i: "A function's argument").matrix
    return Evidence.linear(matrix, np.array(floors), np.zeros(len(rows)))


def _of_objective(arrays: ModelArrays) -> Evidence:
    """Its terms balance each other, and a square balances its variable's cost."""
    curved = arrays.terms and arrays.terms.only(arrays.terms.owners == OBJECTIVE)
    terms = _with_terms(_one_row(arrays.cost), curved)
    if arrays.hessian is None:
        return terms
    curvatures = arrays.hessian.diagonal()
    used = np.flatnonzero(curvatures)
    squares = SparseRows(curvatures[used], used, np.arange(len(used) + 1))
    balances = Evidence.linear(squares, abs(arrays.cost[used]), np.zeros(len(used)))
    terms = terms.with_powers(0 * used, used, curvatures[used] / 2)
    return Evidence.stack([terms, balances])
