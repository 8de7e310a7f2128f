"""Limits on value-at-risk: what holds, what is claimed, and how good the point is."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import attempt, close, dot, long_only, need, state, values, worst_breach
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_cvarcut import (
    CVaRConstraint,
    InputError,
    SolveError,
    VaRConstraint,
    frontier,
    read_loss_table,
    solve,
)
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._algorithms.value_at_risk.starts import away_from_ties
from pyomo_cvarcut._solve.reading.translation import Translation

TAIL = 0.1
BY_EXCHANGES = Tuning(max_exempt_for_binaries=0)
#: Small models go to the solver's own search, which would hide the other.
either_way = pytest.mark.parametrize(
    "tuning",
    [Tuning(max_exempt_for_binaries=np.inf), BY_EXCHANGES],
    ids=["with binaries", "by exchanges"],
)


def quantile(losses, tail=TAIL, chances=None):
    chances = np.full(len(losses), 1 / len(losses)) if chances is None else chances
    return min(
        v for v in losses[chances > 0] if chances[losses > v].sum() <= tail + 1e-12
    )


def big_m(
    gain, losses, limit, upper=1, chances=None, owners=None, integer=False, budget=True
):
    """The best gain or, without a limit, minus the least quantile."""
    n, owners = (
        losses.shape[1],
        np.arange(len(losses)) if owners is None else owners,
    )
    count = owners.max() + 1
    chances = np.full(count, 1 / count) if chances is None else chances
    x, level, over = np.split(np.eye(n + 1 + count), [n, n + 1])
    big = 2 * upper * abs(losses).sum(axis=1).max()
    constraints = [
        LinearConstraint(losses @ x - level - big * over[owners], ub=0),
        LinearConstraint(count * chances @ over, ub=count * TAIL + 1e-9),
        *[LinearConstraint(x.sum(axis=0), 1, 1)] * budget,
    ]
    ends = (-big, big) if limit is None else (limit, limit)
    found = milp(
        level[0] if limit is None else -100 * gain @ x,
        constraints=constraints,
        bounds=Bounds(
            np.r_[np.zeros(n), ends[0], np.zeros(count)],
            np.r_[np.full(n, upper), ends[1], np.ones(count)],
        ),
        integrality=np.r_[np.full(n, integer), 0, np.ones(count)],
    )
    return None if found.x is None else -found.fun / (1 if limit is None else 100)


def limited(seed=0, share=0.9, scenarios=60, **keywords):
    book = long_only(scenarios, 5, seed)
    book.limit = share * quantile(-book.profits.mean(axis=1))
    m = book.bare()
    keywords = {"positions": m.x, "profits": book.profits, "limit": m.cap} | keywords
    m.risk = VaRConstraint(confidence=1 - TAIL, **keywords)
    return book, m


def assert_near(result, best, share=0.01):
    assert result.status in ("optimal", "locally_optimal")
    assert best - share * abs(best) <= result.objective <= best + 2e-4 * abs(best)
    assert result.bound is None or result.bound >= best - 1e-6 * abs(best)


@pytest.mark.parametrize(
    "keywords, expected",
    [
        ({"confidence": 0.8}, 4),
        ({"confidence": 0.81}, 5),
        ({"confidence": 0.7}, 4),
        ({"return_period": 2.5}, 3),
        ({"confidence": 0}, 1),
        ({"confidence": 0.8, "offset": 2}, 6),
        ({"confidence": 0.9, "probabilities": [0.5, 0.4, 0.1, 0, 0]}, 2),
    ],
)
def test_it_is_the_quantile_that_a_cvar_block_reports(keywords, expected):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0], initialize=1)
    given = {"positions": m.x, "losses": np.c_[1:6], "limit": 9} | keywords
    m.quantile, m.mean = VaRConstraint(**given), CVaRConstraint(**given)
    assert m.quantile.risk() == expected == m.mean.value_at_risk()
    assert m.quantile.contributions().sum() == expected


@pytest.mark.parametrize("seed", range(2))
@either_way
def test_near_the_optimum_and_no_scenario_tips_over(tuning, seed):
    book, m = limited(seed)
    before = state(m)
    result = solve(m, _tuning=tuning, verify=True)
    assert_near(result, big_m(book.gain, -book.profits, book.limit))
    assert (-book.profits @ values(m.x) > book.limit).sum() <= 6
    assert result.certificate.bound >= result.objective and state(m) == before
    assert worst_breach(m) < 1e-9 and len(m.risk.cuts) == 0


def test_no_worse_than_any_tuned_cvar_limit():
    book, m = limited(scenarios=600)
    plain = book.model()
    tuned = frontier(plain, plain.risk, points=60, progress=False)
    fits = [
        quantile(-book.profits @ x) <= book.limit for x in tuned.positions.to_numpy()
    ]
    assert solve(m).objective >= tuned.table["objective"][fits].max()


@either_way
def test_it_starts_where_the_cvar_limit_is_infeasible(tuning):
    book, m = limited()
    m.cap = book.limit = -1.02 * big_m(None, -book.profits, None)
    assert book.optimum().status == "infeasible"
    assert_near(solve(m, _tuning=tuning), big_m(book.gain, -book.profits, book.limit))


@either_way
def test_least_value_at_risk_with_probabilities(tuning):
    chances = np.random.default_rng(0).dirichlet(np.full(60, 2))
    book, m = limited()
    m.level = pyo.Var()
    m.del_component("risk")
    m.risk = VaRConstraint(
        positions=m.x,
        profits=book.profits,
        probabilities=chances,
        return_period=10,
        limit=m.level,
    )
    m.gain.set_value(-m.level)
    assert_near(
        solve(m, _tuning=tuning), big_m(None, -book.profits, None, chances=chances)
    )
    assert quantile(-book.profits @ values(m.x), chances=chances) <= m.level.value


@pytest.mark.parametrize("view, integer", [("aggregate", False), ("occurrence", True)])
@either_way
def test_on_a_loss_table_with_whole_treaties_too(tuning, view, integer):
    rng = np.random.default_rng(1)
    losses, gain = (
        rng.pareto(2, (100, 8)) * (rng.random((100, 8)) < 0.2),
        rng.uniform(1, 2, 8),
    )
    event, contract = np.indices(losses.shape).reshape(2, -1)
    rows = {
        "year": event // 2 + 1,
        "event": event,
        "contract": contract,
        "loss": losses.ravel(),
    }
    table = read_loss_table(pd.DataFrame(rows), years=50)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(8), bounds=(0, 2), domain=pyo.Integers if integer else pyo.Reals
    )
    m.gain = pyo.Objective(expr=dot(gain, m.x), sense=pyo.maximize)
    m.risk = VaRConstraint(
        positions=m.x, losses=getattr(table, view)(), return_period=10, limit=4
    )
    owners = np.arange(100) // 2 if view == "occurrence" else None
    losses = losses if view == "occurrence" else losses[::2] + losses[1::2]
    assert_near(
        solve(m, _tuning=tuning),
        big_m(gain, losses, 4, 2, owners=owners, integer=integer, budget=False),
        0.03 if integer else 0.01,
    )
    assert m.risk.risk() <= 4 and worst_breach(m) < 1e-9


@either_way
def test_beside_other_blocks_and_its_reformulation(tuning):
    book, m = limited()
    m.tail = book.block(m, limit=1.05 * book.least_risk())
    m.wide = VaRConstraint(
        positions=m.x, profits=book.profits, return_period=4, limit=0.55 * book.limit
    )
    plain = pyo.TransformationFactory("cvarcut.reformulate").create_using(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("appsi_highs").solve(plain))
    assert_near(solve(m, _tuning=tuning), plain.gain())
    assert m.tail.cvar() <= m.tail.limit * (1 + 1e-6) and m.wide.risk() <= m.wide.limit


def test_the_big_m_form_follows_its_limit_and_needs_bounds():
    book, m = limited()
    plain = pyo.TransformationFactory("cvarcut.reformulate").create_using(m)
    plain.cap = 1.2 * book.limit
    pyo.SolverFactory("appsi_highs").solve(plain)
    assert plain.gain() == close(
        big_m(book.gain, -book.profits, 1.2 * book.limit), 2e-4
    )
    m.x[3].setub(None)
    with pytest.raises(InputError, match=r"both bounds of x\[3\]"):
        pyo.TransformationFactory("cvarcut.reformulate").apply_to(m)


def test_optimal_only_with_a_proof():
    book, m = limited()
    assert solve(m).status == "optimal"
    assert m.gain() == close(big_m(book.gain, -book.profits, book.limit), 2e-4)
    book, m = limited(scenarios=600)
    result = solve(m)
    assert (result.status, result.variables) == ("locally_optimal", "feasible")
    m.cap = 1
    assert (solve(m).status, m.gain()) == ("optimal", close(book.gain.max()))
    assert m.risk.shadow_price() == 0
    book, m = limited(scenarios=9, share=1)  # No scenario may be let go.
    assert solve(m).status == "optimal"


def test_the_solver_proves_a_small_model_infeasible():
    book, m = limited(scenarios=30)
    m.cap = -big_m(None, -book.profits, None) - 1e-4
    assert attempt(m).status == "infeasible"


def test_infeasible_only_with_a_proof():
    book, m = limited(scenarios=30)
    m.cap = -1
    result = attempt(m, _tuning=BY_EXCHANGES)
    assert result.status == "infeasible" and "risk is out of reach" in result.message
    m.cap = -big_m(None, -book.profits, None) - 1e-4
    with pytest.raises(SolveError, match="No point was found") as raised:
        solve(m, _tuning=BY_EXCHANGES)
    assert (raised.value.result.status, raised.value.result.variables) == (
        "error",
        "unchanged",
    )
    m.budget.set_value(sum(m.x.values()) == 9)
    assert "infeasible even without" in attempt(m, _tuning=BY_EXCHANGES).message


@either_way
def test_unbounded_where_the_only_losses_may_be_let_go(tuning):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0], bounds=(0, None))
    m.gain = pyo.Objective(expr=m.x[0], sense=pyo.maximize)
    m.risk = VaRConstraint(
        positions=m.x, losses=np.c_[[0] * 19 + [5]], confidence=0.9, limit=1
    )
    assert attempt(m, _tuning=tuning).status == "unbounded"
    m.risk.set_scenarios(losses=np.c_[[0] * 17 + [4, 5, 6]])
    assert solve(m, _tuning=tuning).objective == close(0.25)


@either_way
def test_a_limit_of_zero_on_losses_that_are_never_negative(tuning):
    losses = np.eye(20)[:, :4] + np.eye(20)[:, 4:8] * [1, 1, 0, 0]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 1))
    m.gain = pyo.Objective(expr=dot([1.5, 1, 1, 0.9], m.x), sense=pyo.maximize)
    m.risk = VaRConstraint(positions=m.x, losses=losses, confidence=0.9, limit=0)
    assert solve(m, _tuning=tuning).objective == close(1.9) and m.risk.risk() == 0


def test_frontier_rises_and_claims_no_error_bound():
    book, m = limited()
    found = frontier(m, m.risk, points=4, progress=False)
    assert set(found.table["status"]) <= {"optimal", "locally_optimal"}
    assert found.table["objective"].is_monotonic_increasing and found.max_error is None
    assert found.table["limit"][0] == close(-big_m(None, -book.profits, None), 1e-2)


def test_a_limit_on_rounds_keeps_the_best_point_so_far():
    book, m = limited(share=1.5)
    result = attempt(m, max_iterations=3)
    assert (result.status, result.variables) == ("iteration_limit", "feasible")
    assert m.risk.risk() <= book.limit * (1 + 1e-6)


def test_pyomos_habits():
    _, m = limited()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m = pickle.loads(pickle.dumps(m.clone()))
    results = pyo.SolverFactory("cvarcut").solve(m, _tuning=BY_EXCHANGES)
    assert (
        results.solver.termination_condition == pyo.TerminationCondition.locallyOptimal
    )
    assert pyo.check_optimal_termination(results) and m.budget in m.dual
    with pytest.raises(InputError, match="not convex"):
        m.risk.separate()
    with pytest.raises(InputError, match="VaRConstraint risk is enforced only"):
        pyo.SolverFactory("appsi_highs").solve(m)


@pytest.mark.parametrize("solver", ["glpk", "scip_direct"])
def test_other_solvers(solver):
    book, m = limited(scenarios=30)
    assert_near(
        solve(m, solver=need(solver)), big_m(book.gain, -book.profits, book.limit)
    )
    assert m.risk.risk() <= book.limit


def test_with_a_quadratic_objective():
    _, m = limited(scenarios=30)
    m.gain.set_value(m.gain.expr - 1e-3 * sum(x**2 for x in m.x.values()))
    plain = pyo.TransformationFactory("cvarcut.reformulate").create_using(m)
    plain.gain.set_value(1000 * plain.gain.expr)
    pyo.SolverFactory(need("scip_direct")).solve(plain)
    assert_near(solve(m), plain.gain() / 1000)


@pytest.mark.parametrize("kind", [CVaRConstraint, VaRConstraint])
def test_price_times_marginal_risk_is_what_a_new_treaty_must_earn(kind):
    rng = np.random.default_rng(0)
    losses = rng.pareto(2, (80, 12)) * (rng.random((80, 12)) < 0.3)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(12), bounds=(0, 2))
    m.gain = pyo.Objective(
        expr=dot(rng.uniform(1, 1.3, 12) * (np.arange(12) > 0), m.x), sense=pyo.maximize
    )
    m.risk = kind(positions=m.x, losses=losses, confidence=0.95, limit=6)
    m.x[0].fix(0)
    best = solve(m).objective
    marginal = m.risk.marginal_risks()
    assert list(marginal * values(m.x)) == pytest.approx(list(m.risk.contributions()))
    hurdle = m.risk.shadow_price() * marginal[0]
    m.x[0].fix(1e-4)
    assert (best - solve(m, tolerance=1e-9).objective) / 1e-4 == close(hurdle, 1e-2)


def test_marginal_risks_are_slopes_for_positions_at_zero_too():
    book = long_only(50, 4)
    m = book.model()
    x = np.array([0.5, 0, 0.3, 0])
    m.x.set_values(dict(enumerate(x)))
    risk = book.risk()
    slopes = [
        (risk.value(x + 1e-7 * step) - risk.value(x)) / 1e-7 for step in np.eye(4)
    ]
    assert list(m.risk.marginal_risks()) == close(slopes)


def test_a_gain_that_only_lowers_the_quantile_is_unbounded():
    """CVaR rises with the position, so each tuned limit has an optimum."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(1), bounds=(0, None))
    losses = np.array([[1.0], [-100.0], [-100.0], [-100.0]])
    m.risk = VaRConstraint(positions=m.x, losses=losses, confidence=0.75, limit=1)
    m.gain = pyo.Objective(expr=m.x[0], sense=pyo.maximize)
    assert attempt(m).status == "unbounded"


