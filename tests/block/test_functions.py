"""``function=`` and ``ExpectationConstraint``, with the members of a block."""

import copy
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import allocations, assign, close, state, values

import pyomo_cvarcut as cc
from pyomo_cvarcut import CVaRConstraint, ExpectationConstraint, InputError, maximum

RETURNS = np.random.default_rng(0).normal([1, 2, 3], [3, 6, 9], (200, 3)) / 100
MEANS, WEIGHTS = RETURNS.mean(axis=0), np.array([0.5, 0.3, 0.2])
#: For Pyomo and for NumPy.
FUNCTIONS = {
    "shortfall": (lambda e: maximum(e - 0.01, 0), lambda e: (e - 0.01).clip(0)),
    "abs": (abs, abs),
    "semivariance": (lambda e: maximum(e, 0) ** 2, lambda e: e.clip(0) ** 2),
    "growth": (lambda e: -pyo.log(1 - e), lambda e: -np.log1p(-e)),
}
each_function = pytest.mark.parametrize("name", FUNCTIONS)


def book(function=None, kind=ExpectationConstraint, **keywords):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.gain = pyo.Objective(expr=MEANS @ np.array(m.x), sense=pyo.maximize)
    function = FUNCTIONS[function][0] if isinstance(function, str) else function
    m.risk = kind(positions=m.x, profits=RETURNS, function=function, **keywords)
    if "limit" not in keywords:
        m.gain.set_value(-m.risk.body)
    assign(m.x, WEIGHTS)
    return m


def mean_of(name, weights=WEIGHTS, returns=RETURNS):
    return FUNCTIONS[name][1](-returns @ weights).mean()


def test_without_a_function_it_is_the_mean_loss():
    m = book(probabilities=(chances := np.linspace(1, 3, 200) / 400), offset=0.01)
    assert m.risk.risk() == close(-chances @ RETURNS @ WEIGHTS - 0.01)
    assert cc.solve(m).objective == close(max(chances @ RETURNS) + 0.01)


@each_function
def test_reports_are_of_the_function(name):
    m, own = book(name), FUNCTIONS[name][1](-RETURNS @ WEIGHTS)
    assert m.risk.risk() == close(own.mean(), 1e-12)
    assert m.risk.scenario_losses().to_numpy() == pytest.approx(own)
    assert cc.summary(m)["risk"].iloc[0] == close(own.mean())
    tail = book(name, CVaRConstraint, confidence=0.9).risk
    assert tail.cvar() == close(np.sort(own)[-20:].mean())
    assert tail.value_at_risk() == close(np.sort(own)[-21])
    assert tail.tail()["loss"].iloc[0] == close(own.max())


@each_function
def test_other_positions_and_scenarios(name):
    m, other = book(name), np.array([0.1, 0.1, 0.8])
    assert m.risk.risk(positions=other) == close(mean_of(name, other))
    expected = mean_of(name, returns=RETURNS[:50])
    assert m.risk.risk(losses=-RETURNS[:50]) == close(expected)
    cc.solve(m)
    m.risk.set_scenarios(profits=RETURNS[:50] + 0.001)
    found = -cc.solve(m, verify=True).objective
    assert found == close(mean_of(name, values(m.x), RETURNS[:50] + 0.001))


@each_function
def test_marginal_risks_are_the_derivatives(name):
    steps = 1e-7 * np.eye(3)
    rises = [mean_of(name, WEIGHTS + e) - mean_of(name, WEIGHTS - e) for e in steps]
    found = book(name).risk.marginal_risks().to_numpy()
    assert found == close(np.array(rises) / 2e-7)


@pytest.mark.parametrize("name", ["shortfall", "abs"])
def test_contributions_add_up_under_lines(name):
    m = book(name)
    assert m.risk.contributions().sum() == close(mean_of(name))
    least = -cc.solve(m).objective
    assert m.risk.contributions().sum() == close(least)


@pytest.mark.parametrize("name", ["semivariance", "growth"])
def test_contributions_under_a_curve_point_to_marginal_risks(name):
    with pytest.raises(InputError, match=r"add up.*marginal_risks\(\)"):
        book(name).risk.contributions()


def test_outside_the_domain_the_risk_is_infinite():
    assert book("growth").risk.risk(positions=[0, 0, 100]) == np.inf


@pytest.mark.parametrize("power", [1, 2])
def test_a_param_in_the_function_is_read_in_each_solve(power):
    m = book("abs")
    m.risk.deactivate()
    m.floor = pyo.Param(initialize=0.0, mutable=True)
    m.own = ExpectationConstraint(
        positions=m.x,
        profits=RETURNS,
        function=lambda loss: maximum(loss - m.floor, 0) ** power,
    )
    m.gain.set_value(-m.own.body)
    for floor in (0.0, -0.05, 0.01):
        m.floor.value = floor
        fresh = book(lambda loss, floor=floor: maximum(loss - floor, 0) ** power)
        assert cc.solve(m, verify=True).objective == close(cc.solve(fresh).objective)
    for duplicate in (m.clone(), pickle.loads(pickle.dumps(m))):
        duplicate.floor.value = 1.0
        assert duplicate.own.risk() == 0 < m.own.risk()


