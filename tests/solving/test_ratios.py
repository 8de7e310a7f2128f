"""Objectives that are ratios: their optima, and why some have none."""

import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from models import attempt, close, dot, long_only, long_short, values

from pyomo_cvarcut import CDaRConstraint, InputError, VaRConstraint, frontier, solve

BOOK = long_only()


def starr(book=BOOK, hurdle=0.0):
    """Return per unit of CVaR."""
    m = book.bare()
    m.risk = book.block(m, limit=None)
    m.gain.set_value((m.gain.expr - hurdle) / m.risk.body)
    return m


def best_starr(book, lower=0.0):
    """Without a budget, at a CVaR of 1."""
    return oracle.maximise(book.gain, [book.risk(limit=1)], lower, np.inf).objective


def test_the_best_ratio_and_its_reverse():
    m, best = starr(), best_starr(BOOK)
    result = solve(m, verify=True)
    assert result.objective == close(best) and m.gain() == close(best)
    assert result.certificate.gap < 1e-5 and result.bound >= best * (1 - 1e-6)
    assert result.history["objective"].iloc[-1] == close(best, 1e-4)
    m.gain.set_value(100 * m.risk.body / dot(BOOK.gain, m.x))
    m.gain.sense = pyo.minimize
    assert solve(m).objective == close(100 / best)
    m.gain.set_value(-dot(BOOK.gain, m.x) / m.risk.body)
    assert solve(m).objective == close(-best)


@pytest.mark.parametrize("seed", range(3))
def test_positions_without_bounds(seed):
    book = long_short(400, 8, seed)
    book.lower = book.upper = None
    assert solve(starr(book)).objective == close(best_starr(book, -np.inf))


def test_the_sharpe_ratio():
    m, covariance = BOOK.model(limit=1), np.cov(BOOK.profits.T)
    m.x.setlb(None)
    m.x.setub(None)
    x, best = np.array(list(m.x.values())), np.linalg.solve(covariance, BOOK.gain)
    m.gain.set_value(m.gain.expr / pyo.sqrt(x @ covariance @ x))
    assert solve(m).objective == close((BOOK.gain @ best) ** 0.5)
    assert values(m.x) == pytest.approx(best / best.sum(), abs=1e-3)


def test_a_budget_that_is_only_a_floor():
    m = starr()
    m.x.setub(None)
    m.budget.set_value(sum(m.x.values()) >= 1)
    assert solve(m).objective == close(best_starr(BOOK))


@pytest.mark.parametrize("kind", [CDaRConstraint, VaRConstraint])
def test_other_risks(kind):
    m = BOOK.bare()
    m.risk = kind(positions=m.x, profits=BOOK.profits[:25], confidence=0.95)
    mean = m.gain.expr
    m.gain.set_value(mean / m.risk.body)
    best = solve(m).objective
    assert best == close(pyo.value(mean) / m.risk.risk())
    m.gain.set_value(mean - best * m.risk.body)
    assert solve(m).objective == pytest.approx(0, abs=1e-7)


def test_solving_again_and_a_frontier():
    m = starr()
    m.worst = BOOK.block(m, confidence=0.99)
    found = frontier(m, m.worst, points=3, progress=False).table
    assert found["objective"].iloc[-1] == close(best_starr(BOOK))
    for limit, objective in found[["limit", "objective"]].values[1:]:
        m.cap = limit
        assert solve(m).objective == close(objective)


def with_cash(m):
    m.budget.set_value(sum(m.x.values()) <= 1)


def without_budget(m):
    m.budget.deactivate()
    m.x.setub(None)


def with_a_sure_gain(m):
    m.risk.set_scenarios(profits=np.where(np.arange(6), BOOK.profits, 0.001))


@pytest.mark.parametrize("edit", [with_cash, without_budget, with_a_sure_gain])
def test_a_denominator_that_can_reach_zero(edit):
    edit(m := starr())
    result = attempt(m)
    assert result.status == "error" and "denominator" in result.message
    assert "can reach 0" in result.message and result.variables == "unchanged"


def test_integers_may_keep_the_denominator_from_zero():
    m = pyo.ConcreteModel()
    m.k = pyo.Var(domain=pyo.Integers, bounds=(-5, 5))
    m.least = pyo.Constraint(expr=2 * m.k >= -1)
    m.gain = pyo.Objective(expr=(m.k + 3) / (m.k + 0.25), sense=pyo.maximize)
    assert solve(m).objective == close(12)


@pytest.mark.parametrize("as_variable", [False, True])
def test_no_positive_numerator(as_variable):
    m = starr(hurdle=0.01)
    if as_variable:
        m.level = pyo.Var()
        m.above = pyo.Constraint(expr=m.risk.body <= m.level)
        m.gain.set_value((dot(BOOK.gain, m.x) - 0.01) / m.level)
    result = attempt(m)
    assert result.status == "error" and "positive numerator" in result.message


def test_a_ratio_that_is_only_approached():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None))
    m.gain = pyo.Objective(expr=(2 * m.x + 1) / (m.x + 1), sense=pyo.maximize)
    result = attempt(m)
    assert result.status == "unbounded" and "without end" in result.message


def test_an_infeasible_ratio_says_why():
    m = starr()
    m.other = BOOK.block(m, limit=0)
    result = attempt(m)
    assert result.status == "infeasible" and "other is out of reach" in result.message


def test_a_ratio_cut_short_has_a_true_point_and_bound():
    m, best = starr(), best_starr(BOOK)
    result = attempt(m, max_iterations=4)
    assert result.status == "iteration_limit" and result.objective == close(m.gain())
    assert result.objective <= best <= (result.bound or np.inf)


@pytest.mark.parametrize(
    "goal",
    [
        lambda m, mean: m.risk.body / mean,
        lambda m, mean: mean / m.risk.body + m.x[0],
        lambda m, mean: abs(mean - 0.001) / m.risk.body,
        lambda m, mean: mean / (1 - m.risk.body),
    ],
)
def test_other_ratios_are_refused(goal):
    m = starr()
    m.gain.set_value(goal(m, dot(BOOK.gain, m.x)))
    with pytest.raises(InputError, match="gain is not provably convex"):
        solve(m)
