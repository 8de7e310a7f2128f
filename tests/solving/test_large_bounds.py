"""Sides far from the other numbers, units that do not fit, and bounds that disagree."""

from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo
import pytest
from models import attempt, close, dot, long_only, need, single, values

from pyomo_cvarcut import CVaRConstraint, VaRConstraint, frontier, solve

BOOK = long_only(100, 4)
BEST = BOOK.best()
UNITS = "pyomo_cvarcut._solve.reading.translation.infer_units"


@pytest.mark.parametrize("solver", ["appsi_highs", "glpk", "gurobi_direct"])
@pytest.mark.parametrize("size", [1e6, 1e12])
@pytest.mark.parametrize("written_as", ["bound", "row"])
@pytest.mark.parametrize("beyond", [None, 10], ids=["unbounded", "bounded"])
def test_a_large_side_that_binds_is_kept(solver, size, written_as, beyond):
    m = BOOK.model()
    m.y = pyo.Var(bounds=(0, size if written_as == "bound" else None))
    m.above = pyo.Constraint(expr=m.y >= m.x[0])
    if written_as == "row":
        m.cap_y = pyo.Constraint(expr=m.y <= size)
    if beyond:
        m.relative = pyo.Constraint(expr=m.y <= beyond * size * sum(m.x.values()))
    m.gain.expr += 1e-3 * m.y / size
    assert solve(m, solver=need(solver)).objective == close(BEST + 1e-3)
    assert m.y.value == close(size)


@pytest.mark.parametrize("size", [1e6, 1e12])
def test_a_large_bound_that_binds_in_a_quadratic_model(size):
    m, plain = BOOK.model(), BOOK.model()
    for model in (m, plain):
        model.gain.expr -= 1e-3 * sum(x**2 for x in model.x.values())
    m.y = pyo.Var(bounds=(0, size))
    m.above = pyo.Constraint(expr=m.y >= m.x[0])
    m.gain.expr += 1e-3 * m.y / size
    assert solve(m).objective == close(solve(plain).objective + 1e-3)


def test_a_large_bound_is_not_exceeded_by_a_little():
    m = BOOK.model()
    m.y = pyo.Var(bounds=(0, 1e7))
    m.above = pyo.Constraint(expr=m.y >= m.x[0])
    m.relative = pyo.Constraint(expr=m.y <= (1e7 + 5) * sum(m.x.values()))
    m.gain.expr += 1e-10 * m.y
    with patch(UNITS, lambda *given, **more: np.ones(5)):
        solve(m)
    assert m.y.value == pytest.approx(1e7, abs=0.1)


def test_an_early_end_gives_no_point_beyond_a_large_bound():
    m = BOOK.model(limit=9)
    m.y = pyo.Var(bounds=(0, 1e7))
    m.above = pyo.Constraint(expr=m.y >= m.x[0])
    m.relative = pyo.Constraint(expr=m.y <= 1e8 * sum(m.x.values()))
    m.gain.expr += m.y
    for ending in ({"max_iterations": 1}, {"callback": lambda _: True}):
        result = attempt(m, **ending)
        assert result.variables == "unchanged" or m.y.value <= 1e7


@pytest.mark.parametrize(("weight", "far"), [(0, 1e7), (0, 1e30), (1e-3, 1e30)])
@pytest.mark.parametrize("kind", [CVaRConstraint, VaRConstraint])
def test_a_large_limit_beside_one_that_binds(kind, weight, far):
    m, data = BOOK.bare(), {"profits": BOOK.profits, "confidence": 0.9}
    m.gain.expr -= weight * sum(x**2 for x in m.x.values())
    m.risk = kind(
        positions=m.x, limit=0.016 if kind is VaRConstraint else m.cap, **data
    )
    expected, price = solve(m).objective, m.risk.shadow_price()
    m.idle = kind(positions=m.x, limit=far, **data)
    assert solve(m).objective == close(expected, 1e-3)
    assert m.idle.shadow_price() == 0 and m.risk.shadow_price() > 0 < price


@pytest.mark.parametrize("kind", [CVaRConstraint, VaRConstraint])
def test_a_large_limit_that_binds(kind):
    m = single([-3, 1, 1, 1], (0, None), confidence=0.5, limit=1e30)
    m.y = pyo.Var(bounds=(1, 2))
    m.above = pyo.Constraint(expr=m.x >= m.y)
    m.other = kind(positions=[m.x], losses=[[-3], [1], [1]], confidence=0.5, limit=1e7)
    assert solve(m).objective == close(1e7)


def test_a_bound_from_1e20_is_none():
    m = single([-3, -1], (0, 1e20), confidence=0.5, limit=2)
    assert attempt(m).status == "unbounded"


def test_a_row_in_large_units_keeps_a_side_beyond_1e20():
    m = single([-3, -1], (0, None), confidence=0.5, limit=2)
    m.most = pyo.Constraint(expr=1e18 * m.x <= 5e21)
    assert solve(m).objective == close(5000)


def test_a_lower_bound_beyond_1e20():
    m = BOOK.model()
    m.y = pyo.Var(bounds=(1e21, None))
    m.above = pyo.Constraint(expr=m.y >= m.x[0])
    assert solve(m).objective == close(BEST) and m.y.value >= 1e21


