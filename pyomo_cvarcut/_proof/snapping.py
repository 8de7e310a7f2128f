"""Moves a solver's point exactly onto the bounds and kinks that it is next to.

An interior-point method stops just short of them. Whether the moved point will do is
for the check to say.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._arrays import (
    Indices,
    Mask,
    Vector,
    row_of_each_entry,
    scaled_columns,
    scaled_rows,
    sum_by,
)
from pyomo_cvarcut._problem import feasibility
from pyomo_cvarcut._problem.curves import LOG, POWER, RECIPROCAL, SQUARE
from pyomo_cvarcut._problem.implied_bounds import Rows
from pyomo_cvarcut._problem.problem import Program
from pyomo_cvarcut._proof.rounding import ROUNDING
from pyomo_cvarcut._proof.sizes import column_sizes, gross

#: In units of the columns. The last is for an optimum so flat that a solver stops well
#: short of it, as that of a fourth power.
REACHES = (1e-6, 1e-8, 1e-11, 0.0, 1e-2)
VERTEX_REACHES = (1e-11, 0.0, 1e-8, 1e-6)
#: How often values are passed on from row to row.
PROPAGATIONS = 4


def near_points(answer: Answer, units: Vector, *, is_vertex: bool) -> Iterator[Vector]:
    """Different ones, to be tried in turn. A vertex is off by rounding at most."""
    tried: list[Vector] = []
    if not is_vertex and answer.point is not None:
        # Dust is dust in too small a unit too.
        sizes = column_sizes(answer.problem, answer.point).most
        units = np.clip(sizes, units, 1024 * units)
    for share in VERTEX_REACHES if is_vertex else REACHES:
        found = _snapped(answer, units, share)
        if not any(np.array_equal(found, each) for each in tried):
            tried.append(found)
            yield found


def _snapped(answer: Answer, units: Vector, share: float) -> Vector:
    """No column is taken to be at anything further off than this share of its unit."""
    program, z = answer.problem.program, answer.point
    assert z is not None
    reach, lower, upper = share * units, program.lower, program.upper
    if (terms := program.terms) is not None:  # A logarithm needs its little room.
        arguments = terms.arguments
        is_steep = terms.has_curve(LOG, RECIPROCAL) & (terms.offsets[: len(terms)] <= 0)
        reach[arguments.indices[is_steep[row_of_each_entry(arguments)]]] = 0.0
    start = z = np.clip(feasibility.rounded(program, z), lower, upper)
    is_held = program.integer.copy()
    for places in (lower, upper, np.clip(0.0, lower, upper)):
        is_near = ~is_held & (abs(z - places) <= reach)
        z, is_held = np.where(is_near, places, z), is_held | is_near
    rows = _with_kinks(program)
    for _ in range(PROPAGATIONS):
        columns, values = _pinned(rows, z, is_held)
        is_near = abs(values - z[columns]) <= reach[columns]
        is_near &= (lower[columns] <= values) & (values <= upper[columns])
        if not is_near.any():
            break
        z[columns[is_near]], is_held[columns[is_near]] = values[is_near], True
    if (abs(z - start) > ROUNDING * units).any():
        # A column moves in proportion to its distance from its bounds.
        rooms = np.minimum(np.minimum(z - lower, upper - z), units) * ~is_held
        z = np.clip(z + _compensation(answer, start, z, rooms), lower, upper)
    return _without_dust(program, z, units, is_held, reach) + 0.0


@np.errstate(all="ignore")
def _compensation(answer: Answer, start: Vector, z: Vector, rooms: Vector) -> Vector:
    """The least move that takes the binding rows and limits back to where they were."""
    program = answer.problem.program
    linear = program.linearised(program.ratios(start))
    before, sizes = linear.matrix @ start, gross(linear.matrix, start)
    wanted = np.clip(before, linear.row_lower, linear.row_upper)
    slacks = np.minimum(wanted - linear.row_lower, linear.row_upper - wanted)
    after = linear.matrix @ z
    binds = slacks <= np.maximum(feasibility.FEASIBILITY * sizes, abs(after - before))
    parts, lacking = [linear.matrix[binds]], [(wanted - after)[binds]]
    prices = answer.duals.cuts if answer.duals else []
    for limit, pairs in zip(answer.problem.limits, prices, strict=False):
        if cuts := [
            rate * limit.excess(cut).coefficients for rate, cut in pairs if cut
        ]:
            parts.append(
                sparse.csr_array(slopes := np.sum(cuts, axis=0, keepdims=True))
            )
            lacking.append(slopes @ (start - z))
    rows = scaled_columns(sparse.vstack(parts, "csr"), rooms)
    norms = sum_by(row_of_each_entry(rows), rows.data**2, rows.shape[0]) ** 0.5
    is_used = (norms > 0) & (norms < np.inf)
    rows = scaled_rows(rows[is_used], 1 / norms[is_used])
    targets = np.concatenate(lacking)[is_used] / norms[is_used]
    if not targets.any():
        return np.zeros(len(z))
    return np.nan_to_num(
        rooms * lsqr(rows, targets, atol=1e-8, btol=1e-8, iter_lim=60)[0]
    )


def _with_kinks(program: Program) -> Rows:
    """The linear rows, and one for where each power is 0."""
    rows, terms = program.linear_rows, program.terms
    if terms is None:
        return rows
    own = np.flatnonzero(terms.has_curve(SQUARE, POWER))
    own = own[np.diff(terms.matrix.indptr)[own] == 1]
    if not len(own):
        return rows
    matrix = sparse.vstack([rows.matrix, terms.matrix[own]], "csr")
    return Rows(matrix, *(np.append(side, -terms.offsets[own]) for side in rows[1:]))


@np.errstate(invalid="ignore")
def _pinned(rows: Rows, z: Vector, is_held: Mask) -> tuple[Indices, Vector]:
    """Each column that is its row's last not to be held, at the row's nearer side."""
    columns, ends = rows.ends_of_last_columns(z, is_held)
    nearer = np.argmin(abs(ends - z[columns]), axis=0)
    return columns, ends[nearer, np.arange(len(columns))]


def _without_dust(
    program: Program, z: Vector, units: Vector, is_held: Mask, reach: Vector
) -> Vector:
    """Mends by one column each row whose terms are too small for a solver to heed."""
    linear, is_moved = program.linear_rows, program.integer.copy()
    for _ in range(PROPAGATIONS):
        matrix, lower, upper = _with_tangents(linear, program, z)
        values = matrix @ z
        lacking = np.clip(values, lower, upper) - values
        noise = 0.1 * feasibility.FEASIBILITY * gross(matrix, z * ~program.integer)
        is_broken = abs(lacking) > noise + ROUNDING * gross(matrix, z)
        if not is_broken.any():
            break
        owners = row_of_each_entry(matrix)
        (entries,) = np.nonzero(is_broken[owners] & ~is_moved[matrix.indices])
        owners, columns = owners[entries], matrix.indices[entries]
        steps = lacking[owners] / matrix.data[entries]
        moved = z[columns] + steps
        can_move = (program.lower[columns] <= moved) & (moved <= program.upper[columns])
        can_move &= abs(steps) <= np.maximum(reach, 1e-6 * units)[columns]
        # In each row, the least move of a column that is not held, if there is one.
        order = np.lexsort([abs(steps) / units[columns], is_held[columns], owners])
        order = order[can_move[order]]
        chosen = order[np.unique(owners[order], return_index=True)[1]]
        z = z.copy()
        z[columns[chosen]], is_moved[columns[chosen]] = moved[chosen], True
    return z


@np.errstate(invalid="ignore")
def _with_tangents(rows: Rows, program: Program, z: Vector) -> Rows:
    """These rows, and the tangent at z of each general nonlinear constraint."""
    if (nonlinear := program.nonlinear) is None:
        return rows
    slopes, (above_lower, below_upper) = nonlinear.slopes(z), nonlinear.rooms(z)
    slopes.eliminate_zeros()
    return Rows(
        sparse.vstack([rows.matrix, slopes], "csr"),
        np.append(rows.lower, slopes @ z - above_lower),
        np.append(rows.upper, slopes @ z + below_upper),
    )
