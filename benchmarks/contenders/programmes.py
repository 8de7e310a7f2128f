"""Three ways to solve a `Programme`. A rival is imported in its warm-up."""

from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

import pyomo_cvarcut as cvarcut
from benchmarks.answer import TOLERANCE, ContenderAnswer
from benchmarks.models.expressions import fast_dot
from benchmarks.models.published import Programme
from benchmarks.models.pyomo_cases import values


def by_cvarcut(programme: Programme) -> ContenderAnswer:
    start = perf_counter()
    m = _model(programme)
    building = round(1e3 * (perf_counter() - start))
    cvarcut.solve(m, tolerance=TOLERANCE)
    return ContenderAnswer(values(m.x), {"milliseconds building": building})


def _model(p: Programme) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(p.cost)), bounds=(p.lower, p.upper))
    x = list(m.x.values())
    if p.budget is not None:
        m.budget = pyo.Constraint(expr=sum(x) == p.budget)
    cost = fast_dot(p.cost, x)
    if p.hessian is not None:
        rows = zip(x, p.full_hessian() / 2, strict=True)
        cost += sum(each * fast_dot(row, x) for each, row in rows)
    m.parts = pyo.Block(range(len(p.risks)))
    for part, risk in zip(m.parts.values(), p.risks, strict=True):
        part.risk = cvarcut.CVaRConstraint(
            positions=m.x, return_period=p.return_period, **risk._asdict()
        )
        if risk.limit is None:
            cost += part.risk.body
    m.goal = pyo.Objective(expr=cost)
    return m


def by_cvqp(p: Programme, settings: dict[str, float] | None = None) -> ContenderAnswer:
    """It takes one limit and no offset, so two more columns may stand for those."""
    import cvqp

    (risk,), n = p.risks, len(p.cost)
    columns, cost = [risk.losses], list(p.cost)
    lower, upper = [p.lower] * n, [p.upper] * n
    if risk.offset.any():
        columns.append(risk.offset[:, None])
        cost, lower, upper = [*cost, 0], [*lower, 1], [*upper, 1]
    if risk.limit is None:
        columns.append(np.full((len(risk.offset), 1), -1.0))
        cost, lower, upper = [*cost, 1], [*lower, -np.inf], [*upper, np.inf]
    rows, added = np.eye(len(cost)), len(cost) - n
    if p.budget is not None:
        rows = np.vstack([rows, np.pad(np.ones(n), (0, added))])
        lower, upper = [*lower, p.budget], [*upper, p.budget]
    is_bounded = np.isfinite(lower) | np.isfinite(upper)
    result = cvqp.solve(
        P=None if p.hessian is None else np.pad(p.full_hessian(), (0, added)),
        q=np.array(cost),
        A=np.hstack(columns) if added else risk.losses,
        B=sparse.csr_matrix(rows[is_bounded]),
        l=np.array(lower, float)[is_bounded],
        u=np.array(upper, float)[is_bounded],
        # It rounds the tail's size down, and 1 - 0.9 is a little less than 0.1.
        beta=p.confidence - 1e-12,
        kappa=risk.limit or 0.0,
        settings=cvqp.Settings(**settings or {}),
    )
    return ContenderAnswer(result.x[:n])


def by_tight_cvqp(programme: Programme) -> ContenderAnswer:
    return by_cvqp(programme, {"abstol": TOLERANCE / 10, "reltol": TOLERANCE})


def by_cvxpy(p: Programme) -> ContenderAnswer:
    """The reformulation on Clarabel, whose `faer` is the faster on wide matrices."""
    import cvxpy as cp

    x = cp.Variable(len(p.cost), bounds=[p.lower, p.upper])
    cost: Any = p.cost @ x
    if p.hessian is not None:
        cost += cp.quad_form(x, sparse.csc_array(p.full_hessian() / 2), assume_PSD=True)
    constraints = [] if p.budget is None else [cp.sum(x) == p.budget]
    for losses, offset, limit in p.risks:
        threshold = cp.Variable()
        excess = cp.mean(cp.pos(losses @ x + offset - threshold))
        if limit is None:
            cost += threshold + p.return_period * excess
        else:
            constraints.append(threshold + p.return_period * excess <= limit)
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve(solver=cp.CLARABEL, direct_solve_method="faer")
    return ContenderAnswer(x.value)
