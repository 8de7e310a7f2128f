"""First iterates for the system of ``system.py``: from cold, or from a like system's.

mu is the mean of ``slacks * duals``. Steps are long where each product is near it.
"""

import numpy as np
from scipy.sparse.linalg import lsqr

from pyomo_cvarcut._algorithms.interior.system import Iterate, System
from pyomo_cvarcut._arrays import Indices, Vector

#: From cold, a row's product is at most this multiple of a usual hinge's.
MOST_UNEVEN = 100.0
#: A hinge joins at least this far from its kink, in units of mu over its largest dual.
JOINING_DISTANCE = 5.0
#: How often a start is moved towards the terms' domain.
MOST_PUSHES = 5


def cold_start(system: System, start: Vector) -> Iterate:
    """Duals that make r_dual small, and slacks that are well away from zero."""
    y, own = np.append(start, np.zeros(len(system.b))), system.own
    y = _within_domain(system, y)
    starts = [each.start(y) for each in system.hinge_sums]
    u, row_slacks, row_duals, hinge_duals = np.hstack(starts)
    margins = np.minimum(u, row_slacks)
    # Prices at which the sums' slopes are about as large as the objective's.
    slopes, gradient = system.a + system.P_t(row_duals), system.program.gradient(y)
    cost, sizes = abs(gradient[own]), abs(slopes[:, own])
    p = (cost.sum() + 1e-2) / (sizes[:, cost > 0].sum(axis=1) + 1e-2)
    p = np.minimum(p / len(p), 1e2)
    # Of a limit that is a variable of the objective, value and price are known.
    for i, j in _limit_variables(system):
        y[j], a = 0.0, system.a
        y[j] = (system.b - a @ y - system.w_dot(u + margins))[i] / a[i, j]
        p[i] = -gradient[j] / a[i, j] / np.count_nonzero(a[:, j])

    # A bound takes the reduced cost that presses on it. Beyond that, each row gets a
    # dual that suits its columns, or less where its product would be too large.
    pressure, prices = _pressure(system, gradient + p @ slopes), system.by_hinge(p)
    by_column = cost + p @ sizes
    by_column[by_column == 0] = usual = by_column.mean() + 1e-3
    entries = abs(system.J(y)[0][:, own])
    suited = (entries.sign() @ by_column + 1e-3 * usual) / (entries.sum(axis=1) + 1e-3)
    most = MOST_UNEVEN * np.mean(prices * row_slacks * row_duals)
    product = min(np.mean(abs(y[own]) * by_column) + 1e-6, most)
    slacks = np.maximum(system.room(y), 0) + product / (suited + pressure)
    duals = np.minimum(suited, 10 * product / slacks) + pressure
    return Iterate(
        y,
        np.zeros(len(system.e)),
        np.concatenate([slacks, row_slacks, u, system.w_dot(margins)]),
        np.concatenate([duals, prices * row_duals, prices * hinge_duals, p]),
    )


def warm_start(system: System, start: Vector, other: System, point: Iterate) -> Iterate:
    """The other system's point, where it has the same names. The rest joins at mu."""
    y = np.append(start, np.zeros(len(system.b)))
    _copy(point.y, other.column_names, y, system.column_names)
    y = _within_domain(system, y, 0.0)
    of_rows = np.zeros(len(system.e))
    _copy(point.equality_duals, other.equality_names, of_rows, system.equality_names)
    old, mu = np.array([point.slacks, point.duals]), np.mean(point.slacks * point.duals)
    new = slacks, duals = np.zeros((2, system.sums.stop))
    new[:, system.sums] = old[:, other.sums]

    # A hinge near its kink, or beyond, joins as if it were well short of it. Steps
    # absorb that error in r_ineq far sooner than that of a large dual in r_dual.
    rows, hinges, sides = system.rows, system.hinges, system.sides
    most = system.w_times(duals[system.sums]) + 1e-100
    distances = np.maximum(-system.P(y) - system.k, JOINING_DISTANCE * mu / most)
    slacks[rows] = distances + mu / most
    duals[rows] = mu / slacks[rows]
    duals[hinges] = most - duals[rows]
    slacks[hinges] = mu / duals[hinges]
    _copy(old[:, other.rows], other.hinge_names, new[:, rows], system.hinge_names)
    _copy(old[:, other.hinges], other.hinge_names, new[:, hinges], system.hinge_names)
    _copy(old[:, other.sides], other.side_names, new[:, sides], system.side_names)

    carried = Iterate(y, of_rows, slacks, duals)
    if len(added := np.flatnonzero(slacks[sides] == 0)):
        ratio = abs(system.program.cost[system.own]).mean() / (abs(start).mean() + 1e-3)
        pressure = _pressure(system, system.r_dual(carried))
        least = mu / np.maximum(pressure, np.sqrt(mu * (ratio + 1e-3)))
        slacks[added] = (np.maximum(system.room(y), 0) + least)[added]
        duals[added] = mu / slacks[added]
    return carried


def _within_domain(system: System, y: Vector, margin: float = 1e-3) -> Vector:
    """Moved if need be, so that what a term needs positive is so by this share."""
    terms = system.terms
    if terms is None or not terms.must_be_positive.any():
        return y
    rows, offsets = terms.positive_inputs
    usual = np.mean(abs(rows @ y + offsets)) or 1.0
    for _ in range(MOST_PUSHES):
        values = rows @ y + offsets
        if not (is_outside := values <= margin * usual).any():
            break
        y = y + lsqr(rows[is_outside], usual / 10 - values[is_outside])[0]
    return y


def _pressure(system: System, reduced_costs: Vector) -> Vector:
    """For each row of G that is a bound, the reduced cost that presses on it."""
    is_bound = np.diff(system.G.indptr) == 1
    return np.asarray(np.maximum(-(system.G @ reduced_costs), 0) * is_bound)


def _limit_variables(system: System) -> list[tuple[int, int]]:
    """Sums, each with a column that gives it room, has a cost and is in no row."""
    is_held = abs(system.E).sum(axis=0) + abs(system.G).sum(axis=0) > 0
    for each in system.hinge_sums:
        is_held[each.columns] = True
    if system.terms is not None:
        is_held[system.terms.matrix.indices] = True
    signs = system.a * system.program.cost * ~is_held
    columns = signs.argmin(axis=1)
    return [(i, j) for i, j in enumerate(columns.tolist()) if signs[i, j] < 0]


def _copy(values: Vector, names: Indices, target: Vector, own: Indices) -> None:
    """Into the target, wherever one of its ``own`` names is among those."""
    _, sources, places = np.intersect1d(
        names, own, assume_unique=True, return_indices=True
    )
    target[..., places] = values[..., sources]
