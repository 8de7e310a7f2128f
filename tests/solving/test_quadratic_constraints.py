"""Convex quadratics need no choice of solver, and come with duals and a certificate."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import (
    METHODS,
    attempt,
    close,
    long_only,
    long_short,
    single,
    values,
    worst_breach,
)
from scipy.optimize import minimize

from pyomo_cvarcut import InputError, frontier, solve

BOOK = long_only(60, 5)
BOOK.limit *= 1.05
COVARIANCE = np.cov(BOOK.profits.T)
EVEN = np.full(5, 0.2)
VARIANCE = EVEN @ COVARIANCE @ EVEN

#: Each is at most 0 where it holds, given the positions and a right-hand side near 1.
RULES = {
    "ball": lambda x, b: (x @ x, 0.21 * b),
    "variance": lambda x, b: (x @ COVARIANCE @ x, 0.9 * VARIANCE * b),
    "tracking": lambda x, b: (
        (x - EVEN) @ COVARIANCE @ (x - EVEN),
        0.01 * VARIANCE * b,
    ),
    "singular": lambda x, b: ((x[3] + x[4] - x[0]) ** 2, 0.001 * b),
    "with other terms": lambda x, b: (x[4] ** 2 + x[3], 0.1 * b),
    "root": lambda x, b: (16 * ((x - EVEN) @ (x - EVEN)) ** 0.5, 0.8 * b),
}


def best(rule, b=1.0):
    """The Rockafellar-Uryasev form, by SciPy's SLSQP."""
    count = len(BOOK.profits)

    def room(z):
        x, v, excess = z[:5], z[5], z[6:]
        body, cap = rule(x, b)
        risk = v + excess.sum() / (count * BOOK.tail)
        return [
            1 - body / cap,
            1 - risk / BOOK.limit,
            *50 * (excess + v + BOOK.profits @ x),
        ]

    found = minimize(
        lambda z: -1e3 * BOOK.gain @ z[:5],
        np.concatenate([EVEN + 0.01 * (np.arange(5) - 2), np.zeros(count + 1)]),
        method="SLSQP",
        bounds=[(0, 1)] * 5 + [(None, None)] + [(0, None)] * count,
        constraints=[
            {"type": "ineq", "fun": room},
            {"type": "eq", "fun": lambda z: z[:5].sum() - 1},
        ],
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert min(room(found.x)) > -1e-6
    return -found.fun / 1e3


def model(rule, factor=1.0):
    m = BOOK.model()
    body, cap = rule(np.array(list(m.x.values())), 1.0)
    m.rule = pyo.Constraint(
        expr=factor * body <= factor * cap
        if factor > 0
        else factor * body >= factor * cap
    )
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in "ab")
    return m, factor * cap


@pytest.fixture(scope="module", params=RULES)
def case(request):
    rule = RULES[request.param]
    return rule, best(rule), (best(rule, 1.001) - best(rule, 0.999)) / 0.002


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factor", [1, -1, 1e-6, 1e9])
def test_optimum_dual_and_certificate(case, factor, method):
    rule, optimum, slope = case
    m, cap = model(rule, factor)
    result = solve(m, method=method, verify=True)
    assert result.objective == close(optimum) and result.certificate.gap < 1e-5
    body, most = rule(values(m.x), 1.0)
    assert body == close(most, 3e-6) and BOOK.is_feasible(m)
    assert m.dual[m.rule] * cap == close(slope, 1e-2)
    assert max(abs(m.rc[x]) for x in m.x.values() if x.value > 1e-4) < 1e-7


def test_a_square_for_each_position():
    """Market impact, by a variable for each position's cost."""
    m, direct = BOOK.model(), BOOK.model()
    m.cost = pyo.Var(m.x.index_set())
    m.impact = pyo.Constraint(
        m.x.index_set(), rule=lambda m, i: m.cost[i] >= (m.x[i] - 0.2) ** 2
    )
    m.gain.set_value(m.gain.expr - 0.01 * sum(m.cost.values()))
    direct.gain.set_value(
        direct.gain.expr - 0.01 * sum((x - 0.2) ** 2 for x in direct.x.values())
    )
    result = solve(m, verify=True)
    assert result.objective == close(solve(direct).objective)
    assert result.certificate.gap < 1e-5


def test_a_long_sparse_quadratic():
    m = single([-3, 1], (0, 10), confidence=0.5, limit=5)
    m.path = pyo.Var(range(400))
    m.ends = pyo.Constraint(expr=m.path[399] - m.path[0] == m.x)
    steps = sum((m.path[i + 1] - m.path[i]) ** 2 for i in range(399))
    m.smooth = pyo.Constraint(expr=steps <= 4 / 399)
    assert solve(m).objective == close(2)


@pytest.mark.parametrize("seed", range(3))
def test_long_short_under_a_variance_cap_ends_where_its_tangent_is_optimal(seed):
    book = long_short(1500, 40, seed)
    m = book.model()
    solve(m)
    cap = 0.6 * (values(m.x) ** 2).sum()
    m.spread = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= cap)
    result, x = solve(m, verify=True), values(m.x)
    tangent = (-np.inf, 2 * x, cap + x @ x)
    assert result.objective == close(book.optimum(rows=[tangent]).objective, 1e-4)
    assert result.certificate.gap < 1e-5 and worst_breach(m) < 1e-6


def test_ends_without_an_optimum():
    m, _ = model(lambda x, b: (x @ x, 0.19))
    assert "even without a CVaR limit" in attempt(m).message
    m, _ = model(RULES["ball"])
    m.cap = 0
    assert "least reachable risk" in attempt(m).message
    m = single([-3, -1], (None, None), confidence=0.5, limit=2)
    m.y = pyo.Var()
    m.bowl = pyo.Constraint(expr=m.y**2 <= m.x)
    assert attempt(m).status == "unbounded"
    m.bowl.set_value(m.x**2 + m.y**2 <= 9)
    assert solve(m).objective == close(3)


def test_frontier():
    m, _ = model(RULES["ball"])
    table = frontier(m, m.risk, points=4, progress=False).table
    assert (table["status"] == "optimal").all() and table[
        "objective"
    ].is_monotonic_increasing
    m.cap = table["limit"][1]
    assert solve(m).objective == close(table["objective"][1])


def test_options_go_to_the_solver_that_knows_them():
    m, _ = model(RULES["ball"])
    options = {"max_iter": 1, "presolve": "off"}
    assert attempt(m, solver_options=options).status == "iteration_limit"
    with pytest.raises(InputError, match="max_iter"):
        solve(BOOK.model(), solver_options=options)


@pytest.mark.parametrize("relation", [lambda a: a >= 0.3, lambda a: a == 0.3])
def test_what_is_not_convex_is_refused(relation):
    m = BOOK.model()
    m.ring = pyo.Constraint(expr=relation(sum(x**2 for x in m.x.values())))
    with pytest.raises(InputError, match=r"ring is neither.*scip_direct"):
        solve(m)
