"""Each status is proved in the user's units, whatever the guess or the solver says."""

from dataclasses import replace
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from models import attempt, cardinality, close, dot, long_only, need, values

from pyomo_cvarcut import CVaRConstraint, cross_validate, frontier, solve
from pyomo_cvarcut._backends.base import MasterSolution
from pyomo_cvarcut._backends.clarabel.backend import ConicBackend
from pyomo_cvarcut._backends.highs.backend import HighsBackend
from pyomo_cvarcut._problem.status import Status
from pyomo_cvarcut._solve.pipeline import attempt as attempts

BOOK = long_only(100, 4)
RETURNS = np.random.default_rng(5).normal([0.02, 0.03, 0.05, 0.08], 0.1, (80, 4))
GROSS = 1 + RETURNS


def invested(wealth, limit=0.09):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, None))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == wealth)
    m.risk = CVaRConstraint(
        positions=m.x, profits=RETURNS, confidence=0.9, limit=limit * wealth
    )
    return m


def by_cvxpy(cost, *, limit=0.09, has_budget=True):
    """The least cost of weights that add up to 1, and those weights."""
    w, threshold = cp.Variable(4, nonneg=True), cp.Variable()
    risk = threshold + 10 * cp.mean(cp.pos(-RETURNS @ w - threshold))
    rows = [risk <= limit] + [cp.sum(w) == 1] * has_budget
    return cp.Problem(cp.Minimize(cost(w)), rows).solve(solver="CLARABEL"), w.value


def disutility(x, gamma):
    return sum(dot(row, x) ** (1 - gamma) for row in GROSS) / len(GROSS)


@pytest.mark.parametrize("wealth", [1e-3, 40, 100, 250, 1e9])
@pytest.mark.parametrize("gamma", [3, 9])
def test_power_utility_gives_the_same_weights_at_any_wealth(gamma, wealth):
    best, weights = by_cvxpy(lambda w: cp.mean(cp.power(GROSS @ w, 1 - gamma)))
    m = invested(wealth)
    m.goal = pyo.Objective(expr=disutility(m.x, gamma))
    result = solve(m, verify=True)
    assert result.objective / wealth ** (1 - gamma) == close(best)
    assert values(m.x) / wealth == pytest.approx(weights, abs=2e-3)
    assert result.gap <= 1e-5 and result.certificate.bound == result.bound


@pytest.mark.parametrize("wealth", [1e-3, 200, 1e6])
def test_a_floor_on_utility_holds_as_written(wealth):
    m = invested(wealth, limit=1)
    most = np.mean((wealth * GROSS.mean(axis=1)) ** -5.0)
    m.floor = pyo.Constraint(expr=disutility(m.x, 6) <= most)
    m.goal = pyo.Objective(expr=m.x[0], sense=pyo.maximize)
    assert solve(m, verify=True).certificate.violation <= 1e-6
    assert pyo.value(m.floor.body) / most == close(1, 2e-6)


@pytest.mark.parametrize("aversion", [40, 1500])
def test_exponential_utility_of_any_steepness(aversion):
    best, _ = by_cvxpy(lambda w: cp.log_sum_exp(-aversion * RETURNS @ w))
    m = invested(1.0)
    m.goal = pyo.Objective(expr=sum(pyo.exp(-aversion * dot(r, m.x)) for r in RETURNS))
    assert np.log(solve(m).objective) == pytest.approx(best, abs=2e-5)


@pytest.mark.parametrize("size", [1e-6, 1e7, 1e12])
def test_a_floor_on_logarithms_in_money_is_feasible(size):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, None))
    m.spread = pyo.Constraint(expr=sum(map(pyo.log, m.x.values())) >= 4 * np.log(size))
    m.goal = pyo.Objective(expr=dot([1, 2, 3, 4], m.x))
    assert solve(m).objective == close(4 * size * 24**0.25)


@pytest.mark.parametrize("penalty", [1e4, 1e8, 1e12])
@pytest.mark.parametrize("has_integers", [False, True])
def test_a_penalty_on_an_idle_slack_changes_nothing(has_integers, penalty):
    m, best = cardinality(BOOK, 3) if has_integers else (BOOK.model(), BOOK.optimum())
    m.short, m.over = (pyo.Var(bounds=(0, None)) for _ in "ab")
    m.budget.set_value(sum(m.x.values()) + m.short - m.over == 1)
    m.gain.expr -= penalty * (m.short + m.over)
    expected = best.objective if has_integers else BOOK.best()
    result = solve(m)
    assert result.objective == close(expected, 1e-4) == result.bound


def test_a_huge_constant_hides_no_shortfall():
    m = BOOK.model()
    m.gain.expr += 1e4
    solve(m, solver_options={"dual_feasibility_tolerance": 0.5, "presolve": "off"})
    assert BOOK.gain @ values(m.x) == close(BOOK.best(), 1e-2)


@pytest.mark.parametrize("wealth", [1e7, 1e11])
def test_whole_shares_in_a_large_fund(wealth):
    prices, mean = np.array([7.0, 31.0, 64.0, 113.0]), RETURNS.mean(axis=0)
    best, _ = by_cvxpy(lambda w: 0.04 * cp.sum_squares(w) - mean @ w, has_budget=False)
    m = pyo.ConcreteModel()
    m.shares = pyo.Var(range(4), domain=pyo.NonNegativeIntegers)
    x = prices * np.array(list(m.shares.values()))
    m.risk = CVaRConstraint(
        positions=list(x), profits=RETURNS, confidence=0.9, limit=0.09 * wealth
    )
    m.goal = pyo.Objective(expr=0.04 / wealth * (x @ x) - mean @ x)
    result = solve(m)
    assert result.objective == close(best * wealth, 1e-4)
    assert result.bound <= best * wealth * (1 - 1e-6)
    assert all(share.value == round(share.value) for share in m.shares.values())


