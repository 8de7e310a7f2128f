"""One linear expression per scenario, in place of a matrix."""

import numpy as np
import oracle
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import METHODS, close, dot, long_only

from benchmarks.models.recourse import newsvendor
from pyomo_cvarcut import CVaRConstraint, InputError, solve

BOOK = long_only(80)
RNG = np.random.default_rng(0)
DEMAND = {f"s{j}": demand for j, demand in enumerate(RNG.gamma(4, 25, 40))}
CHANCES = dict(zip(DEMAND, RNG.dirichlet(np.full(40, 3)), strict=True))
by_method = pytest.mark.parametrize("method", METHODS)


def two_stage():
    """Order now at 1, or later at ``m.price``. Least CVaR of the cost."""
    m = newsvendor(DEMAND)
    m.price, m.worst = pyo.Param(initialize=1.5, mutable=True), pyo.Var()
    m.cost = pyo.Expression(
        list(DEMAND), rule=lambda m, s: m.order + m.price * m.late[s] + 5
    )
    m.risk = CVaRConstraint(
        losses=m.cost,
        probabilities=dict(sorted(CHANCES.items())),
        confidence=0.7,
        limit=m.worst,
    )
    m.least = pyo.Objective(expr=m.worst)
    return m


def least_cost(price, orders=None):
    """The best order is one of the demands."""
    demand, chances = np.array(list(DEMAND.values())), list(CHANCES.values())
    return min(
        oracle.tail_mean(5 + q + price * (demand - q).clip(0), {0.3: 1}, chances)
        for q in orders or [0, *demand]
    )


@by_method
def test_two_stage_model_through_edits(method):
    m = two_stage()
    for price in (1.5, 4, 1.1):
        m.price = price
        result = solve(m, method=method, verify=True)
        assert result.objective == close(least_cost(price)) == m.risk.cvar()
        assert result.certificate.gap < 1e-6
    m.order.fix(20)
    assert solve(m, method=method).objective == close(least_cost(1.1, [20]))
    m.order.unfix()
    assert solve(m, method=method).objective == close(least_cost(1.1))


def test_two_stage_model_takes_one_round():
    assert solve(two_stage()).iterations == 1


def test_two_stage_model_with_a_whole_order():
    m = two_stage()
    m.order.domain = pyo.Integers
    assert solve(m).objective == close(least_cost(1.5, range(300)), 1e-4)


def test_reformulation_follows_params_and_fixing():
    m = two_stage()
    m.order.fix(20)
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(m)
    m.order.unfix()
    m.price = 4
    pyo.SolverFactory("highs").solve(m)
    assert m.risk.cvar() == close(least_cost(4))


def test_answers_carry_the_labels():
    m = two_stage()
    solve(m)
    assert m.risk.scenario_losses().to_dict() == close(
        {s: m.cost[s]() for s in DEMAND}, 1e-12
    )
    contributions = m.risk.contributions()
    assert contributions[["order", "offset"]].tolist() == close([m.order.value, 5])
    assert contributions.sum() == close(m.risk.cvar(), 1e-12)


@by_method
@pytest.mark.parametrize("kind", [list, tuple, iter, np.array, pd.Series, dict])
def test_collections_of_profits(kind, method):
    m = BOOK.bare()
    rows = [dot(row, m.x) for row in BOOK.profits]
    if kind is np.array:
        profits = BOOK.profits @ np.array(list(m.x.values()))
    else:
        profits = kind(enumerate(rows) if kind is dict else rows)
    m.risk = BOOK.block(m, positions=None, profits=profits)
    assert solve(m, method=method).objective == close(BOOK.best())


def test_offsets_constants_and_tuple_labels():
    m, offsets = BOOK.bare(), np.linspace(0, 0.004, 80)
    profits = BOOK.profits.copy()
    profits[0] = 0
    labels = [divmod(j, 8) for j in range(80)]
    rows = [-0.03, *(dot(row, m.x) for row in profits[1:])]
    m.risk = BOOK.block(
        m,
        positions=None,
        profits=dict(zip(labels, rows, strict=True)),
        offset=dict(zip(labels[::-1], offsets[::-1], strict=True)),
    )
    offsets[0] -= 0.03
    assert solve(m).objective == close(BOOK.best(losses=-profits, offsets=-offsets))
    assert (0, 0) in m.risk.tail().index


def test_expression_replaced_between_solves():
    m = two_stage()
    solve(m)
    for s in DEMAND:
        m.cost[s] = m.order + 3 * m.late[s] + 5
    assert solve(m).objective == close(least_cost(3))


def test_nonlinear_loss_names_its_scenario():
    m = two_stage()
    m.cost["s7"] = m.order * m.late["s7"]
    with pytest.raises(InputError, match="scenario 's7' is not linear"):
        solve(m)
    with pytest.raises(InputError, match="scenario 's7' is not linear"):
        m.other = CVaRConstraint(losses=m.cost, confidence=0.5, limit=1)


def test_loss_that_is_linear_only_while_a_variable_is_fixed():
    m = two_stage()
    m.rate = pyo.Var()
    m.rate.fix(1.5)
    m.cost["s7"] = m.order + m.rate * m.late["s7"] + 5
    assert solve(m).objective == close(least_cost(1.5))
    m.rate.unfix()
    with pytest.raises(InputError, match="scenario 's7' is not linear"):
        solve(m)
