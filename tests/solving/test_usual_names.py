"""Each line of the manual's table of measures, beside skfolio on real prices."""

import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from models import assign, close, values

import pyomo_cvarcut as cc

skfolio = pytest.importorskip("skfolio")

PAGE = Path(__file__).parents[2] / "docs" / "functions.md"
ROW = re.compile(r"^\| (.+?) \| `(\w+Constraint\(.+?)` \|(?: `(.+)`)? \|$", re.M)
TABLE = {name: rest for name, *rest in ROW.findall(PAGE.read_text(encoding="utf-8"))}
DAYS, TARGET = 150, 0.0005
#: skfolio's variances divide by one less.
UNBIASED = (DAYS - 1) / DAYS
BELOW_TARGET = {"min_acceptable_return": TARGET}
#: Its measure, its options, and what turns its risk, or its ratio, into ours.
THEIRS = {
    "Shortfall below a target, or first lower partial moment": (
        "first_lower_partial_moment",
        BELOW_TARGET,
        lambda risk: risk,
    ),
    "Omega ratio": ("first_lower_partial_moment", BELOW_TARGET, lambda r: 1 + r),
    "Semivariance below a target": (
        "semi_variance",
        BELOW_TARGET,
        lambda risk: risk * UNBIASED,
    ),
    "Sortino ratio": ("semi_deviation", BELOW_TARGET, lambda r: r / UNBIASED**0.5),
    "Semivariance below the mean": ("semi_variance", {}, lambda risk: risk * UNBIASED),
    "Mean absolute deviation": ("mean_absolute_deviation", {}, lambda risk: risk),
    "Variance": ("variance", {}, lambda risk: risk * UNBIASED),
    "Sharpe ratio": ("standard_deviation", {}, lambda ratio: ratio / UNBIASED**0.5),
    "Gini mean difference": ("gini_mean_difference", {}, lambda risk: risk),
    "Worst loss": ("worst_realization", {}, lambda risk: risk),
    "Largest drawdown": ("max_drawdown", {}, lambda risk: risk),
    "Calmar ratio": ("max_drawdown", {}, lambda ratio: ratio),
}
#: skfolio has none of these, so CVXPY maximises their mean over the wealths.
UTILITIES = {
    "Kelly growth": cp.log,
    "Power utility, at a relative risk aversion of 3": lambda w: -cp.power(w, -2) / 2,
    "Exponential utility, at a risk aversion of 10": lambda w: -cp.exp(10 * (1 - w)),
}


@pytest.fixture(scope="module")
def returns():
    from skfolio.datasets import load_sp500_dataset

    return load_sp500_dataset().pct_change()[-DAYS:]


def as_in_the_table(name, returns):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(list(returns.columns), bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    names = {**vars(pyo), **vars(cc), "np": np, "m": m, "n": DAYS, "target": TARGET}
    names["mean"] = sum(returns[i].mean() * m.x[i] for i in m.x)
    names["data"] = {"positions": m.x, "profits": returns}
    names["centred"] = {"positions": m.x, "profits": returns - returns.mean()}
    block, objective = TABLE[name]
    m.risk = eval(block, names)
    sense = pyo.maximize if objective else pyo.minimize
    m.goal = pyo.Objective(expr=eval(objective or "m.risk.body", names), sense=sense)
    return m


def test_every_line_is_checked():
    assert set(TABLE) == {*THEIRS, *UTILITIES}


@pytest.mark.parametrize("name", THEIRS)
def test_against_skfolio(name, returns):
    from skfolio.optimization import MeanRisk, ObjectiveFunction

    (measure, options, as_ours), is_ratio = THEIRS[name], bool(TABLE[name][1])
    goal = "MAXIMIZE_RATIO" if is_ratio else "MINIMIZE_RISK"
    # Its optimiser adds the risk-free rate to a target, and its portfolios do not.
    theirs = MeanRisk(
        ObjectiveFunction[goal],
        skfolio.RiskMeasure[measure.upper()],
        risk_free_rate=TARGET * is_ratio,
        **{name: value * (not is_ratio) for name, value in options.items()},
    ).fit(returns)

    def score(weights):
        book = skfolio.Portfolio(returns, weights, **options)
        risk = getattr(book, measure)
        return as_ours((book.mean - TARGET) / risk if is_ratio else risk)

    m = as_in_the_table(name, returns)
    best = cc.solve(m).objective
    assert best == close(score(values(m.x)), 1e-9)
    assert best == close(score(theirs.weights_), 1e-4)


@pytest.mark.parametrize("name", UTILITIES)
def test_a_utility_against_cvxpy(name, returns):
    w = cp.Variable(returns.shape[1], nonneg=True)
    utility = cp.mean(UTILITIES[name](1 + returns.to_numpy() @ w))
    best = cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1]).solve(solver="CLARABEL")
    m = as_in_the_table(name, returns)
    assert cc.solve(m).objective == close(best)
    assign(m.x, w.value)
    assert -m.risk.risk() == close(best)
