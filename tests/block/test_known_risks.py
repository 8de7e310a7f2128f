"""Risks that can be worked out by hand, from the plain function and from a block."""

import numpy as np
import oracle
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import METHODS, assign, close, held, long_only, single

from pyomo_cvarcut import CVaRConstraint, cvar, solve

TEN = list(range(1, 11))
CASES = {
    "rounding of the tail size": (TEN, {"confidence": 0.9}, 10),
    "tail under one scenario": (TEN, {"confidence": 0.99}, 10),
    "fractional tail": ([2, 4, 6, 8, 10], {"confidence": 0.7}, 28 / 3),
    "negative risk": ([-4, -3, -2, -1], {"confidence": 0.5}, -1.5),
    "ties": ([0] * 98 + [10, 30], {"confidence": 0.95}, 8),
    "zero probability": (
        [1, 2, 1e9],
        {"confidence": 0.9, "probabilities": [0.5, 0.5, 0]},
        2,
    ),
    "probabilities": (
        [1, 3, 2],
        {"confidence": 0.8, "probabilities": [0.5, 0.1, 0.4]},
        2.5,
    ),
    "probabilities in another order": (
        [2, 1, 3],
        {"confidence": 0.8, "probabilities": [0.4, 0.5, 0.1]},
        2.5,
    ),
    "one scenario": ([7], {"confidence": 0.95}, 7),
    "the mean by confidence": (TEN, {"confidence": 0}, 5.5),
    "the mean by return period": (TEN, {"return_period": 1}, 5.5),
    "return period": (TEN, {"return_period": 5}, 9.5),
    "fractional return period": (TEN, {"return_period": 4}, 9.2),
    "mix of periods": (TEN, {"return_period": {10: 0.5, 2: 0.5}}, 9),
    "mix of confidences": (TEN, {"confidence": {0.9: 0.25, 0: 0.75}}, 6.625),
    "mix with a zero weight": (TEN, {"confidence": {0.9: 1, 0.5: 0}}, 10),
    "mix that sums to two": (TEN, {"return_period": {10: 1, 2: 1}}, 18),
    "spectrum": (TEN, {"spectrum": [0.5, 0.3, 0.2]}, 9.3),
    "worst case": (TEN, {"spectrum": [1]}, 10),
    "full spectrum": (TEN, {"spectrum": np.arange(10, 0, -1) / 55}, 7),
}
known = pytest.mark.parametrize("losses, keywords, risk", CASES.values(), ids=CASES)


@known
def test_plain_function(losses, keywords, risk):
    assert cvar(losses, **keywords) == close(risk, 1e-12)


@known
def test_block(losses, keywords, risk):
    m = held([1], losses=np.array(losses)[:, None], **keywords)
    assert m.risk.cvar() == close(risk, 1e-12)


@known
@pytest.mark.parametrize("method", METHODS)
def test_least_limit(losses, keywords, risk, method):
    m = pyo.ConcreteModel()
    m.x, m.cap = pyo.Var(bounds=(1, 1)), pyo.Var()
    column = np.array(losses)[:, None]
    m.risk = CVaRConstraint(positions=[m.x], losses=column, limit=m.cap, **keywords)
    m.least = pyo.Objective(expr=m.cap)
    assert solve(m, method=method).objective == close(risk)


def test_profits_are_negated():
    m = held([1], profits=[[-10], [0], [5], [20]], confidence=0.75)
    assert m.risk.cvar() == 10


@pytest.mark.parametrize(
    "keyword, offset, risk",
    [
        ("losses", 2, 5.5),
        ("profits", 2, -3.5),
        ("losses", [10, 0, 0, 0], 7.5),
        ("profits", [0, 0, 0, -10], 2.5),
    ],
)
def test_offset_has_the_sign_of_the_matrix(keyword, offset, risk):
    m = held([1], **{keyword: [[1], [2], [3], [4]]}, confidence=0.5, offset=offset)
    assert m.risk.cvar() == close(risk, 1e-12)


@pytest.mark.parametrize(
    "keywords, expected",
    [
        ({"confidence": 0.9}, 9),
        ({"confidence": 0.85}, 9),
        ({"confidence": 0.99}, 10),
        ({"confidence": 0}, 1),
        ({"confidence": 0.9, "offset": 5}, 14),
        ({"return_period": {10: 0.5, 2: 0.5}}, 7),
        ({"confidence": 0.9, "probabilities": [0.1] * 8 + [0.2, 0]}, 9),
    ],
)
def test_value_at_risk(keywords, expected):
    m = held([1], losses=np.array(TEN)[:, None], **keywords)
    assert m.risk.value_at_risk() == close(expected, 1e-12)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("is_weighted", [False, True])
def test_mixes_match_sorting(seed, is_weighted):
    rng = np.random.default_rng(seed)
    losses = rng.standard_t(3, 997).round(1)
    chances = rng.dirichlet(np.full(997, 0.3)) if is_weighted else None
    tails = {float(t): rng.random() for t in rng.random(1 + 2 * seed)}
    mix = {1 - tail: weight for tail, weight in tails.items()}
    expected = oracle.tail_mean(losses, tails, chances)
    assert cvar(losses, confidence=mix, probabilities=chances) == close(expected, 1e-9)


def test_plain_function_matches_probabilities_by_label():
    losses = pd.Series({"a": 1, "b": 3, "c": 2})
    chances = {"c": 0.4, "a": 0.5, "b": 0.1}
    for given in (chances, pd.Series(chances)):
        assert cvar(losses, confidence=0.8, probabilities=given) == close(2.5, 1e-12)


def test_risk_follows_values_set_by_hand_after_a_solve():
    book = long_only()
    m = book.model()
    solve(m)
    x = np.eye(6)[2]
    assign(m.x, x)
    assert m.risk.cvar() == close(book.risk().value(x), 1e-12)


def test_risk_follows_params():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.size, m.fee, m.level = (
        pyo.Param(initialize=value, mutable=True) for value in (1, 0, 0.9)
    )
    m.risk = CVaRConstraint(
        positions=[m.size * m.x],
        losses=np.array(TEN)[:, None],
        confidence=m.level,
        offset=m.fee,
        limit=50,
    )
    assert m.risk.cvar() == close(10)
    m.size = 2
    assert m.risk.cvar() == close(20)
    m.fee = 3
    assert m.risk.cvar() == close(23)
    m.level = 0.8
    assert m.risk.cvar() == close(22)


def test_risk_of_a_slack_limit_is_not_the_limit():
    m = single(TEN, (0, 1), confidence=0.9, limit=50)
    result = solve(m)
    assert (m.x.value, m.risk.cvar(), m.risk.shadow_price()) == (1, 10, 0)
    assert result.iterations == 1
