"""What each part of a model says about the sizes of its variables."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import expr
from scipy import sparse

from pyomo_cvarcut._arrays import (
    Mask,
    Sparse,
    SparseRows,
    Vector,
    dense_rows,
    row_of_each_entry,
    sum_by,
)
from pyomo_cvarcut._blocks.block_arrays import BlockArrays
from pyomo_cvarcut._expressions.convex.parts import Part
from pyomo_cvarcut._expressions.convex.rewriter import Auxiliary, Row
from pyomo_cvarcut._expressions.linear import linear_terms
from pyomo_cvarcut._expressions.loss_function import GRID
from pyomo_cvarcut._expressions.quadratic import Expansion
from pyomo_cvarcut._expressions.trees import nodes
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE, ConvexTerms
from pyomo_cvarcut._problem.curves import EXP, LOG
from pyomo_cvarcut._problem.implied_bounds import Rows, implied_bounds, split_sides
from pyomo_cvarcut._problem.problem import Program
from pyomo_cvarcut._reductions.big_m import tightened
from pyomo_cvarcut._reductions.scaling.scales import COLUMN_FIT
from pyomo_cvarcut._reductions.scaling.units import typical_point
from pyomo_cvarcut._risk.probabilities import uniform
from pyomo_cvarcut._solve.reading.column_units import (
    HARMLESS,
    HARMLESS_IF_CURVED,
    ScaleHints,
    column_units,
)
from pyomo_cvarcut._solve.reading.model_arrays import ModelArrays

FUNCTIONS = (expr.UnaryFunctionExpression, expr.PowExpression)
#: Those whose argument may be of any size.
SCALE_FREE = ("abs", "sqrt", "log", "log10", "pow")
#: A smaller constant may be there only to keep a variable or an argument above 0.
GUARD = 1e-2
#: The shares of a doubtful unit at which the objective is tried.
SHRINKINGS = 0.25 ** np.arange(60)


def infer_units(arrays: ModelArrays, program: Program, as_expressions: bool) -> Vector:
    """A guess: a power of two for each variable, or 1 if that is near enough.

    ``as_expressions`` is whether the solver gets curved terms in that form.
    """
    lower, upper, integer = program.lower, program.upper, program.integer
    linear, curved = arrays.rows
    own = slice(len(linear))
    matrix = program.matrix[own] if curved else program.matrix
    given = Rows(matrix, program.row_lower[own], program.row_upper[own])
    given = tightened(given, lower, upper, integer)
    is_magnified = as_expressions and not program.is_linear
    harmless = HARMLESS_IF_CURVED if is_magnified else HARMLESS
    positions, terms = np.zeros(program.width, bool), arrays.smooth_terms
    for entry in arrays.blocks:
        positions[entry.positions.matrix.indices] = True
    of_rows = _of_linear_rows(given)
    is_kink = np.array([type(row.label) is Auxiliary for row in linear], bool)
    rows = [of_rows.of_rows(~is_kink)]
    with_curves = [entry for entry in arrays.blocks if entry.risk.curve is not None]
    rows += [
        (_of_block if entry.risk.curve is None else _of_curve)(entry, len(lower))
        for entry in arrays.blocks
    ]
    if curved:
        found = _of_quadratics(curved, arrays.curved_rows)
        rows.append(_with_terms(found, terms and terms.only(terms.owners != OBJECTIVE)))
    if terms is not None:
        constants = terms.offsets[: len(terms)]
        rows.append(_of_arguments(terms.arguments, constants, terms.has_curve(EXP)))
    quadratics = [row for part in arrays.constraints if (row := _as_quadratic(part))]
    needs_tangents = len(quadratics) < len(arrays.general)
    if quadratics and not needs_tangents:
        rows.append(_of_quadratics(quadratics, arrays.multiplied_out(quadratics)))
    is_goal_general = arrays.goal.row is None and not _as_quadratic(arrays.goal)
    others = arrays.general * needs_tangents + [arrays.objective] * is_goal_general
    rows += [_of_functions(arrays, others)] if others else []
    kinks = of_rows.of_rows(is_kink)
    infer = partial(column_units, lower, upper, positions, integer, harmless, kinks)
    known = integer.astype(float)
    units = infer(known, rows, objective := _of_objective(arrays))

    # Suggestions may mislead, but no variable is larger than the rows let it be.
    reach = np.max(np.abs(implied_bounds(given, lower, upper, integer)), axis=0)
    is_too_large = (known == 0) & (reach > 0) & (COLUMN_FIT * reach < units)
    if is_too_large.any():
        known = np.where(is_too_large, reach, known)
        units = infer(known, rows, objective)
    if with_curves:  # How steep a curve is depends on the size of the positions.
        known = np.where(positions, units, known)
        rows += [_of_block(e, len(lower), _steepness(e, units)) for e in with_curves]
        units = infer(known, rows, objective)
    if not others or program.nonlinear is None:
        return units

    # Tangents, taken at positions of the right size, say how large the others are.
    if is_goal_general:
        doubted = infer(known, rows, objective, believes_wide=False)
        units = _shrunk_by_objective(program, units, is_doubted=doubted < units)
    parts = program.nonlinear.in_units(units)
    z = typical_point(lower / units, upper / units)
    if needs_tangents:
        slopes = parts.slopes(z) @ sparse.diags_array(1 / units)
        rows.append(ScaleHints.linear(slopes, 0 * parts.side_sizes, parts.side_sizes))
    if is_goal_general:
        objective = _one_row(parts.objective_slopes(z) / units)
    return infer(np.where(positions, units, known), rows, objective)


def _as_quadratic(part: Part) -> Row | None:
    """A general nonlinear part as it was read, if it is a quadratic with one side."""
    if part.row is not None or (row := part.written) is None:
        return None
    return row if row.has_one_side and row.total.is_quadratic else None


def _shrunk_by_objective(program: Program, large: Vector, is_doubted: Mask) -> Vector:
    """Some units rest on wide ceilings alone. The objective says if those are idle.

    They are if it has a best size for those variables, which is smaller.
    """
    if not is_doubted.any():
        return large
    candidates = [np.where(is_doubted, large * share, large) for share in SHRINKINGS]
    lower, upper = program.lower, program.upper
    points = [typical_point(lower / each, upper / each) * each for each in candidates]
    values = [program.objective(point) for point in points]
    best = int(np.argmin(values))
    return large if np.isclose(values[best], values[-1], 1e-6, 0) else candidates[best]


def _one_row(sizes: Vector, floor: float = 0.0, ceiling: float = 0.0) -> ScaleHints:
    floors, ceilings = np.array([[floor], [ceiling]])
    return ScaleHints.linear(SparseRows.of(sizes[None]), floors, ceilings)


def _of_linear_rows(given: Rows) -> ScaleHints:
    """A band around 0, as on a net exposure, says nothing of the terms that cancel."""
    floors, ceilings = split_sides(given.lower, given.upper)
    is_band = (given.lower < 0) & (given.upper > 0) & ~given.has_one_side
    is_bound = np.diff(given.matrix.indptr) == 1
    floors[is_bound & (floors < GUARD) & given.has_one_side] = 0.0
    return ScaleHints.linear(given.matrix, floors, ceilings * (is_bound | ~is_band))


def _of_block(entry: BlockArrays, width: int, steepness: float = 1.0) -> ScaleHints:
    """One row, of the losses' typical sizes and the limit."""
    survey, sizes = entry.survey, steepness * _loss_sizes(entry, width)
    sizes += abs(dense_rows(entry.sides.matrix, width)).sum(axis=0)
    cap, shift = entry.sides.constants.tolist()
    floor = max(steepness * survey.gross(entry.positions.constants), abs(shift), -cap)
    return _one_row(sizes, floor, max(cap, 0.0))