@pytest.mark.parametrize("power", [1.5, 2, 4])
@pytest.mark.parametrize("centre", [0, 0.3, 1e6])
def test_an_optimum_of_exactly_zero(power, centre):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.goal = pyo.Objective(expr=abs(m.x - centre) ** power)
    result = solve(m)
    assert m.x.value == pytest.approx(centre, rel=1e-6, abs=0)
    assert result.gap == 0


@pytest.mark.parametrize("wealth", [1.0, 3e9])
def test_positions_rest_exactly_on_bounds_and_kinks(wealth):
    book, rng = long_only(200, 30), np.random.default_rng(2)
    held, most = wealth * rng.dirichlet(np.ones(30)), 0.09 * wealth
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(30), bounds=(0, most))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == wealth)
    m.cap = pyo.Param(initialize=1.3 * book.limit * wealth)
    m.risk = book.block(m)
    trades = abs(np.array(list(m.x.values())) - held)
    costs = 4e-4 * sum(trades) + 1e-3 / wealth**0.5 * sum(trades**1.5)
    m.gain = pyo.Objective(expr=dot(book.gain, m.x) - costs, sense=pyo.maximize)
    solve(m)
    distances = abs(values(m.x) - np.array([0 * held, held, 0 * held + most]))
    assert (distances == 0).any(axis=1).all()
    assert not ((distances > 0) & (distances < 1e-8 * wealth)).any()


def test_a_capacity_that_is_rounded_to_just_below_zero_is_none():
    m, closed = BOOK.model(limit=9), BOOK.model(limit=9)
    m.left = pyo.Constraint(expr=m.x[3] <= 0.3 - 0.1 - 0.2)
    closed.x[3].fix(0)
    assert solve(m).objective == close(solve(closed).objective)


def always(status):
    """HiGHS, if it gave this verdict on whatever it was asked."""
    return patch.object(HighsBackend, "solve", lambda *_, **__: MasterSolution(status))


def test_a_false_claim_of_infeasibility_is_an_error():
    with always(Status.infeasible):
        result = attempt(BOOK.model())
    assert result.status == "error" and "nothing proves that" in result.message
    assert not (result.conflict or result.least_risks)


def test_a_false_claim_of_unboundedness_is_an_error():
    def claims_a_ray(problem, *arguments):
        found = optimise(problem, *arguments)
        is_the_model = problem.limits and problem.limits[0].cap.constant
        if is_the_model and problem.program.cost.any():
            return replace(found, status=Status.unbounded, point=None, duals=None)
        return found

    optimise = attempts.optimise
    with patch.object(attempts, "optimise", claims_a_ray):
        result = attempt(BOOK.model())
    assert result.status == "error" and "unbounded, but nothing" in result.message


def test_another_backend_takes_over_from_one_that_stops_short():
    def short(backend, *arguments, **keywords):
        solution = by_clarabel(backend, *arguments, **keywords)
        solution.duals = 0.9 * solution.duals
        return solution

    def model():
        m = BOOK.model()
        m.gain.expr -= 1e-3 * sum(x**2 for x in m.x.values())
        return m

    best, by_clarabel = solve(model()).objective, ConicBackend.solve
    with patch.object(ConicBackend, "solve", short):
        result = solve(model())
    assert result.objective == close(best) == result.bound


def test_without_a_proof_the_point_and_the_true_bound_are_kept():
    def without_prices(backend, *arguments, **keywords):
        solution = by_highs(backend, *arguments, **keywords)
        solution.duals = 0 * solution.duals
        return solution

    by_highs, m = HighsBackend.solve, BOOK.model()
    with patch.object(HighsBackend, "solve", without_prices):
        result = attempt(m, verify=True)
    assert (result.status, result.variables) == ("error", "feasible")
    assert "from its bound" in result.message and BOOK.is_feasible(m)
    assert result.bound == close(BOOK.gain.clip(0).sum()) == result.certificate.bound


def test_a_solver_without_duals_gets_its_proof_from_the_default_one():
    result = solve(BOOK.model(), solver=need("scip_direct"), verify=True)
    assert result.certificate.bound == close(BOOK.best())


def test_the_rest_is_made_optimal_and_the_integer_search_is_kept():
    def spoilt(problem, *arguments):
        found = optimise(problem, *arguments)
        if not problem.program.integer.any():
            return found
        searches.append(found)
        is_held = (found.point > 1e-6) & ~problem.program.integer
        return replace(found, point=np.where(is_held, 1 / is_held.sum(), found.point))

    (m, best), optimise, searches = cardinality(BOOK, 3), attempts.optimise, []
    with patch.object(attempts, "optimise", spoilt):
        assert solve(m).objective == close(best.objective, 1e-4)
    assert len(searches) == 1 and BOOK.is_feasible(m)


@pytest.mark.filterwarnings("ignore:Too few scenarios")
def test_frontiers_and_folds_are_proved_too():
    def model(wealth):
        m = invested(wealth)
        m.goal = pyo.Objective(expr=disutility(m.x, 9))
        return m

    found = {}
    for wealth in (1.0, 100.0):
        m, limits = model(wealth), wealth * np.array([0.08, 0.09])
        table = frontier(m, m.risk, limits=limits, progress=False).table
        risks = cross_validate(model(wealth), folds=4, seed=0, progress=False)
        found[wealth] = [
            *table["objective"] * wealth**8,
            risks["new_risk"].iloc[0] / wealth,
        ]
    assert found[100.0] == close(found[1.0], 2e-3)