@pytest.mark.parametrize("far", [None, 1e4, 1e12, 1e19])
@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_positions_that_only_a_square_holds_back(far, size):
    """With no limit that binds, each is its gain over twice its weight."""
    far = far and far * max(1, size)
    m, weights = pyo.ConcreteModel(), np.arange(1, 5) / size**2
    m.x, m.level = pyo.Var(range(4), bounds=(far and -far, far)), pyo.Var()
    m.risk = CVaRConstraint(
        positions=m.x, profits=BOOK.profits / size, confidence=0.9, limit=m.level
    )
    squares = sum(w * x**2 for w, x in zip(weights, m.x.values(), strict=True))
    m.goal = pyo.Objective(expr=squares - sum(m.x.values()) / size)
    solve(m)
    assert values(m.x) == close(1 / size / (2 * weights), 1e-4)


@pytest.mark.parametrize("far", [None, 1e9, 1e18])
@pytest.mark.parametrize("least, added", [(1e-6, 0), (0, 1e-9)])
def test_risk_budgets_that_only_logarithms_give_a_size(far, least, added):
    """At the optimum the risk is the sum of the budgets."""
    m = pyo.ConcreteModel()
    m.x, m.level = pyo.Var(range(4), bounds=(least, far)), pyo.Var()
    m.risk = CVaRConstraint(
        positions=m.x, profits=BOOK.profits, confidence=0.9, limit=m.level
    )
    logarithms = sum(pyo.log(x + added) for x in m.x.values())
    m.goal = pyo.Objective(expr=m.level - logarithms / 4)
    solve(m, solver=need("scip_direct"), time_limit=60)
    assert m.risk.risk() == close(1, 1e-2)


@pytest.mark.parametrize("size", [1, 1e9])
@pytest.mark.parametrize("tiny", ["floor", "band", "holding", "limit"])
@pytest.mark.parametrize("weight", [0, 1e-3], ids=["linear", "quadratic"])
def test_tiny_sides_beside_large_positions(size, tiny, weight):
    """A side of 1e-9 is as good as one of 0."""

    def model(side):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(4), bounds=(0, size))
        m.cap = pyo.Param(initialize=side if tiny == "limit" else size * BOOK.limit)
        hedged = BOOK.profits * [1, 1, 1, 0] - BOOK.profits[:, [2]] * [0, 0, 0, 1]
        m.risk = BOOK.block(m, profits=hedged)
        gain = dot(BOOK.gain, m.x) - weight / size * sum(x**2 for x in m.x.values())
        m.rules = pyo.ConstraintList()
        if tiny == "band":
            m.rules.add((-side, m.x[0] - m.x[1], side))
        m.bought = pyo.Var(range(4), bounds=(0, None))
        for x, bought in zip(m.x.values(), m.bought.values(), strict=True):
            m.rules.add(x >= side * (tiny == "floor"))
            m.rules.add(x - side * (tiny == "holding") <= bought)
        m.gain = pyo.Objective(expr=1e-4 * sum(m.bought.values()) - gain)
        return m

    assert solve(model(1e-9)).objective == close(solve(model(0)).objective)


def misjudged(factor):
    """Units that are wrong by this factor, until a solve has shown better ones."""
    from pyomo_cvarcut._solve.reading.scale_hints import infer_units

    return patch(UNITS, lambda *given: infer_units(*given) * factor)


@pytest.mark.parametrize("factor", [2.0**20, 2.0**40])
@pytest.mark.parametrize("weight", [0, 1e-3], ids=["linear", "quadratic"])
def test_units_that_are_far_too_large_are_put_right(factor, weight):
    m = BOOK.model()
    m.gain.expr -= weight * sum(x**2 for x in m.x.values())
    best = solve(m.clone()).objective if weight else BEST
    with misjudged(factor):
        assert solve(m).objective == close(best)
        table = frontier(m, m.risk, upper=BOOK.limit, points=2, progress=False).table
    assert BOOK.is_feasible(m)
    assert table["limit"][0] == close(BOOK.least_risk())
    assert table["objective"][1] == close(best)


@pytest.mark.parametrize("kind", [CVaRConstraint, VaRConstraint])
def test_a_diagnosis_obeys_the_limit_on_rounds(kind):
    book = long_only(300, 30)
    m = book.model(limit=-1)
    m.other = kind(positions=m.x, profits=book.profits, confidence=0.9, limit=1)
    m.gain.set_value(dot(book.gain, m.x))
    result = attempt(m, method="paper", max_iterations=5)
    assert result.status == "infeasible"
    assert result.passes <= 40  # A whole diagnosis takes hundreds.


@pytest.mark.parametrize("bounds", [(1000, None), (25_000, 90_000), (-90_000, -25_000)])
def test_an_integer_far_from_zero_keeps_its_steps_of_one(bounds):
    m = pyo.ConcreteModel()
    m.lots = pyo.Var(bounds=bounds, domain=pyo.Integers)
    cap = bounds[0] + 100.5
    m.risk = CVaRConstraint(losses=[m.lots, m.lots - 1], confidence=0.5, limit=cap)
    m.size = pyo.Objective(expr=m.lots, sense=pyo.maximize)
    assert solve(m, rel_gap=0).objective == m.lots.value == bounds[0] + 100
