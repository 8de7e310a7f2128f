"""Ties weighted by the duals, and sums by group."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import close, held, values
from pytest import approx
from scipy import sparse

import pyomo_cvarcut as cc

RNG = np.random.default_rng(0)
LOSSES = 0.01 * RNG.standard_t(4, (300, 12))
CHANCES = RNG.dirichlet(np.full(300, 5.0))
RARE = sparse.csr_array(abs(LOSSES) * (RNG.random(LOSSES.shape) < 0.06))
EVENTS = pd.DataFrame(RARE.toarray()).assign(
    year=np.arange(300) // 2 + 1, event=range(300)
)
TABLE = EVENTS.melt(["year", "event"], var_name="contract", value_name="loss")
KINDS = {
    "cvar": (cc.CVaRConstraint, {"losses": LOSSES}),
    "weighted": (cc.CVaRConstraint, {"profits": LOSSES, "probabilities": CHANCES}),
    "sparse": (cc.CVaRConstraint, {"losses": RARE}),
    "events": (cc.CVaRConstraint, {}),
    "drawdown": (cc.CDaRConstraint, {"losses": LOSSES}),
}


def least_risk(kind, **options):
    m, (block, data) = pyo.ConcreteModel(), KINDS[kind]
    data = data or {"losses": cc.read_loss_table(TABLE, years=400).occurrence()}
    m.x = pyo.Var(range(12), bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.risk = block(positions=m.x, confidence=0.95, **data)
    m.least = pyo.Objective(expr=m.risk.body)
    cc.solve(m, **options)
    return m


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("kind", KINDS)
def test_at_the_least_risk_all_that_is_held_has_the_same_marginal_risk(kind, method):
    m = least_risk(kind, method=method)
    risk, x, marginal = m.risk.risk(), values(m.x), m.risk.marginal_risks().to_numpy()
    assert marginal[x > 0] == close(np.full(np.count_nonzero(x), risk))
    assert (marginal >= risk * (1 - 1e-5)).all()
    assert m.risk.contributions().to_numpy() == close(x * risk)
    assert m.risk.contributions().sum() == approx(risk, rel=1e-12)
    if kind == "drawdown":
        return
    tail = m.risk.tail()
    assert tail["loss"].is_monotonic_decreasing and tail["weight"].sum() == approx(1)
    assert tail["loss"] @ tail["weight"] == close(risk)
    assert (tail["weight"] <= tail["probability"] / 0.05 * (1 + 1e-5)).all()
    if kind == "sparse":
        assert tail["weight"].to_numpy() @ RARE[tail.index] == close(marginal)


def test_other_values_have_their_ties_split_evenly_again():
    m = least_risk("cvar")
    for share in m.x.values():
        share.value *= 0.5
    by_hand = held(values(m.x), losses=LOSSES, confidence=0.95)
    assert m.risk.contributions().equals(by_hand.risk.contributions())


def grouped():
    return held(
        {"a": 1, "b": 2, "c": 3}, losses=[[1, 2, 3]] * 2, confidence=0.5, offset=-4
    )


ZONES = {"c": "Japan", "b": "offset", "a": "Japan", "gone": "Chile"}


@pytest.mark.parametrize(
    "form", [dict, pd.Series, lambda z: pd.Series(z, dtype="category")]
)
def test_contributions_by_group(form):
    found = grouped().risk.contributions(by=form(ZONES))
    assert list(found.items()) == [("Japan", 10), ("offset", 4), ("offset_", -4)]


@pytest.mark.parametrize(
    ("by", "text"),
    [
        ({"a": 1, "b": 1}, "no group for 'c'"),
        (pd.Series([1, np.nan, 2], ["a", "b", "c"]), "no group for 'b'"),
        (pd.Series([1, 2, 1, 1], ["a", "a", "b", "c"]), "several groups"),
        ({name: [1] for name in "abc"}, "expected one group"),
        ([1, 1, 2], "dict or Series"),
    ],
)
def test_bad_groups(by, text):
    with pytest.raises(cc.InputError, match=text):
        grouped().risk.contributions(by=by)