@each_function
@pytest.mark.parametrize(
    "again", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_copy_of_a_solved_model_solves_alike(name, again):
    best = cc.solve(m := book(name)).objective
    assert (other := again(m)).risk.risk() == close(-best)
    assert cc.solve(other).objective == close(best)


def test_an_indexed_block_of_an_abstract_model():
    m = pyo.AbstractModel()
    m.x, m.K = pyo.Var(range(3), bounds=(0, 1)), pyo.Set(initialize=["a", "b"])
    m.floor = pyo.Param(m.K, initialize={"a": 0.0, "b": 0.01})
    m.risk = ExpectationConstraint(
        m.K,
        positions=m.x,
        profits=RETURNS,
        function=lambda m, k, loss: maximum(loss - m.floor[k], 0),
        limit=1,
    )
    assign((built := m.create_instance()).x, WEIGHTS)
    assert built.risk["a"].risk() == close((-RETURNS @ WEIGHTS).clip(0).mean())
    assert built.risk["b"].risk() == close(mean_of("shortfall"))


@each_function
def test_a_loop_of_ones_own(name):
    m, solver = book(name, limit=mean_of(name)), pyo.SolverFactory("appsi_highs")
    best = cc.solve(m.clone()).objective
    with m.risk.relaxed():
        solver.solve(m)
        while m.risk.separate():
            solver.solve(m)
    assert m.gain() == close(best)


@pytest.mark.parametrize(
    "function, message",
    [
        (
            lambda e: pyo.log(1 + e),
            r"function is not linear, nor convex.*log\(1 \+ loss\)",
        ),
        (lambda e: cc.minimum(e, 0), r"term min\(loss, 0.0\) is on the wrong side"),
        (lambda e: e**3, r"loss\*\*3 .* maximum\(e, 0\)"),
        (lambda e: pyo.sin(e), r"sin\(loss\)"),
        (lambda e: max(e, 0), r"maximum\(\) and minimum\(\) in place of max"),
        (np.log, "Pyomo's functions|convex"),
        (lambda e: None, "The result of function"),
        (lambda e: np.nan * e, "NaN"),
        ("abs", "expected a function of one loss"),
    ],
)
def test_a_function_that_cannot_be_used_is_refused_at_once(function, message):
    m = book()
    with pytest.raises(InputError, match=message):
        m.other = ExpectationConstraint(
            positions=m.x, profits=RETURNS, function=function, limit=1
        )


def test_a_variable_belongs_in_the_offset():
    m = book()
    with pytest.raises(InputError, match=r"variable x\[0\].*in the offset"):
        m.other = ExpectationConstraint(
            positions=m.x, profits=RETURNS, function=lambda e: abs(e - m.x[0]), limit=1
        )


def test_a_param_that_turns_the_function_concave_is_refused():
    m = book()
    m.weight = pyo.Param(initialize=1, mutable=True)
    m.other = ExpectationConstraint(
        positions=m.x, profits=RETURNS, function=lambda e: m.weight * e**2, limit=1
    )
    m.weight.value = -1
    before = state(m)
    with pytest.raises(InputError, match=r"other.*function is not linear, nor convex"):
        cc.solve(m)
    assert state(m) == before


def test_a_convex_cost_needs_a_function_that_never_falls():
    m = book()
    with pytest.raises(InputError, match="both falls and rises"):
        m.other = ExpectationConstraint(
            positions=m.x, profits=RETURNS, function=abs, offset=-abs(m.x[0] - 0.5)
        )
        m.gain.set_value(-m.other.body)
        cc.solve(m)


class TestOffsets:
    numbers = pd.Series(np.linspace(-0.05, 0.05, 200))

    def hedged(self, spell):
        m = book()
        m.risk.deactivate()
        cost = 0.01 * abs(m.x[0] - 0.9) + 0.02 * m.x[1]
        m.own = CVaRConstraint(
            positions=m.x, losses=RETURNS, offset=spell(m, cost), confidence=0.9
        )
        m.gain.set_value(-m.own.body)
        return m, cost

    def risk(self, numbers, weights):
        cost = 0.01 * abs(weights[0] - 0.9) + 0.02 * weights[1]
        return cc.cvar(RETURNS @ weights + numbers, confidence=0.9) + cost

    @pytest.mark.parametrize("form", ["array", "list", "labels", "Expression"])
    def test_numbers_and_a_shared_cost(self, form):
        def indexed(m, cost):
            m.each = pyo.Expression(range(200), rule=lambda m, j: numbers[j] + cost)
            return m.each

        numbers = self.numbers.to_numpy()
        spell = {
            "array": lambda m, cost: numbers + cost,
            "list": lambda m, cost: [cost + each for each in numbers.tolist()],
            "labels": lambda m, cost: dict(enumerate(numbers + cost)),
            "Expression": indexed,
        }[form]
        m, _ = self.hedged(spell)
        assert m.own.risk() == close(self.risk(numbers, WEIGHTS))
        least = -cc.solve(m, verify=True).objective
        assert least == close(self.risk(numbers, values(m.x)))
        assert m.own.contributions().sum() == close(least)

    def test_set_scenarios_replaces_both(self):
        m, cost = self.hedged(lambda m, cost: 0.5)
        m.own.set_scenarios(offset=-self.numbers.to_numpy() + cost)
        assert m.own.risk() == close(self.risk(-self.numbers, WEIGHTS))
        m.own.set_scenarios(offset=0.0)
        assert m.own.risk() == close(cc.cvar(RETURNS @ WEIGHTS, confidence=0.9))

    def test_costs_that_differ_by_scenario_are_refused(self):
        with pytest.raises(InputError, match="scenario"):
            self.hedged(lambda m, cost: self.numbers.to_numpy() * cost)


@pytest.mark.parametrize("name", ["semivariance", "growth"])
def test_a_solve_does_not_copy_the_matrix(name):
    returns = np.random.default_rng(0).normal(0.001, 0.02, (100_000, 200))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(200), bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    with allocations() as used:
        m.risk = ExpectationConstraint(
            positions=m.x, profits=returns, function=FUNCTIONS[name][0]
        )
        m.goal = pyo.Objective(expr=m.risk.body)
        cc.solve(m)
    assert used.peak < 0.5 * returns.nbytes
