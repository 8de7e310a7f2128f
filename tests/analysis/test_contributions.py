"""Who uses the risk, in which scenarios, and how it fares on others."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from models import assign, close, dot, held, long_only, values

from pyomo_cvarcut import FactorScenarios, InputError, solve

BOOK, FRESH = long_only(), long_only(150, seed=1)
RNG = np.random.default_rng(0)
X = RNG.normal(size=6)
MEASURES = [
    {"confidence": 0.9123},
    {"return_period": {10: 1, 50: 0.5}},
    {"spectrum": np.arange(30, 0, -1) / 465},
    {"confidence": 0.9, "probabilities": RNG.dirichlet(np.ones(200))},
    {"confidence": 0.9, "offset": 0.01},
    {"return_period": {10: 1, 50: 0.5}, "offset": RNG.normal(0, 0.01, 200)},
]


@pytest.mark.parametrize("keywords", MEASURES)
def test_contributions_are_euler_derivatives_and_sum_to_the_risk(keywords):
    m = held(X, profits=BOOK.profits, **keywords)
    risk, contributions = m.risk.cvar(), m.risk.contributions()
    assert contributions.sum() == close(risk, 1e-12)
    assert list(contributions.index) == [*range(6)] + ["offset"] * (
        "offset" in keywords
    )
    for i, step in enumerate(1e-6 * np.eye(6)):
        assign(m.x, X * (1 + step))
        assert (m.risk.cvar() - risk) / 1e-6 == close(contributions[i], 1e-4)


@pytest.mark.parametrize("keywords", MEASURES)
def test_tail_makes_up_the_risk(keywords):
    m = held(X, profits=pd.DataFrame(BOOK.profits).rename("s{}".format), **keywords)
    tail, losses = m.risk.tail(), m.risk.scenario_losses()
    assert list(tail) == ["loss", "probability", "weight"]
    assert tail["loss"] @ tail["weight"] == close(m.risk.cvar(), 1e-12)
    assert list(tail.index) == list(losses.nlargest(len(tail)).index)
    assert losses.to_numpy() == close(-BOOK.profits @ X - keywords.get("offset", 0))


def test_fractional_tail_by_hand():
    frame = pd.DataFrame({"A": [2, 10, 6, 8, 4]}, list("pqrst"))
    tail = held({"A": 1}, losses=frame, confidence=0.7).risk.tail()
    assert list(tail.index) == ["q", "s"]
    assert tail.to_numpy() == close(np.array([[10, 0.2, 2 / 3], [8, 0.2, 1 / 3]]))


@pytest.mark.parametrize(
    "chances, expected",
    [([0.25] * 4, [0.375, 0.275]), ([0.25, 0.1, 0.4, 0.25], [0.33, 0.32])],
)
def test_ties_are_shared_whatever_the_row_order(chances, expected):
    # The middle rows tie, but for rounding.
    losses = np.array([[0.6, 0.4], [0.3, 0], [0, 0.1 + 0.2], [-1, 0]])
    expected = np.array(expected)
    for order in map(list, permutations(range(4))):
        m = held(
            [1, 1],
            losses=losses[order],
            probabilities=np.array(chances)[order],
            confidence=0.5,
        )
        assert m.risk.contributions().tolist() == close(expected)
        assert len(m.risk.tail()) == 3


def test_a_position_called_offset_stays_apart_from_the_offset():
    m = held({"offset": 1}, losses=[[2]], confidence=0.5, offset=5)
    contributions = m.risk.contributions()
    assert contributions.index.is_unique and contributions.tolist() == [2, 5]


@pytest.mark.parametrize(
    "keywords",
    [
        {"profits": FRESH.profits},
        {"losses": -FRESH.profits},
        {"profits": pd.DataFrame(FRESH.profits, columns=list("abcdef")).iloc[:, ::-1]},
        {"profits": FactorScenarios(FRESH.profits, np.eye(6))},
    ],
    ids=["profits", "losses", "labels", "factors"],
)
def test_out_of_sample(keywords):
    m = BOOK.bare(list("abcdef"))
    m.risk = BOOK.block(m, offset=dot(BOOK.gain, m.x))
    solve(m)
    x = values(m.x)
    assert m.risk.cvar(**keywords) == close(
        FRESH.risk().value(x) - BOOK.gain @ x, 1e-12
    )
    assert m.risk.cvar() == close(BOOK.limit)


def test_out_of_sample_has_its_own_probabilities_and_offset():
    m = held(X, profits=BOOK.profits, offset=np.ones(200), **MEASURES[3])
    with pytest.raises(InputError, match="offset=0 for none"):
        m.risk.cvar(profits=FRESH.profits)
    risk = m.risk.cvar(profits=FRESH.profits, offset=0, probabilities=[1 / 150] * 150)
    assert risk == close(FRESH.risk().value(X))
    chances, offsets = np.arange(150) / np.arange(150).sum(), np.linspace(0, 0.1, 150)
    risk = m.risk.cvar(profits=FRESH.profits, probabilities=chances, offset=offsets)
    assert risk == close(FRESH.risk(probabilities=chances, offsets=-offsets).value(X))


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"profits": FRESH.profits[:, :5]}, r"\(150, 5\).*\(6,\)"),
        ({"profits": pd.DataFrame(FRESH.profits).add_prefix("c")}, "'c0'"),
        ({"profits": FRESH.profits, "losses": FRESH.profits}, "exactly one"),
        ({"probabilities": np.full(200, 0.005)}, "profits and losses"),
    ],
)
def test_bad_scenarios(keywords, message):
    with pytest.raises(InputError, match=message):
        held(X, profits=BOOK.profits, confidence=0.9).risk.cvar(**keywords)


def test_fresh_columns_are_matched_where_the_block_had_no_labels_for_its_list():
    m = BOOK.bare(list("abcdef"))
    m.risk = BOOK.block(m, positions=list(m.x.values()))
    assign(m.x, X)
    fresh = pd.DataFrame(FRESH.profits, columns=list("abcdef")).iloc[:, ::-1]
    assert m.risk.cvar(profits=fresh) == close(FRESH.risk().value(X))


def test_a_spectrum_keeps_its_levels_on_more_scenarios():
    m = held([1], losses=[[1], [2], [3], [4]], spectrum=[0.5, 0.5])
    assert m.risk.cvar(losses=np.arange(1, 9)[:, None]) == close(6.5, 1e-12)
