"""Solves with a function of the loss: their ends, domains, roots and reformulation."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from models import attempt, close
from scipy.optimize import minimize_scalar

import pyomo_cvarcut as cc
from benchmarks.models.scenarios import graded_returns

RETURNS = np.random.default_rng(0).normal([1, 2, 3, 2], [3, 6, 9, 5], (300, 4)) / 100
#: So few scenarios that some book never loses.
WIDE = np.random.default_rng(1).normal(0.001, 0.02, (10, 25))
REFORMULATE = pyo.TransformationFactory("cvarcut.reformulate")

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:pyomo_cvarcut.*")


def shortfall(loss):
    return cc.maximum(loss, 0)


def semivariance(loss):
    return shortfall(loss) ** 2


def log_loss(loss):
    return -pyo.log(1 - loss)


def book(function, returns=RETURNS, bounds=(0, 1), budget=True, **keywords):
    """The most gain under a limit, or else the least risk."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(returns.shape[1]), bounds=bounds)
    if budget:
        m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    kind = cc.CVaRConstraint if "confidence" in keywords else cc.ExpectationConstraint
    m.risk = kind(positions=m.x, profits=returns, function=function, **keywords)
    m.mean = pyo.Expression(expr=returns.mean(axis=0) @ np.array(m.x))
    gain = m.mean if "limit" in keywords else -m.risk.body
    m.gain = pyo.Objective(expr=gain, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("function", [shortfall, semivariance])
@pytest.mark.parametrize("bounds", [(-1, 1), (None, None)])
def test_a_least_risk_of_zero(function, bounds):
    assert cc.solve(book(function, WIDE, bounds)).objective == pytest.approx(
        0, abs=1e-12
    )


@pytest.mark.parametrize("power", [1, 2])
def test_a_limit_of_zero_caps_the_worst_loss(power):
    worst = book(None, confidence=1 - 1 / 300, limit=0.08)
    m = book(lambda loss: shortfall(loss - 0.08) ** power, limit=0)
    assert cc.solve(m).objective == close(cc.solve(worst).objective, 1e-3)


@pytest.mark.parametrize("function", [abs, semivariance])
def test_a_limit_out_of_reach_names_the_least_risk(function):
    found, least = (
        attempt(book(function, limit=1e-6)),
        -cc.solve(book(function)).objective,
    )
    assert found.status == "infeasible"
    assert found.least_risks["risk"] == close(least, 1e-3)


@pytest.mark.parametrize(
    "function, keywords",
    [
        (abs, {"limit": 0.01}),
        (semivariance, {"limit": 1e-4}),
        (log_loss, {}),
        (lambda loss: pyo.exp(20 * loss), {}),
    ],
)
def test_an_arbitrage_is_unbounded(function, keywords):
    m = book(function, WIDE, (None, None), **keywords)
    if function is abs:  # A gain counts against it too, so the objective has to differ.
        m.gain.set_value(m.x[0])
    assert attempt(m).status == "unbounded"


class TestDomains:
    def test_kelly_leverage_stops_short_of_ruin(self):
        returns = RETURNS[:, :1] + 0.02
        growth = minimize_scalar(
            lambda x: -np.log1p(x * returns).mean(),
            bounds=(0, -1 / returns.min()),
            options={"xatol": 1e-10},
        )
        m = book(log_loss, returns, (None, None), budget=False)
        assert cc.solve(m, verify=True).objective == close(-growth.fun)

    @pytest.mark.parametrize("function", [log_loss, lambda e: -pyo.sqrt(1 - e)])
    def test_it_holds_under_a_slack_limit(self, function):
        m = book(function, RETURNS[:, :1], (0, None), budget=False, limit=5)
        cc.solve(m)
        assert m.x[0].value == close(-1 / RETURNS[:, 0].min())
        assert m.risk.risk() < 5

    def test_a_scenario_that_cannot_happen_may_be_outside(self):
        returns, chances = np.array([[0.5], [-0.25], [-100.0]]), [0.5, 0.5, 0]
        m = book(log_loss, returns, (0, None), budget=False, probabilities=chances)
        assert cc.solve(m).objective == close(np.log(1.5 * 0.75) / 2)

    def test_no_book_is_within_it(self):
        assert attempt(book(log_loss, 100 * RETURNS)).status == "infeasible"

    def test_gross_returns_have_no_logarithm_at_the_empty_book(self):
        gross = cc.solve(book(lambda loss: -pyo.log(-loss), 1 + RETURNS))
        assert gross.objective == close(cc.solve(book(log_loss)).objective)


@pytest.mark.parametrize("wealth", [1e-4, 1e9])
def test_the_units_of_money_do_not_matter(wealth):
    def growth(wealth):
        m = book(lambda e: log_loss(e / wealth), bounds=(None, None), budget=False)
        return cc.solve(m).objective

    assert growth(wealth) == close(growth(1.0))


@pytest.mark.parametrize("wealth", [1e13, 1e16])
@pytest.mark.parametrize("function", [pyo.exp, lambda e: (e + 1) ** 2])
def test_a_budget_far_below_the_wealth_proves_no_small_book(function, wealth):
    """The budget is as good as 0, so the best book is long and short of that size."""
    m = book(lambda loss: function(loss / wealth), bounds=(None, None))
    plain = book(function, bounds=(None, None))
    plain.budget.set_value(sum(plain.x.values()) == 0)
    assert cc.solve(m).objective == close(cc.solve(plain).objective)


@pytest.mark.parametrize("name", ["abs", "semivariance", "exp"])
def test_many_scenarios_and_free_positions(name):
    returns, _ = graded_returns(3000, 30, 0)
    w = cp.Variable(30)
    losses = -returns @ w / returns.std()
    function, theirs = {
        "abs": (abs, cp.abs(losses)),
        "semivariance": (semivariance, cp.pos(losses) ** 2),
        "exp": (pyo.exp, cp.exp(losses)),
    }[name]
    least = cp.Problem(cp.Minimize(cp.mean(theirs)), [cp.sum(w) == 1]).solve("CLARABEL")
    m = book(lambda loss: function(loss / returns.std()), returns, (None, None))
    assert -cc.solve(m, verify=True).objective == close(least)


def test_volatilities_that_differ_widely_take_few_passes():
    returns = np.random.default_rng(0).normal(0.001, 0.02, (5000, 100))
    m = book(semivariance, returns * np.geomspace(1, 1e4, 100))
    assert cc.solve(m).passes < 60


def test_beside_a_limit_on_value_at_risk():
    free = -cc.solve(m := book(semivariance)).objective
    m.gain.set_value(m.mean - m.risk.body)
    m.var = cc.VaRConstraint(positions=m.x, profits=RETURNS, confidence=0.9, limit=0.03)
    assert cc.solve(m).status in ("optimal", "locally_optimal")
    assert m.var.risk() == close(0.03) and m.risk.risk() > free


class TestRoots:
    """Of ``body``. CVXPY finds the best ratio as the least risk for a mean of 1."""

    def best_ratio(self, risk_of, bounds=(0, 1), among=slice(None)):
        returns = RETURNS[:, among]
        y, size = cp.Variable(returns.shape[1]), cp.Variable(nonneg=True)
        rows = [returns.mean(axis=0) @ y == 1, cp.sum(y) == size]
        if bounds[0] is not None:
            rows += [y >= bounds[0] * size, y <= bounds[1] * size]
        return 1 / cp.Problem(cp.Minimize(risk_of(-returns @ y)), rows).solve(
            "CLARABEL"
        )

    @staticmethod
    def semideviation(losses, order=2):
        return cp.norm(cp.pos(losses), order) / 300 ** (1 / order)

    @pytest.mark.parametrize("bounds", [(0, 1), (0, 0.3), (None, None)])
    @pytest.mark.parametrize("order", [2, 3, 1.5])
    def test_sortino_and_kappa_ratios(self, order, bounds):
        m = book(lambda loss: shortfall(loss) ** order, bounds=bounds)
        m.gain.set_value(m.mean / (12 * m.risk.body) ** (1 / order))
        best = self.best_ratio(lambda e: self.semideviation(e, order), bounds)
        assert cc.solve(m, verify=True).objective == close(best / 12 ** (1 / order))
        assert m.gain() == close(best / 12 ** (1 / order))

    def test_with_integers(self):
        m = book(semivariance)
        m.gain.set_value(m.mean / pyo.sqrt(m.risk.body))
        m.on = pyo.Var(range(4), domain=pyo.Binary)
        m.link = pyo.Constraint(range(4), rule=lambda m, i: m.x[i] <= m.on[i])
        m.few = pyo.Constraint(expr=sum(m.on.values()) <= 2)
        pairs = ([i, j] for i in range(4) for j in range(i))
        best = max(self.best_ratio(self.semideviation, among=each) for each in pairs)
        assert cc.solve(m).objective == close(best, 2e-4)

    @pytest.mark.parametrize("keywords", [{}, {"confidence": 0.8}])
    @pytest.mark.parametrize(
        "function",
        [semivariance, lambda e: e**2, lambda e: semivariance(e) + (e + 0.01) ** 2 / 4],
    )
    def test_a_cap_on_the_root_is_a_limit(self, function, keywords):
        limit = book(function, **keywords).risk.risk(positions=[0.2, 0.3, 0.4, 0.1])
        m, limited = book(function, **keywords), book(function, limit=limit, **keywords)
        m.gain.set_value(m.mean)
        m.cap = pyo.Constraint(expr=pyo.sqrt(m.risk.body) <= limit**0.5)
        assert cc.solve(m, verify=True).objective == close(cc.solve(limited).objective)
        assert m.risk.body.value == close(limit)

    def test_the_root_beside_the_body_and_other_squares(self):
        m, w = book(semivariance), cp.Variable(4, nonneg=True)
        m.gain.set_value(
            m.mean - pyo.sqrt(m.risk.body + m.x[0] ** 2 / 900) - m.risk.body
        )
        deviation = self.semideviation(-RETURNS @ w)
        risk = cp.norm(cp.hstack([deviation, w[0] / 30])) + cp.square(deviation)
        goal = cp.Maximize(RETURNS.mean(axis=0) @ w - risk)
        best = cp.Problem(goal, [cp.sum(w) == 1]).solve("CLARABEL")
        for _ in range(2):
            assert cc.solve(m, verify=True).objective == close(best, 1e-4)

    @pytest.mark.parametrize("function", [None, abs, lambda e: e**2 + abs(e)])
    def test_any_other_root_is_refused(self, function):
        m = book(function)
        m.gain.set_value(m.mean / pyo.sqrt(m.risk.body))
        with pytest.raises(cc.InputError, match="not provably convex"):
            cc.solve(m)

    def test_the_reformulation_refuses_it(self):
        m = book(semivariance)
        m.gain.set_value(m.mean - pyo.sqrt(m.risk.body))
        with pytest.raises(cc.InputError, match="not provably convex"):
            REFORMULATE.apply_to(m)
        m.own = cc.ExpectationConstraint(
            losses=[m.x[0]], offset=pyo.sqrt(m.risk.body), function=shortfall
        )
        m.gain.set_value(m.mean - m.own.body)
        with pytest.raises(cc.InputError, match="offset is not linear, nor convex"):
            REFORMULATE.apply_to(m)

    def test_two_roots_whose_names_differ_late(self):
        m = book(None)
        m.own = cc.ExpectationConstraint(
            ["a" * 90 + "1", "a" * 90 + "2"],
            positions=m.x,
            profits=lambda m, name: int(name[-1]) * RETURNS,
            function=semivariance,
        )
        m.gain.set_value(-sum(pyo.sqrt(each.body) for each in m.own.values()))
        least = -cc.solve(book(semivariance)).objective
        assert -cc.solve(m).objective == close(3 * least**0.5) == -m.gain()

    def test_a_cap_out_of_reach_is_named(self):
        m = book(semivariance)
        m.gain.set_value(m.mean)
        m.cap = pyo.Constraint(expr=pyo.sqrt(m.risk.body) <= 1e-3)
        assert "ExpectationConstraint risk.body**0.5 is out of" in attempt(m).message


class TestReformulation:
    @pytest.mark.parametrize("keywords", [{}, {"confidence": 0.9}, {"limit": 0.03}])
    @pytest.mark.parametrize("function", [abs, lambda e: cc.maximum(e, 3 * e + 0.05)])
    def test_lines_give_a_linear_program(self, function, keywords):
        m = book(function, offset=np.linspace(0, 0.01, 300), **keywords)
        plain = REFORMULATE.create_using(m)
        pyo.assert_optimal_termination(pyo.SolverFactory("appsi_highs").solve(plain))
        assert plain.gain() == close(cc.solve(m).objective)

    @pytest.mark.parametrize("keywords", [{}, {"confidence": 0.9}])
    @pytest.mark.parametrize("function", [semivariance, log_loss])
    def test_a_curve_is_written_for_each_scenario(self, function, keywords):
        m = book(function, RETURNS[:40], **keywords)
        plain = REFORMULATE.create_using(m)
        assert cc.solve(plain).objective == close(cc.solve(m).objective)

    def test_an_offset_with_a_cost_and_another_body(self):
        m = book(semivariance)
        offset = abs(m.x[0] - 0.3) / 50 + 2 * m.risk.body
        m.own = cc.ExpectationConstraint(
            positions=m.x, losses=RETURNS, offset=offset, function=shortfall
        )
        m.gain.set_value(-m.own.body)
        plain = REFORMULATE.create_using(m)
        assert cc.solve(plain).objective == close(cc.solve(m).objective)

    def test_an_edit_of_the_function_is_never_ignored(self):
        m = book(abs)
        m.floor = pyo.Param(initialize=0.0, mutable=True)
        m.own = cc.ExpectationConstraint(
            positions=m.x, profits=RETURNS, function=lambda e: shortfall(e - m.floor)
        )
        m.gain.set_value(-m.own.body)
        plain = REFORMULATE.create_using(m)
        m.floor.value = plain.floor.value = -0.05
        try:
            pyo.SolverFactory("appsi_highs").solve(plain)
        except cc.InputError as error:
            assert "eformulate" in str(error)
        else:
            assert plain.gain() == close(cc.solve(m).objective)


class TestConvexExpressions:
    demand = np.random.default_rng(0).gamma(5, 20, 60)

    def shop(self, sold, kind=cc.CVaRConstraint, **keywords):
        m = pyo.ConcreteModel()
        m.order = pyo.Var(bounds=(0, 300))
        m.risk = kind(
            profits=[3 * sold(m.order, d) - m.order for d in self.demand], **keywords
        )
        m.goal = pyo.Objective(expr=m.risk.body)
        return m

    def losses(self):
        """For each order that may be the best, since it is a kink."""
        return self.demand[:, None] - 3 * np.minimum.outer(self.demand, self.demand)

    def test_the_newsvendor_needs_no_recourse(self):
        m = self.shop(cc.minimum, cc.ExpectationConstraint)
        assert cc.solve(m, verify=True).objective == close(self.losses().mean(1).min())
        plain = REFORMULATE.create_using(m)
        pyo.SolverFactory("appsi_highs").solve(plain)
        assert plain.goal() == close(m.goal())

    def test_its_cvar(self):
        m = self.shop(cc.minimum, confidence=0.8)
        least = min(cc.cvar(each, confidence=0.8) for each in self.losses())
        assert cc.solve(m).objective == close(least) == m.risk.cvar()

    def test_the_wrong_side_names_the_scenario(self):
        with pytest.raises(cc.InputError, match=r"0.*max\(order.*wrong side"):
            self.shop(cc.maximum, confidence=0.8)
