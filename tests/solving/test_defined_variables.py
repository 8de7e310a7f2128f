"""Blocks whose scenarios are variables that equalities define."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import close, dot, values, worst_breach

from benchmarks.models.positions import holdings
from pyomo_cvarcut import (
    CDaRConstraint,
    CVaRConstraint,
    DominanceConstraint,
    EVaRConstraint,
    VaRConstraint,
    frontier,
    solve,
)
from pyomo_cvarcut._reductions.chain import Chain
from pyomo_cvarcut._reductions.presolve.presolver import Presolve
from pyomo_cvarcut._reductions.scaling.reduction import Scaling
from pyomo_cvarcut._solve.reading.translation import Translation

RETURNS = np.random.default_rng(1).normal(np.linspace(0, 0.01, 5), 0.02, (120, 5))
RETURNS *= np.linspace(1, 3, 5)
SCENARIOS = range(120)
BLOCKS = {
    "CVaR": (CVaRConstraint, {"confidence": 0.91, "limit": 0.04}),
    "mix": (CVaRConstraint, {"confidence": {0.5: 0.5, 0.91: 0.5}, "limit": 0.025}),
    "CDaR": (CDaRConstraint, {"confidence": 0.9, "limit": 0.08, "offset": -0.001}),
    "EVaR": (EVaRConstraint, {"confidence": 0.9, "limit": 0.04}),
    "dominance": (DominanceConstraint, {"benchmark": RETURNS.mean(axis=1)}),
    "VaR": (VaRConstraint, {"confidence": 0.98, "limit": 0.04}),
}


def with_duals():
    m = holdings(RETURNS.mean(axis=0), 0, 1, budget=1)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def in_layers(name="CVaR"):
    """Each scenario's profit comes from its wealth, and that from the positions."""
    m, (kind, keywords) = with_duals(), BLOCKS[name]
    m.fee = pyo.Param(initialize=0.0, mutable=True)
    m.wealth, m.profit = pyo.Var(SCENARIOS, bounds=(0, None)), pyo.Var(SCENARIOS)
    m.grow = pyo.Constraint(
        SCENARIOS, rule=lambda m, s: m.wealth[s] == dot(1 + RETURNS[s], m.x)
    )
    m.net = pyo.Constraint(
        SCENARIOS, rule=lambda m, s: m.profit[s] + 1 + m.fee == m.wealth[s]
    )
    m.risk = kind(profits=m.profit, **keywords)
    return m


def on_matrix(name="CVaR", **more):
    m, (kind, keywords) = with_duals(), BLOCKS[name]
    m.risk = kind(positions=m.x, profits=RETURNS, **keywords | more)
    return m


@pytest.mark.parametrize("name", BLOCKS)
def test_each_block_has_the_answer_of_its_matrix(name):
    m, expected = in_layers(name), on_matrix(name)
    assert "Substituted 240 of the variables" in solve(m).message
    solve(expected)
    assert m.gain() == close(expected.gain()) and m.risk.risk() == pytest.approx(
        expected.risk.risk(), abs=1e-7
    )
    assert np.allclose(values(m.profit), RETURNS @ values(m.x))
    if name != "VaR":
        assert m.risk.shadow_price() == close(expected.risk.shadow_price(), 1e-2)


def test_duals_and_cuts_are_those_of_the_model_as_written():
    m, expected = in_layers(), in_layers()
    solve(m)
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(expected)
    pyo.SolverFactory("appsi_highs").solve(expected)
    for row in [m.budget, *m.grow.values(), *m.net.values()]:
        dual = expected.dual[expected.find_component(row.name)]
        assert m.dual[row] == pytest.approx(dual, abs=1e-7)
    assert m.risk.contributions().sum() == close(0.04) and len(m.risk.cuts) > 0
    with m.risk.relaxed():
        assert worst_breach(m) < 1e-7
        pyo.SolverFactory("appsi_highs").solve(m)
    assert m.gain() == close(expected.gain())


def test_solving_again_follows_an_edit_of_a_definition():
    m = in_layers()
    solve(m)
    m.fee = 0.005
    assert solve(m).objective == close(solve(on_matrix(offset=-0.005)).objective)


def test_the_body_of_such_a_block_in_a_ratio():
    objectives = []
    for m in (in_layers(), on_matrix()):
        m.gain.set_value(m.gain.expr / m.risk.body)
        objectives.append(solve(m).objective)
    assert objectives[0] == close(objectives[1])


def test_the_frontier_is_that_of_the_matrix():
    found, expected = (
        frontier(m, m.risk, points=5, progress=False).table[["limit", "objective"]]
        for m in (in_layers(), on_matrix())
    )
    assert np.allclose(found, expected, 1e-4)


def reduced(m):
    translation = Translation(m, 1e-6)
    scales = translation.guess
    return Chain(translation.problem, [Scaling(scales), Presolve(scales.units)])


def test_factors_that_all_scenarios_share_are_not_multiplied_out():
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.x, m.f, m.loss = (
        pyo.Var(range(300), bounds=(0, 1)),
        pyo.Var(range(5)),
        pyo.Var(SCENARIOS),
    )
    m.exposure = pyo.Constraint(
        range(5), rule=lambda m, k: m.f[k] == dot(rng.normal(size=300), m.x)
    )
    m.define = pyo.Constraint(
        SCENARIOS, rule=lambda m, s: m.loss[s] == dot(RETURNS[s], m.f)
    )
    m.risk = CVaRConstraint(losses=m.loss, confidence=0.9, limit=1)
    problem = reduced(m).problem
    assert problem.limits[0].risk.source.shape == (120, 5)
    assert problem.program.matrix.nnz == 5 * 301


def test_a_stock_that_is_handed_on_is_not_filled_in():
    m = in_layers()
    m.stock, m.flow = pyo.Var(range(200)), pyo.Var(range(200), bounds=(-1, 1))
    m.hand_on = pyo.Constraint(
        range(200),
        rule=lambda m, t: m.stock[t] == m.flow[t] + (m.stock[t - 1] if t else 0),
    )
    m.room = pyo.Constraint(range(200), rule=lambda m, t: m.stock[t] <= m.x[0])
    assert reduced(m).problem.program.matrix.nnz <= 5 + 5 * 200


def test_the_bounds_of_many_scenarios_wait_outside_the_master():
    m = in_layers()
    m.wealth.setlb(0.955)
    assert reduced(m).problem.program.matrix.shape == (1, 5)
    solve(m)
    assert values(m.wealth).min() == close(0.955, 1e-9)


def test_a_definition_that_is_given_twice_changes_nothing():
    m = in_layers()
    m.again = pyo.Constraint(
        SCENARIOS,
        rule=lambda m, s: 0.3 * m.wealth[s] == dot(0.3 + 0.3 * RETURNS[s], m.x),
    )
    assert solve(m).objective == close(solve(on_matrix()).objective)
