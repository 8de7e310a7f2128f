"""``risk()`` at another level, and at other positions."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import assign, close, dot, held, state, values
from oracle import tail_mean

import pyomo_cvarcut as cc

RNG = np.random.default_rng(0)
LOSSES = pd.DataFrame(RNG.normal(size=(40, 3)), columns=["c", "a", "b"])
NOW, OTHER = {"a": 1.0, "b": 2.0, "c": 3.0}, {"b": -1.0, "c": 0.5, "a": 4.0}
KINDS = [cc.CVaRConstraint, cc.CDaRConstraint, cc.EVaRConstraint, cc.VaRConstraint]


def expected(positions, tail=0.1):
    return close(
        tail_mean((LOSSES @ pd.Series(positions)).to_numpy(), {tail: 1}), 1e-12
    )


@pytest.fixture
def m():
    return held(NOW, losses=LOSSES, confidence=0.9)


def test_another_level(m):
    assert m.risk.risk(return_period=20) == expected(NOW, 0.05)
    assert m.risk.cvar(confidence=0) == expected(NOW, 1)
    assert m.risk.risk(spectrum=[0.5, 0.5]) == expected(NOW, 0.05)
    assert m.risk.risk(confidence={0.5: 1}, positions=OTHER) == expected(OTHER, 0.5)
    assert m.risk.risk() == expected(NOW)


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_the_risk_of_a_block_that_was_made_so(m, kind):
    fresh, premium = RNG.normal(size=(30, 3)), dot([0.1, 0.2, 0.3], m.x) + m.x["a"] ** 2
    given = {"positions": m.x, "offset": -premium, "limit": 1}
    m.own = kind(**given, profits=LOSSES, confidence=0.9)
    m.made = kind(**given, profits=pd.DataFrame(fresh, None, [*"cab"]), return_period=5)
    found = m.own.risk(positions=OTHER, return_period=5, profits=fresh)
    assert values(m.x).tolist() == [1, 2, 3]
    m.x.set_values(OTHER)
    assert found == close(m.made.risk(), 1e-9)


def test_other_positions(m):
    before = state(m)
    for given in (OTHER, pd.Series(OTHER), [0.5, 4, -1]):
        assert m.risk.risk(positions=given) == expected(OTHER)
    assert m.risk.risk(positions={"b": 0}) == expected(NOW | {"b": 0})
    assert m.risk.risk(positions={}) == expected(NOW) and state(m) == before
    m.x.set_values(dict.fromkeys(NOW))
    assert m.risk.risk(positions=OTHER) == expected(OTHER)


def test_an_offset_follows_fixed_and_scaled_positions(m):
    m.x["a"].fix()
    doubled = {key: 2 * x + 1 for key, x in m.x.items()}
    m.net = cc.CVaRConstraint(
        positions=doubled,
        losses=0 * LOSSES,
        confidence=0.5,
        offset=dot([1, 10, 0], m.x),
    )
    assert m.net.risk(positions={"a": 7, "b": 1}) == close(3)


def test_scenarios_as_expressions_go_by_the_names_of_variables(m):
    losses = [dot(row, m.x) for row in LOSSES[[*"abc"]].to_numpy()]
    m.written = cc.CVaRConstraint(losses=losses, confidence=0.9, limit=1)
    assert m.written.risk(positions={"x[b]": 0}) == expected(NOW | {"b": 0})


def test_an_offset_that_the_positions_do_not_determine():
    m = pyo.ConcreteModel()
    m.trade = pyo.Var(["buy", "sell"])
    assign(m.trade, 1)
    net, cost = m.trade["buy"] - m.trade["sell"], 0.1 * sum(m.trade.values())
    m.risk = cc.CVaRConstraint(positions=[net], losses=[[1]], confidence=0, offset=cost)
    with pytest.raises(cc.InputError, match="Set the variables instead"):
        m.risk.risk(positions=[2])


@pytest.mark.parametrize(
    ("keywords", "text"),
    [
        ({"positions": {"d": 1}}, "'d', which are not among"),
        ({"positions": [1, 2]}, "has 2 values; expected 3"),
        ({"positions": {"a": np.nan}}, "'a'"),
        ({"positions": {"a": "much"}}, "much"),
        ({"positions": pd.Series([1, 2], ["a", "a"])}, "repeat"),
        ({"confidence": 0.9, "return_period": 5}, "exactly one"),
        ({"return_period": 0.5}, "return_period is 0.5"),
    ],
)
def test_bad_input(m, keywords, text):
    with pytest.raises(cc.InputError, match=text):
        m.risk.risk(**keywords)


def test_a_keyword_of_another_kind(m):
    m.beats = cc.DominanceConstraint(
        positions=m.x, losses=LOSSES, benchmark=LOSSES["a"]
    )
    with pytest.raises(TypeError, match="takes no keyword 'confidence'"):
        m.beats.risk(confidence=0.9)
    assert m.beats.risk(positions={"a": 1, "b": 0, "c": 0}) == pytest.approx(0)
