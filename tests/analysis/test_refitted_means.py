"""Means that were taken of a block's own rows, against folds that are built by hand."""

import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from models import close, dot, long_short, values

from pyomo_cvarcut import CVaRConstraint, cross_validate, solve

pytestmark = pytest.mark.filterwarnings("ignore:Too few scenarios")
BOOK = long_short(240, 10)
OF_ROW = np.arange(240) // 80
CHANCES = np.random.default_rng(0).dirichlet(np.full(240, 8))
FLOOR = np.sort(BOOK.profits.mean(axis=0))[-3]


def model(kind, profits, chances, means):
    """Its variables x are the weights."""
    m = BOOK.bare()
    keywords = {"limit": BOOK.limit, "probabilities": chances}
    positions, gain = m.x, dot(means, m.x)
    if kind == "yearly excess":
        gain = dot(252 * means - 0.03, m.x)
    elif kind == "all but one":
        gain = dot(np.append(0.001, means[1:]), m.x)
    elif kind == "trades":
        m.buy, m.sell = (pyo.Var(m.x.index_set(), bounds=(0, 0.4)) for _ in range(2))
        positions = [0.1 + m.buy[i] - m.sell[i] for i in m.x]
        m.held = pyo.Constraint(list(m.x), rule=lambda m, i: m.x[i] == positions[i])
        gain = dot(means - 1e-4, m.buy) - dot(means + 1e-4, m.sell)
    elif kind == "deviation":
        keywords["offset"] = -gain
    elif kind == "limit":
        keywords["limit"] = BOOK.limit + gain
    elif kind != "objective":
        keywords["limit"] = None
    m.risk = CVaRConstraint(
        positions=positions, profits=profits, confidence=0.9, **keywords
    )
    if kind == "ratio":
        gain = gain / m.risk.body
    elif kind == "inverse ratio":
        gain = -m.risk.body / (gain + 0.01)
    elif "floor" in kind:
        m.x[0].fix(0.2)
        cost = 1e-5 * abs(m.x[1]) if kind == "floor after costs" else 0
        m.floor = pyo.Constraint(expr=gain - cost >= FLOOR)
        gain = -m.risk.body
    m.gain.set_value(gain)
    return m


def assert_agrees(kind, mean, chances=None):
    """``mean`` takes some rows and their probabilities."""
    weights = np.full(240, 1 / 240) if chances is None else chances

    def built(rows):
        own = weights[rows] / weights[rows].sum()
        means = mean(BOOK.profits[rows], own)
        return model(kind, BOOK.profits[rows], own, means), means

    pooled = np.zeros(240)
    for is_out in np.arange(3)[:, None] == OF_ROW:
        m, means = built(~is_out)
        solve(m)
        profits = BOOK.profits[is_out] - means * (kind == "deviation")
        pooled[is_out] = -profits @ values(m.x)
    m, _ = built(np.arange(240))
    row = cross_validate(m, folds=3, shuffle=False, progress=False).loc["risk"]
    gap = oracle.tail_mean(pooled, {0.1: 1}, weights) - row["risk"]
    assert row["new_risk"] == close(row["risk"] + gap * (2 / 3) ** 0.5, 1e-4)


@pytest.mark.parametrize(
    "kind",
    [
        *("objective", "yearly excess", "all but one", "trades", "deviation", "limit"),
        *("ratio", "inverse ratio", "floor", "floor after costs"),
    ],
)
def test_wherever_the_means_stand(kind):
    assert_agrees(kind, lambda rows, chances: rows.mean(axis=0))


@pytest.mark.parametrize(
    "mean",
    [
        lambda rows, chances: chances @ rows,
        lambda rows, chances: rows.astype(np.float32).mean(axis=0).astype(float),
        lambda rows, chances: BOOK.profits[:120].mean(axis=0),
    ],
    ids=["weighted", "unweighted in float32", "of other rows, which stay"],
)
def test_under_probabilities(mean):
    assert_agrees("objective", mean, CHANCES)


@pytest.mark.parametrize("level", [0, 0.001])
def test_equal_means_match_nothing(level):
    """Their rounding errors even lie on a line with the objective."""
    profits = BOOK.profits - BOOK.profits.mean(axis=0) + level
    noise = profits.mean(axis=0) - level
    exact = noise / abs(noise).max()
    tables = [
        cross_validate(model("objective", profits, None, gain), folds=3, progress=False)
        for gain in (exact, exact + 2e-3 * np.cos(np.arange(10)))
    ]
    assert tables[0].to_numpy() == close(tables[1].to_numpy(), 0.02)
