"""Frontiers, folds, prices and plots of a block with a function of the loss."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import close, values

import pyomo_cvarcut as cc

RETURNS = np.random.default_rng(0).normal([1, 2, 3, 0], [3, 6, 9, 5], (400, 4)) / 100
MEANS = np.array([0.01, 0.02, 0.03, 0.001])
#: For Pyomo and for NumPy, with a limit that binds.
FUNCTIONS = {
    "shortfall": (lambda e: cc.maximum(e, 0), lambda e: e.clip(0), 0.01),
    "semivariance": (lambda e: cc.maximum(e, 0) ** 2, lambda e: e.clip(0) ** 2, 5e-4),
    "utility": (lambda e: pyo.exp(20 * e), lambda e: np.exp(20 * e), 1.0),
}
each_function = pytest.mark.parametrize("name", FUNCTIONS)


def book(name, limit=None, returns=RETURNS, means=MEANS):
    function, _, usual = FUNCTIONS[name]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.gain = pyo.Objective(expr=means @ np.array(m.x), sense=pyo.maximize)
    m.risk = cc.ExpectationConstraint(
        positions=m.x, profits=returns, function=function, limit=limit or usual
    )
    return m


def sortino():
    m = book("semivariance", 1.0)
    m.gain.set_value(m.gain.expr / pyo.sqrt(m.risk.body))
    return m


@each_function
def test_each_point_of_a_frontier_is_an_optimum(name):
    m = book(name)
    table = cc.frontier(m, m.risk, points=4).table
    assert (table["status"] == "optimal").all()
    for limit, objective in table[["limit", "objective"]].to_numpy()[1:]:
        assert cc.solve(book(name, limit)).objective == close(objective)


def test_a_frontier_under_a_root_is_in_the_units_of_the_function():
    m = book("semivariance")
    m.risk.deactivate()
    m.own = cc.ExpectationConstraint(
        positions=m.x, profits=RETURNS, function=FUNCTIONS["semivariance"][0]
    )
    m.cap = pyo.Constraint(expr=pyo.sqrt(m.own.body) <= 1)
    (found,) = cc.frontier(m, m.own, limits=[5e-4]).table["objective"]
    assert found == close(cc.solve(book("semivariance")).objective)


@each_function
def test_the_shadow_price_is_the_derivative(name):
    step, limit = 1e-3 * FUNCTIONS[name][2], FUNCTIONS[name][2]
    low, high = (cc.solve(book(name, limit + e)).objective for e in (-step, step))
    cc.solve(m := book(name))
    assert m.risk.shadow_price() == close((high - low) / (2 * step), 2e-2)


@each_function
def test_a_position_enters_at_its_hurdle(name):
    cc.solve(m := book(name))
    charges = cc.hurdle_prices(m, m.x)["risk"].to_numpy()
    surplus, is_held = MEANS - charges, values(m.x) > 1e-6
    assert surplus[is_held] == pytest.approx(surplus[is_held][0], abs=2e-5)
    assert not is_held[3]
    for share, enters in ((0.95, False), (1.05, True)):
        means = MEANS + share * (surplus[is_held][0] - surplus[3]) * np.eye(4)[3]
        cc.solve(other := book(name, means=means))
        assert (other.x[3].value > 1e-5) == enters


def test_hurdles_under_a_root_are_its_derivatives():
    m = book("semivariance", 1.0)
    m.gain.set_value(m.gain.expr - 0.8 * pyo.sqrt(m.risk.body))
    cc.solve(m)
    expected = 0.8 * m.risk.marginal_risks() / (2 * m.risk.risk() ** 0.5)
    found = cc.hurdle_prices(m, m.x)["risk"]
    assert found.to_numpy() == pytest.approx(expected.to_numpy(), abs=5e-5)


@each_function
def test_cross_validation_measures_the_function_on_the_held_out_rows(name):
    held_out = []
    for fold in np.split(np.arange(400), 4):
        cc.solve(m := book(name, returns=np.delete(RETURNS, fold, axis=0)))
        held_out.append(FUNCTIONS[name][1](-RETURNS[fold] @ values(m.x)).mean())
    row = cc.cross_validate(book(name), folds=4, shuffle=False).iloc[0]
    gap = np.mean(held_out) - row["risk"]
    assert abs(row["new_risk"] - row["risk"] - gap) <= max(
        abs(gap), row["standard_error"]
    )
    assert row["risk"] == close(FUNCTIONS[name][2])


def test_cross_validation_of_a_sortino_ratio():
    cc.solve(m := sortino())
    row = cc.cross_validate(m, folds=4).iloc[0]
    assert row["risk"] == close(m.risk.risk(), 1e-2)
    assert row["risk"] < row["new_risk"] < 1.5 * row["risk"]


@each_function
def test_calibration_tightens_the_limit(name):
    cc.calibrate(m := book(name), folds=4)
    assert 0.7 * FUNCTIONS[name][2] < m.risk.risk() < FUNCTIONS[name][2]


def test_a_held_out_scenario_outside_the_domain_is_named():
    returns = np.vstack([RETURNS[:, :1] + 0.1, [[-0.9]]])
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0], bounds=(0, 50))
    m.risk = cc.ExpectationConstraint(
        positions=m.x, profits=returns, function=lambda e: -pyo.log(1 - e)
    )
    m.goal = pyo.Objective(expr=m.risk.body)
    with pytest.raises((cc.SolveError, cc.InputError), match="domain"):
        cc.cross_validate(m, folds=4)


@each_function
def test_the_exceedance_plot_is_of_the_function(name):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    cc.solve(m := book(name))
    axes = cc.plot_exceedance(m.risk)
    drawn = np.concatenate([np.ravel(line.get_xydata()) for line in axes.lines])
    assert np.isclose(drawn, m.risk.scenario_losses().max()).any()
    pyplot.close(axes.figure)