@pytest.mark.parametrize("seed", [1, 5])
@pytest.mark.parametrize("is_least", [True, False], ids=["least", "limit of 0"])
@either_way
def test_the_empty_book_is_no_trap(tuning, seed, is_least):
    """Crashes make every book's CVaR positive, but are too few for the quantile."""
    rng = np.random.default_rng(seed)
    losses, gain = rng.normal(-0.7, 1, (40, 4)), rng.uniform(0.2, 1, 4)
    losses[:3] += rng.uniform(20, 40, (3, 4))
    m = pyo.ConcreteModel()
    m.x, m.level = pyo.Var(range(4), bounds=(0, 1)), pyo.Var()
    m.risk = VaRConstraint(
        positions=m.x, losses=losses, confidence=0.9, limit=m.level if is_least else 0
    )
    m.goal = pyo.Objective(expr=m.level if is_least else -dot(gain, m.x))
    best = big_m(gain, losses, None if is_least else 0, budget=False)
    assert best > 0.1
    assert solve(m, _tuning=tuning).objective == close(-best, 0.02)


@pytest.mark.parametrize("solver", ["scip_direct", "gurobi_direct", "cbc", "glpk"])
@pytest.mark.parametrize("seed", range(3))
def test_whole_positions_on_other_solvers(solver, seed):
    """The limit leaves one pair of names, or a few."""
    rng = np.random.default_rng(seed)
    losses, gain = rng.standard_t(3, (20, 4)), rng.random(4)
    pairs = [[i, j] for i in range(4) for j in range(i)]
    risks = np.array([quantile(losses[:, pair].sum(axis=1), 0.2) for pair in pairs])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), domain=pyo.Binary)
    m.two = pyo.Constraint(expr=sum(m.x.values()) == 2)
    m.gain = pyo.Objective(expr=dot(gain, m.x), sense=pyo.maximize)
    m.risk = VaRConstraint(
        positions=m.x, losses=losses, confidence=0.8, limit=risks.min() + 0.01
    )
    best = gain[pairs].sum(axis=1)[risks <= m.risk.limit].max()
    assert solve(m, solver=need(solver)).objective == close(best)


def test_a_limit_on_losses_that_are_all_zero():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 1))
    limit = VaRConstraint(
        positions=m.x, losses=np.zeros((7, 2)), confidence=0.8, limit=1
    )
    m.gain, m.risk = pyo.Objective(expr=m.x[0] - m.x[1]), limit
    problem = Translation(m, 1e-6).problem
    solves = SimpleNamespace(tuning=Tuning())
    assert away_from_ties(problem, np.zeros(2), solves) is None
    assert solve(m).objective == close(-1)
