"""New data in a block gives what a block made with that data would."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import METHODS, close, dot, held, long_only, long_short, values
from scipy import sparse

from pyomo_cvarcut import CVaRConstraint, FactorScenarios, InputError, solve

BOOK = long_only(200, 6)
LOSSES = np.array([[1.0, 0], [0, 2], [3, 1], [-1, 5]])


def window(book, first, count):
    return replace(book, profits=book.profits[first : first + count])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("book", [long_only(900, 6), long_short(900, 12)])
def test_rolling_windows_of_any_length(book, method):
    book = replace(book, limit=1.3 * book.limit)
    m = window(book, 0, 200).model()
    for first, count in [(0, 200), (1, 200), (20, 200), (500, 400), (30, 90), (0, 900)]:
        m.risk.set_scenarios(profits=(part := window(book, first, count)).profits)
        result = solve(m, method=method, verify=True)
        assert result.objective == close(part.best())
        assert part.is_feasible(m) and result.certificate.gap < 1e-6


def test_the_last_positions_shorten_the_next_solve():
    book = long_short(700, 30)
    m = window(book, 0, 600).model()
    cold = solve(m).iterations
    m.risk.set_scenarios(profits=window(book, 5, 600).profits)
    assert solve(m).iterations <= cold / 2


@pytest.mark.parametrize(
    "store",
    [
        sparse.csr_array,
        pd.DataFrame,
        lambda a: FactorScenarios(a, np.eye(6)),
        np.ndarray.tolist,
    ],
)
def test_another_kind_of_source(store):
    m, part = BOOK.model(), window(BOOK, 50, 120)
    solve(m)
    m.risk.set_scenarios(losses=store(-part.profits))
    assert solve(m).objective == close(part.best())


def test_columns_are_matched_by_label():
    frame = pd.DataFrame(LOSSES, columns=["a", "b"])
    m = held({"a": 1, "b": 0}, losses=frame, confidence=0.75)
    m.risk.set_scenarios(losses=frame[["b", "a"]] * 2)
    assert m.risk.risk() == 6
    assert m.risk.contributions().to_dict() == {"a": 6, "b": 0}


def test_old_cuts_and_the_price_go_but_the_users_rows_stay():
    m = BOOK.model()
    own = m.risk.cuts.add(m.x[0] <= 0.9)
    solve(m)
    assert len(m.risk.cuts) > 1
    m.risk.set_scenarios(profits=BOOK.profits / 2)
    assert list(m.risk.cuts.values()) == [own]
    with pytest.raises(InputError, match="scenarios were replaced"):
        m.risk.shadow_price()


def test_what_is_left_out_stays():
    chances = [0.1, 0.2, 0.3, 0.4]
    m = held(
        [1, 1], losses=LOSSES, confidence=0, probabilities=chances, offset=[1, 0, 0, 0]
    )
    m.risk.set_scenarios(losses=2 * LOSSES)
    assert m.risk.risk() == pytest.approx(0.3 + 0.8 + 2.4 + 3.2)
    m.risk.set_scenarios(probabilities=[1, 0, 0, 0])
    assert m.risk.risk() == pytest.approx(3)
    m.risk.set_scenarios(offset=5)
    assert m.risk.risk() == pytest.approx(7)
    m.risk.set_scenarios(losses=LOSSES[:2], probabilities=[0, 1])
    assert m.risk.risk() == pytest.approx(7)
    m.risk.set_scenarios()
    assert m.risk.risk() == pytest.approx(7)


@pytest.mark.parametrize("kind", ["number", "list", "series", "param"])
def test_an_offset_stays_the_same_loss_when_profits_replace_losses(kind):
    m = held([1, 1], losses=LOSSES, confidence=0.5)
    m.fee = pyo.Param(range(4), initialize=2, mutable=True)
    offsets = {
        "number": 2,
        "list": [2] * 4,
        "series": pd.Series([2] * 4),
        "param": m.fee,
    }
    m.risk.set_scenarios(offset=offsets[kind])
    m.risk.set_scenarios(profits=-LOSSES)
    assert m.risk.risk() == 6
    m.fee[2] = 4
    assert m.risk.risk() == 6 + (kind == "param")


@pytest.mark.parametrize(
    "keywords, text",
    [
        ({"losses": LOSSES[:3]}, "Give probabilities too"),
        ({"losses": LOSSES[:, :1]}, "shape"),
        ({"losses": LOSSES * np.nan}, "missing or infinite"),
        ({"losses": LOSSES, "profits": LOSSES}, "at most one"),
        ({"losses": pd.DataFrame(LOSSES, columns=["p", "q"])}, "labels"),
        ({"losses": LOSSES[:2], "probabilities": [1, 1]}, "sum to 2"),
        ({"losses": 9 * LOSSES, "offset": [1, 2]}, "offset has 2 values"),
    ],
)
def test_on_an_error_nothing_changes(keywords, text):
    m = held([1, 1], losses=LOSSES, confidence=0.5, probabilities=[0.25] * 4, limit=2)
    m.x.setlb(0)
    m.size = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    solve(m)
    before = m.risk.risk(), m.risk.shadow_price(), list(m.risk.cuts.values())
    with pytest.raises(InputError, match=f"CVaRConstraint risk: .*{text}"):
        m.risk.set_scenarios(**keywords)
    assert (m.risk.risk(), m.risk.shadow_price(), list(m.risk.cuts.values())) == before


def test_a_block_of_expressions_takes_expressions():
    m, part = BOOK.bare(), window(BOOK, 20, 150)
    m.risk = BOOK.block(m, positions=None, profits=[dot(r, m.x) for r in BOOK.profits])
    solve(m)
    with pytest.raises(InputError, match="no positions"):
        m.risk.set_scenarios(profits=part.profits)
    m.risk.set_scenarios(profits=[dot(row, m.x) for row in part.profits])
    assert solve(m).objective == close(part.best())


def test_a_reformulated_block_refuses():
    m = BOOK.model()
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(m)
    with pytest.raises(InputError, match="create_using"):
        m.risk.set_scenarios(profits=BOOK.profits)


def test_members_clones_and_pickles_each_have_their_own():
    m = held([1, 1], losses=LOSSES, confidence=0.5)
    m.both = CVaRConstraint(
        [0, 1], positions=m.x, losses=LOSSES, confidence=0.5, limit=9
    )
    earlier = m.clone()
    m.both[1].set_scenarios(losses=2 * LOSSES)
    for model in (m, m.clone(), pickle.loads(pickle.dumps(m))):
        assert [member.risk() for member in model.both.values()] == [4, 8]
    assert earlier.both[1].risk() == 4


@pytest.mark.parametrize(
    "when", [lambda p: p.iteration == 1, lambda p: p.violation <= 1e-6]
)
def test_a_callback_may_replace_the_scenarios(when):
    m, other = BOOK.model(), replace(BOOK, profits=0.9 * BOOK.profits[::-1])
    waiting = [other.profits]

    def callback(progress):
        if waiting and when(progress):
            m.risk.set_scenarios(profits=waiting.pop())

    assert solve(m, callback=callback).objective == close(other.best())
    assert m.risk.risk() == close(other.risk().value(values(m.x)))