def _of_curve(entry: BlockArrays, width: int) -> ScaleHints:
    """One row, of the losses and the least size at which the curve passes the limit."""
    assert entry.risk.curve is not None
    values, cap = entry.risk.curve.function.values, entry.sides.constants[0]
    is_over = np.maximum(values(-GRID), values(GRID)) > cap
    has_crossing = cap and is_over.any() and not is_over[0]
    ceiling = GRID[is_over][0] if has_crossing else 0.0
    return _one_row(_loss_sizes(entry, width), 0.0, ceiling)


def _loss_sizes(entry: BlockArrays, width: int) -> Vector:
    mapping, sizes = entry.positions.matrix, entry.survey.floored_sizes
    losses = sizes[row_of_each_entry(mapping)] * abs(mapping.data)
    return sum_by(mapping.indices, losses, width)


def _steepness(entry: BlockArrays, units: Vector) -> float:
    """That of its curve on a sample, where the columns share one unit equally."""
    risk, (mapping, base) = entry.risk, entry.positions
    assert risk.curve is not None
    x = base + mapping @ units[: mapping.shape[1]] / len(base)
    indices, rows = risk.source.sample()
    losses = risk.sign * (rows @ x)
    losses += 0.0 if risk.offsets is None else risk.offsets[indices]
    chances = uniform(1 / len(losses), len(losses))
    return risk.curve.function.steepness(losses, chances, entry.survey.gross(x)) or 1.0


