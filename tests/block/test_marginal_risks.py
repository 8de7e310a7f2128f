"""A marginal risk is the slope of the risk, whatever the offset is written in."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import close, dot

from pyomo_cvarcut import (
    CDaRConstraint,
    CVaRConstraint,
    DominanceConstraint,
    EVaRConstraint,
    VaRConstraint,
)

MATRIX = np.random.default_rng(0).normal(size=(40, 3))
PREMIUMS = np.array([0.4, -0.3, 0.2])
KINDS = {
    "CVaR": (CVaRConstraint, {"confidence": 0.9}),
    "mix": (CVaRConstraint, {"confidence": {0.9: 2, 0.5: 1}}),
    "CDaR": (CDaRConstraint, {"confidence": 0.9}),
    "EVaR": (EVaRConstraint, {"confidence": 0.5}),
    "VaR": (VaRConstraint, {"confidence": 0.9}),
    "dominance": (DominanceConstraint, {"benchmark": MATRIX[:, 0]}),
}


def model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize={0: 1.0, 1: 0.5, 2: 0.7})
    m.other = pyo.Var(initialize=0.3)
    m.premium = pyo.Expression(expr=dot(PREMIUMS, m.x) + 5 * m.other + 1)
    return m


def slopes(m):
    """By central differences in each x."""
    found = []
    for x in m.x.values():
        risks, middle = [], x.value
        for x.value in (middle + 1e-6, middle - 1e-6, middle):
            risks.append(m.risk.risk())
        found.append((risks[0] - risks[1]) / 2e-6)
    return np.array(found)


@pytest.mark.parametrize("kind, measure", KINDS.values(), ids=KINDS)
@pytest.mark.parametrize("side", ["profits", "losses"])
@pytest.mark.parametrize("is_fixed", [False, True])
def test_every_kind_counts_the_offset(kind, measure, side, is_fixed):
    m = model()
    m.risk = kind(positions=m.x, offset=m.premium, limit=1, **{side: MATRIX}, **measure)
    m.x[1].fixed = is_fixed
    assert m.risk.marginal_risks().to_numpy() == close(slopes(m), 1e-4)


@pytest.mark.parametrize(
    "mixing, shared",
    [
        (np.diag([2.0, -1.0, 100]), 0.0),
        (np.eye(3), 0.25),
        (np.array([[1.0, 1, 0], [1, -1, 1], [0, 2, 3]]), 0.0),
    ],
    ids=["multiples", "with a shared variable", "mixes"],
)
def test_positions_that_are_expressions(mixing, shared):
    m = model()
    positions = [dot(row, m.x) - shared * m.other + 0.1 for row in mixing]
    m.risk = CVaRConstraint(
        positions=positions, losses=MATRIX, offset=m.premium, confidence=0.9, limit=1
    )
    assert m.risk.marginal_risks().to_numpy() @ mixing == close(slopes(m), 1e-3)


def test_losses_as_expressions():
    m = model()
    losses = [dot(row, m.x) for row in MATRIX]
    m.risk = CVaRConstraint(losses=losses, offset=m.premium, confidence=0.9, limit=1)
    assert m.risk.marginal_risks().to_numpy() == close(slopes(m), 1e-4)


def test_contributions_keep_the_offset_apart():
    m = model()
    m.risk = CVaRConstraint(
        positions=m.x, losses=MATRIX, offset=m.premium, confidence=0.9, limit=1
    )
    assert m.risk.contributions()["offset"] == close(m.premium())
