"""Hurdle prices, against margins and against solving again."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import METHODS, attempt, dot, long_only, need, state, values
from pytest import approx

import pyomo_cvarcut as cc
from benchmarks.models.positions import holdings

COUNT, STEP = 6, 1e-4


def loose_shares(seed=0, years=150, cover=np.inf):
    """Only limits hold the shares back."""
    rng = np.random.default_rng(seed)
    hit = rng.random((years, COUNT)) < 0.2
    losses = hit * np.minimum(rng.exponential(5, hit.shape), cover)
    margins = losses.mean(axis=0) * rng.uniform(0.1, 1, COUNT)
    return holdings(margins, 0, 50), losses, margins


def assert_prices_are_right(m, margins, rel=1e-4, **options):
    """To force in more of a share costs its hurdle price less its margin."""
    best = cc.solve(m, tolerance=1e-9, **options).objective
    prices, shares = cc.hurdle_prices(m, m.x), values(m.x)
    assert prices["total"].to_numpy() == approx(prices.iloc[:, :-1].sum(axis=1))
    is_held = shares > 1e-6
    assert is_held.sum() > 1 and shares.max() < 50
    assert prices["total"][is_held].to_numpy() == approx(margins[is_held], rel=rel)
    for i in np.flatnonzero(~is_held):
        cost = cost_of_forcing(m, i, STEP, best)
        assert prices["total"][i] == approx(margins[i] + cost, rel=5e-3)
    return prices


def cost_of_forcing(m, i, share, best):
    forced = m.clone()
    forced.x[i].setlb(None)
    forced.x[i].fix(share)
    return m.gain.sense * (cc.solve(forced, tolerance=1e-9).objective - best) / share


def test_tied_years_are_weighed_by_the_duals():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["a", "b"], bounds=(0, None))
    years = pd.DataFrame([[0, 10], [10, 0]] + 98 * [[0, 0]], columns=["b", "a"])
    m.tail = cc.CVaRConstraint(positions=m.x, losses=years, return_period=100, limit=10)
    m.gain = pyo.Objective(expr=3 * m.x["a"] + m.x["b"], sense=pyo.maximize)
    cc.solve(m)
    before, prices = state(m), cc.hurdle_prices(m, m.x)
    assert list(prices.columns) == ["tail", "total"] and state(m) == before
    assert prices["total"].to_dict() == approx({"a": 3, "b": 1})
    assert m.tail.contributions().to_dict() == approx({"a": 7.5, "b": 2.5})
    for same in (m.clone(), pickle.loads(pickle.dumps(m))):
        pd.testing.assert_frame_equal(cc.hurdle_prices(same, same.x), prices)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", METHODS)
def test_several_limits_and_a_treaty_on_offer(seed, method):
    m, losses, margins = loose_shares(seed)
    m.tail = cc.CVaRConstraint(positions=m.x, losses=losses, confidence=0.9, limit=20)
    m.zone = cc.CVaRConstraint(
        [0, 3],
        positions=lambda m, k: [m.x[k + i] for i in range(3)],
        losses=lambda m, k: losses[:, k : k + 3],
        return_period=30,
        limit={0: 12, 3: 1000},
    )
    m.x[1].fix(0)
    prices = assert_prices_are_right(m, margins, method=method)
    assert list(prices.columns) == ["tail", "zone[0]", "zone[3]", "total"]
    assert not prices["zone[3]"].any() and not prices["zone[0]"][3:].any()


@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
@pytest.mark.parametrize("kind", [cc.CVaRConstraint, cc.CDaRConstraint])
@pytest.mark.parametrize("form", ["matrix", "expressions", "defined", "scaled"])
def test_offsets_and_limits_that_depend_on_the_shares(form, kind, sense):
    m, losses, margins = loose_shares()
    m.x[2].fix(0)
    m.gain.set_value(-sense * m.gain.expr)
    m.gain.sense = sense
    premium, given = dot(losses.mean(axis=0) + margins, m.x), {"profits": -losses}
    if form == "matrix":
        given["positions"] = m.x
    elif form == "scaled":
        given = {"positions": [2 * x for x in m.x.values()], "profits": -losses / 2}
    elif form == "expressions":
        given["profits"] = [dot(-row, m.x) for row in losses]
    else:
        m.loss, m.profit = pyo.Var(range(len(losses))), pyo.Var(range(len(losses)))
        m.define = pyo.ConstraintList()
        for j, row in enumerate(losses):
            m.define.add(m.profit[j] == -m.loss[j])
            m.define.add(2 * m.loss[j] == dot(2 * row, m.x))
        given["profits"] = m.profit
    limit = 20 + 0.3 * m.x[0] - 0.2 * m.x[2]
    m.tail = kind(**given, confidence=0.9, offset=premium, limit=limit)
    assert_prices_are_right(m, margins)


def test_curved_offsets_count_their_slope_as_a_share_rises():
    m, losses, margins = loose_shares()
    m.x[2].fix(0)
    cost = sum(0.5 * x**2 + 0.7 * abs(x) for x in m.x.values())
    m.tail = cc.CVaRConstraint(
        positions=m.x, losses=losses, confidence=0.9, offset=cost, limit=20
    )
    assert_prices_are_right(m, margins, rel=1e-3)


@pytest.mark.parametrize("limit", [None, 10])
def test_a_body_charges_too(limit):
    m, losses, margins = loose_shares()
    m.tail = cc.CVaRConstraint(
        positions=m.x, losses=losses, confidence=0.9, limit=limit
    )
    m.gain.expr -= 0.01 * m.tail.body
    m.cap = pyo.Constraint(expr=m.tail.body <= 20)
    assert_prices_are_right(m, margins)


@pytest.mark.parametrize("kind", ["evar", "var", "dominance", "glpk"])
def test_a_held_share_pays_its_margin_under_any_kind_of_limit(kind):
    m, losses, margins = loose_shares(years=60)
    given = {"positions": m.x, "losses": losses}
    if kind == "dominance":
        m.tail = cc.DominanceConstraint(**given, benchmark=losses.sum(axis=1))
    else:
        kinds = {"evar": cc.EVaRConstraint, "var": cc.VaRConstraint}
        m.tail = kinds.get(kind, cc.CVaRConstraint)(**given, confidence=0.95, limit=20)
    cc.solve(
        m, tolerance=1e-8, solver=need("glpk") if kind == "glpk" else "appsi_highs"
    )
    is_inside = (values(m.x) > 1e-4) & (values(m.x) < 50 - 1e-4)
    total = cc.hurdle_prices(m, m.x)["total"]
    assert is_inside.any() and total[is_inside].to_numpy() == approx(
        margins[is_inside], rel=1e-3
    )


def test_labels():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(["a"], [1, 2], bounds=(0, None)), pyo.Var(bounds=(0, 1))
    losses = [m.x["a", 1] + 2 * m.x["a", 2], 0 * m.y]
    m.total = cc.CVaRConstraint(losses=losses, confidence=0.5, limit=1)
    m.off = cc.CVaRConstraint(losses=losses, confidence=0.5, limit=0)
    m.off.deactivate()
    m.gain = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    cc.solve(m)
    prices = cc.hurdle_prices(m, m.x)
    assert list(prices.columns) == ["total_", "total"]
    assert prices["total"].to_dict() == approx({("a", 1): 1, ("a", 2): 2})
    assert cc.hurdle_prices(m, m.y)["total"].tolist() == [0]
    assert cc.hurdle_prices(m, m.x["a", 2])["total"].tolist() == approx([2])


def test_refusals():
    small = long_only(50, 4)
    m = small.model()

    def refused(text, model=m, positions=m.x):
        with pytest.raises(cc.InputError, match=text):
            cc.hurdle_prices(model, positions)

    refused("solve the model")
    cc.solve(m)
    refused("expected a Var", positions=list(m.x))
    refused("not a variable of this model", positions=(other := m.clone()).x)
    refused("Expected a Pyomo model", model="m")
    other.risk.set_scenarios(profits=small.profits[:20])
    refused("replaced", other, other.x)
    m.cap = -1
    attempt(m)
    refused("infeasible")