def _of_quadratics(rows: list[Row], expansion: Expansion) -> ScaleHints:
    caps = np.array([min(row.upper, -row.lower) for row in rows])
    floors = np.maximum(abs(expansion.constants), -caps)
    hints = ScaleHints.linear(expansion.matrix, floors, np.maximum(caps, 0.0))
    return hints.with_powers(*expansion.diagonal())


def _with_terms(hints: ScaleHints, terms: ConvexTerms | None) -> ScaleHints:
    """Those of its rows. A logarithm or an exponential is about its weight in size."""
    if terms is None:
        return hints
    owners, count = terms.owners.clip(0), len(hints.floors)
    is_flat = terms.has_curve(LOG, EXP)
    floors = np.maximum(hints.floors, sum_by(owners, terms.weights * is_flat, count))
    # A row of perspectives and their divisor is a norm, whose arguments are that size.
    is_other = ~np.isin(hints.columns, terms.divisors.indices)
    is_norm = (sum_by(hints.rows, is_other.astype(float), count) == 0)[owners]
    is_norm &= terms.is_perspective & (terms.exponents > 1) & (floors[owners] == 0)
    is_power = ~(is_flat | terms.is_perspective) & (terms.exponents > 0)
    powers = np.where(is_norm, 1.0, terms.exponents)
    weights = terms.weights ** (powers / terms.exponents)
    own = row_of_each_entry(arguments := terms.arguments)
    is_used = (is_norm | is_power)[own]
    own, sizes = own[is_used], abs(arguments.data[is_used])
    found = owners[own], arguments.indices[is_used], weights[own] * sizes ** powers[own]
    return replace(hints, floors=floors).with_powers(*found, powers[own])


def _of_arguments(matrix: Sparse, constants: Vector, is_about_one: Mask) -> ScaleHints:
    """In ``log(1 + a * x)`` and in ``exp(a * x)``, the term ``a * x`` is about 1."""
    floors = np.maximum(abs(constants) * (abs(constants) > GUARD), is_about_one)
    return ScaleHints.linear(matrix, floors, 0 * floors)


def _of_functions(arrays: ModelArrays, parts: list[Any]) -> ScaleHints:
    """Those with a linear argument in general nonlinear parts."""
    rows, names = [], []
    for part in parts:
        inside = nodes(getattr(part, "expr", 0))
        for node in (each for each in inside if isinstance(each, FUNCTIONS)):
            if (terms := linear_terms(node.args[0], part.__str__)) is not None:
                rows.append(terms)
                names.append(node.getname())
    arguments = arrays.columns.assemble(rows, lambda i: "A function's argument")
    return _of_arguments(*arguments, ~np.isin(names, SCALE_FREE))


def _of_objective(arrays: ModelArrays) -> ScaleHints:
    """Its terms balance each other, and a square balances its variable's cost."""
    expansion, terms = arrays.objective_rows, arrays.smooth_terms
    cost = dense_rows(expansion.matrix, len(arrays.variables))[0]
    hints = _with_terms(_one_row(cost), terms and terms.only(terms.owners == OBJECTIVE))
    if not len(expansion.weights):
        return hints
    rows, used, weights = expansion.diagonal()
    squares = SparseRows(2 * weights, used, np.arange(len(used) + 1))
    balances = ScaleHints.linear(squares, abs(cost[used]), np.zeros(len(used)))
    return ScaleHints.stack([hints.with_powers(rows, used, weights), balances])
