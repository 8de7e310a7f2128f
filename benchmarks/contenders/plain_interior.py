"""A rival: Mehrotra's method on all scenarios, with dense algebra and no tricks.

It minimises a convex quadratic subject to `E y = e`, `G y + squares <= g` and, for each
limit, `P y + k <= u`, `0 <= u` and `a @ y + w @ u <= b`. The hinges u are eliminated,
so each iteration factorises one matrix in y. It gets the package's scaled `Program`,
which takes the same reading of the model, and shares no other code with it.
"""

from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from benchmarks.models.case import Array
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE
from pyomo_cvarcut._reductions.scaling.reduction import Scaling
from pyomo_cvarcut._solve.reading.translation import Translation

ACCURACY = 1e-7
MOST_ITERATIONS = 200
#: Beyond so many columns and equalities, dense algebra is no rival.
MOST_UNKNOWNS = 3000


class DenseHinges(NamedTuple):
    """P has only the `columns`, of which the last is the threshold."""

    columns: Array
    P: Array
    k: Array
    w: Array
    a: Array
    b: float


def plain_interior(model: Any, time_limit: float) -> float | None:
    """The objective, or None if it has not converged within the time."""
    deadline, translation = perf_counter() + time_limit, Translation(model, 1e-6)
    problem = Scaling(translation.guess).apply(translation.problem)
    program, limits = problem.program, problem.limits
    endless = np.full(len(limits), np.inf)
    wider = program.with_columns(-endless, endless)
    if wider.width + (program.row_lower == program.row_upper).sum() > MOST_UNKNOWNS:
        return None
    sums = [_hinges(e, program.width + i, wider.width) for i, e in enumerate(limits)]
    with np.errstate(all="ignore"):
        y = _minimise(wider, sums, deadline)
    return (
        None
        if y is None
        else translation.objective(program.objective_unit * wider.objective(y))
    )


def _hinges(limit: Any, threshold: int, width: int) -> DenseHinges:
    risk, unit = limit.risk, limit.unit
    rows, offsets = risk.fetch(np.arange(risk.scenario_count))
    losses = limit.on_columns(rows, 1 / unit)
    losses = losses.toarray() if sparse.issparse(losses) else losses
    a = np.pad(
        -limit.room.coefficients / unit, (0, width - len(limit.room.coefficients))
    )
    a[threshold], (tail,) = 1.0, risk.hinge_form.levels
    return DenseHinges(
        columns=np.append(limit.columns, threshold),
        P=np.column_stack([losses, -np.ones(len(losses))]),
        k=(rows @ limit.base + offsets) / unit,
        w=risk.probabilities / tail,
        a=a,
        b=limit.room.constant / unit,
    )


