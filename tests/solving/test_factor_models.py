"""Quadratics in a few long sums, and long sums that many constraints share."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import allocations, attempt, close, need, values

from benchmarks.models import spellings
from benchmarks.models.positions import holdings, with_few_names
from pyomo_cvarcut import CVaRConstraint, InputError, break_even, solve
from pyomo_cvarcut._expressions.convex import shared_sums
from pyomo_cvarcut._solve.reading.translation import Translation

COUNT, FACTORS = 120, 17
SIZE = 200, COUNT, 0
RISK = spellings.RiskModel.drawn(*SIZE, FACTORS)
COVARIANCE = RISK.loadings @ RISK.covariance @ RISK.loadings.T + np.diag(RISK.specific)
ON_FACTORS = list(spellings.VARIANCES)[1:-1]


def tracking(typed, place="cap"):
    return spellings.tracking(*SIZE, typed=typed, place=place, factors=FACTORS)


def by_cvxpy(place):
    cp = pytest.importorskip("cvxpy")
    x, v = cp.Variable(COUNT), cp.Variable()
    deviation = cp.norm(np.linalg.cholesky(COVARIANCE).T @ (x - 1 / COUNT))
    risk = v + cp.mean(cp.pos(-RISK.returns @ x - v)) / 0.05
    limit = np.sort(-RISK.returns.mean(axis=1))[-10:].mean()
    rules = [x >= 0, x <= 50 / COUNT, cp.sum(x) == 1, risk <= limit]
    rules += [deviation <= (0.015 / COUNT) ** 0.5] * place.startswith("cap")
    costs = {"objective": COUNT / 10 * deviation**2, "root in the objective": deviation}
    gain = RISK.means @ x - costs.get(place, 0)
    return cp.Problem(cp.Maximize(1e3 * gain), rules).solve("CLARABEL") / 1e3


def entries(m):
    program = Translation(m, 1e-6).program
    parts = program.matrix, program.hessian, program.terms and program.terms.matrix
    return sum(part.nnz for part in parts if part is not None)


@pytest.mark.parametrize("place", spellings.PLACES)
@pytest.mark.parametrize("typed", spellings.VARIANCES)
def test_every_spelling_has_the_optimum(typed, place):
    assert solve(tracking(typed, place)).objective == close(by_cvxpy(place))


@pytest.mark.parametrize("place", spellings.PLACES)
@pytest.mark.parametrize("typed", ON_FACTORS)
def test_no_spelling_is_multiplied_out(typed, place):
    assert entries(tracking(typed, place)) < (FACTORS + 6) * COUNT


def test_memory_grows_with_the_names_and_not_their_square():
    m = spellings.tracking(40, 2000, 0, typed="on paper", factors=3)
    with allocations() as memory:
        Translation(m, 1e-6)
    assert memory.peak < 8 * 2000**2 / 4


def test_the_dual_of_a_cap_is_that_with_variables():
    models = [tracking(typed) for typed in ("on paper", "with variables")]
    for m in models:
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        solve(m)
    own, expected = (m.dual[m.tracking] for m in models)
    assert own == close(expected, 1e-3)
    assert models[0].risk.shadow_price() >= 0


def with_variance(covariance, units=1.0):
    """Each position is in its own unit. Returns the model and its factor variance."""
    units = np.broadcast_to(units, COUNT)
    m = holdings(RISK.means * units, 0, None)
    weights = units * np.array(m.x)
    m.budget = pyo.Constraint(expr=sum(weights) == 1)
    m.most = pyo.Constraint(range(COUNT), rule=lambda m, i: weights[i] <= 0.1)
    exposures = (weights - 1 / COUNT) @ RISK.loadings
    return m, exposures @ covariance @ exposures


def least_variance(covariance, units=1.0):
    m, variance = with_variance(covariance, units)
    m.gain.set_value(m.gain.expr - 20 * variance)
    return m


def test_units_of_the_positions_decide_nothing():
    units = 10.0 ** np.random.default_rng(0).integers(-6, 7, COUNT)
    expected = solve(least_variance(RISK.covariance)).objective
    m = least_variance(RISK.covariance, units)
    assert solve(m).objective == close(expected)
    assert pyo.value(m.gain) == close(expected)


def test_a_steep_penalty_hides_no_factor():
    m, variance = with_variance(RISK.covariance)
    m.y = pyo.Var(range(COUNT), initialize=0.0)
    m.gain.set_value(-variance - 1e13 * (sum(m.y.values()) + m.x[0]) ** 2)
    m.x.set_values(dict(enumerate(np.linspace(0, 0.02, COUNT))))
    program = Translation(m, 1e-6).program
    assert -program.objective(program.start) == close(pyo.value(m.gain), 1e-9)


def test_a_singular_covariance_of_factors_is_taken():
    root = np.linalg.cholesky(RISK.covariance)[:, :4]
    m = least_variance(root @ root.T)
    assert entries(m) < 8 * COUNT
    assert solve(m).objective == close(pyo.value(m.gain))


def test_an_indefinite_covariance_is_refused():
    with pytest.raises(InputError, match="not convex on that side"):
        solve(least_variance(RISK.covariance - 1e-3 * np.eye(FACTORS)))


def test_a_floor_under_a_variance_is_refused():
    m, variance = with_variance(RISK.covariance)
    m.floor = pyo.Constraint(expr=variance >= 1e-4)
    with pytest.raises(InputError, match=r"floor is neither .* wrong side"):
        solve(m)


def test_long_squares_may_make_up_for_a_concave_rest():
    m = holdings(np.ones(COUNT), -1, 1)
    m.y = pyo.Var(bounds=(-1, 1))
    total = sum(m.x.values())
    m.gain.set_value(m.y - (total + m.y) ** 2 - (total - m.y) ** 2 + m.y**2)
    assert solve(m).objective == close(0.25)


def test_two_variances_with_the_same_weights_stay_apart():
    m, first = with_variance(RISK.covariance)
    exposures = (np.array(m.x) - 1 / COUNT)[::-1] @ RISK.loadings
    second = exposures @ RISK.covariance @ exposures
    m.gain.set_value(m.gain.expr - pyo.exp(50 * first) / 9 - pyo.exp(50 * second) / 9)
    assert solve(m).objective == close(pyo.value(m.gain))


def test_a_named_solver_gets_the_objective_as_a_hessian():
    m = tracking("on paper", "objective")
    translation = Translation(m, 1e-6, for_highs=False)
    assert translation.program.nonlinear is None and translation.program.terms is None
    z = np.random.default_rng(0).random(COUNT)
    for variable, number in zip(translation.arrays.variables, z, strict=True):
        variable.value = number
    assert -translation.program.objective(z) == close(pyo.value(m.gain), 1e-12)


def test_with_integers():
    models = [
        with_few_names(spellings.tracking(60, 100, 1, typed=e, factors=2), 97)
        for e in ("on paper", "with variables")
    ]
    own, expected = (solve(m, rel_gap=1e-5).objective for m in models)
    assert own == close(expected, 1e-4)


@pytest.mark.parametrize("wealth", [1.0, 1e8])
def test_costs_in_the_offset_need_no_remedy(wealth, caplog):
    caplog.set_level("DEBUG", "pyomo_cvarcut")
    m = spellings.rebalancing(400, 300, 3, wealth=wealth, factors=5)
    in_weights = solve(spellings.rebalancing(400, 300, 3, factors=5)).objective
    assert solve(m).objective == close(wealth * in_weights)
    assert "Solving again" not in caplog.text


# Shared sums.


def with_shares(is_typed_out):
    """Caps on each position's share of the book's value, and on their spread."""
    m = holdings(RISK.means, 0, None)
    prices = np.random.default_rng(1).uniform(0.5, 2, COUNT)
    m.price = pyo.Param(range(COUNT), initialize=dict(enumerate(prices)), mutable=True)
    worth = [m.price[i] * m.x[i] for i in m.x]
    total = sum(worth)

    def whole():
        return sum(worth) if is_typed_out else total

    m.budget = pyo.Constraint(expr=whole() <= 1)
    m.share = pyo.Constraint(range(COUNT), rule=lambda m, i: worth[i] <= whole() / 20)
    m.risk = CVaRConstraint(
        positions=m.x, profits=RISK.returns, confidence=0.9, limit=0.05
    )
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def test_a_shared_sum_is_one_column():
    assert entries(with_shares(False)) < (shared_sums.MIN_USES + 4) * COUNT
    assert entries(with_shares(True)) >= COUNT**2


@pytest.mark.parametrize("solver", ["appsi_highs", "glpk"])
def test_a_shared_sum_changes_no_answer_or_price(solver):
    own, typed_out = models = [with_shares(each) for each in (False, True)]
    results = [solve(m, solver=need(solver)) for m in models]
    assert results[0].objective == close(results[1].objective)
    assert values(own.x) == pytest.approx(values(typed_out.x), abs=1e-5)
    duals = [[m.dual[row] for row in m.share.values()] for m in models]
    assert duals[0] == pytest.approx(duals[1], abs=1e-6) and any(duals[0])
    prices = [break_even(m, m.x, m.price).to_numpy() for m in models]
    np.testing.assert_allclose(*prices, rtol=1e-4)


def test_a_conflict_through_a_shared_sum_names_the_users_constraints():
    m = with_shares(False)
    m.large = pyo.Constraint(expr=m.price[77] * m.x[77] >= 0.1)
    conflict = {part.name for part in attempt(m).conflict}
    assert conflict == {"budget", "large", "share[77]"}


def test_a_shared_sum_within_absolute_values():
    models = []
    for is_typed_out in (False, True):
        m = holdings(RISK.means, 0, 0.1, budget=1)
        total = sum(m.x.values())
        spread = [
            abs(x - (sum(m.x.values()) if is_typed_out else total) / COUNT)
            for x in m.x.values()
        ]
        m.spread = pyo.Constraint(expr=sum(spread) <= 0.5)
        models.append(m)
    assert entries(models[0]) < entries(models[1]) / 5
    assert solve(models[0]).objective == close(solve(models[1]).objective)