def _minimise(program: Any, sums: list[DenseHinges], deadline: float) -> Array | None:
    n, squares = program.width, program.terms
    rows = sparse.vstack([program.matrix, sparse.eye_array(n)], "csr")
    lower = np.append(program.row_lower, program.lower)
    upper = np.append(program.row_upper, program.upper)
    above, below = ((lower < upper) & np.isfinite(side) for side in (upper, lower))
    E, e = rows[lower == upper].toarray(), upper[lower == upper]
    G = sparse.vstack([rows[above], -rows[below]], "csr")
    g = np.append(upper[above], -lower[below])
    H = np.zeros((n, n)) if program.hessian is None else program.hessian.toarray()
    if squares is not None:
        places_in_g = np.append(np.cumsum(above) - 1, OBJECTIVE)
        squares = replace(squares, owners=places_in_g[squares.owners])
    # The slacks and duals: of G's rows, of the sums, of P's rows and of the hinges.
    counts = [len(each.w) for each in sums]
    owner = np.repeat(np.arange(len(sums)), counts)
    cuts = np.cumsum([len(g), len(sums), len(owner)])
    w, k = (np.concatenate([getattr(each, name) for each in sums]) for name in "wk")
    a, b = np.array([each.a for each in sums]), np.array([each.b for each in sums])

    def P(y: Array) -> Array:
        return np.concatenate([each.P @ y[each.columns] for each in sums])

    def by_sum(values: Array) -> list[Array]:
        return np.split(values, np.cumsum(counts)[:-1])

    def P_t(values: Array) -> Array:
        total = np.zeros_like(a)
        for row, each, own in zip(total, sums, by_sum(values), strict=True):
            row[each.columns] = own @ each.P
        return total

    y, on_equalities = np.clip(0.0, program.lower, program.upper), np.zeros(len(e))
    s = np.ones(cuts[-1] + len(owner))
    d = np.concatenate([np.ones(cuts[1]), w / 2, w / 2])
    for _ in range(MOST_ITERATIONS):
        (d_G, price, d_P, d_u), u = np.split(d, cuts), s[cuts[-1] :]
        J, curved, M = G, 0.0, H.copy()
        if squares is not None:
            J = G + squares.tangents(squares.ratios(y), len(g))[0][:OBJECTIVE]
            curved = squares.by_owner(squares.values(y), len(g))[:OBJECTIVE]
            factors, curvatures = squares.hessians(y)
            weights = curvatures * np.append(d_G, 1.0)[squares.owners]
            M += (factors.T @ sparse.diags_array(weights) @ factors).toarray()
        gradient = program.gradient(y)
        r_y = gradient + on_equalities @ E + d_G @ J + price @ a + P_t(d_P).sum(axis=0)
        r_u, r_e = price[owner] * w - d_P - d_u, E @ y - e
        totals = a @ y + np.bincount(owner, w * u) - b
        r = s + np.concatenate([G @ y + curved - g, totals, P(y) + k - u, -u])
        error = d @ (s + abs(r)) + abs(y) @ abs(r_y) + abs(on_equalities) @ abs(r_e)
        if error <= ACCURACY * (abs(gradient) @ abs(y) + 1e-3):
            return y
        if perf_counter() > deadline or not np.isfinite(error):
            return None
        D_G, D_sum, D_P, D_u = np.split(D := d / s, cuts)
        B = D_P + D_u
        M += (J.T @ sparse.diags_array(D_G) @ J).toarray() + 1e-12 * np.eye(n)
        for each, own in zip(sums, by_sum(np.sqrt(D_P * D_u / B)), strict=True):
            scaled = each.P * own[:, None]
            M[np.ix_(each.columns, each.columns)] += scaled.T @ scaled
        border = np.vstack([a + P_t(D_P * w / B), E])
        sigma = np.append(
            np.bincount(owner, w * w / B) + 1 / D_sum, np.full(len(e), 1e-12)
        )
        factors = linalg.lu_factor(
            np.block([[M, border.T], [border, -np.diag(sigma)]]), check_finite=False
        )
        wanted = -s * d
        for is_corrector in False, True:
            t_G, t_sum, t_P, t_u = np.split(wanted / s + D * r, cuts)
            du = (t_P + t_u - r_u) / B
            right = r_y + t_G @ J + P_t(t_P - D_P * du).sum(axis=0)
            right = np.concatenate(
                [right, t_sum / D_sum + np.bincount(owner, w * du), r_e]
            )
            dy, dp, de = np.split(
                linalg.lu_solve(factors, -right, check_finite=False), [n, n + len(b)]
            )
            moves = P(dy)
            du += (D_P * moves - w * dp[owner]) / B
            ds = -r - np.concatenate([J @ dy, 0 * dp, moves - du, -du])
            ds[cuts[0] : cuts[1]] = ((wanted / s)[cuts[0] : cuts[1]] - dp) / D_sum
            dd = wanted / s - D * ds
            primal, dual = (
                1 / max(1.0, -(step / at).min()) for step, at in ((ds, s), (dd, d))
            )
            if program.is_curved:
                primal = dual = min(primal, dual)
            if not is_corrector:
                centring = ((s + primal * ds) @ (d + dual * dd) / (s @ d)) ** 3
                wanted = wanted + centring * np.mean(s * d) - ds * dd
        y, s = y + 0.99 * primal * dy, s + 0.99 * primal * ds
        on_equalities, d = on_equalities + 0.99 * dual * de, d + 0.99 * dual * dd
    return None
