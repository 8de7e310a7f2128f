"""Labelled data is matched by label."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import close, held, long_only

from pyomo_cvarcut import CVaRConstraint, InputError, solve

FRAME = pd.DataFrame({"B": [10.0, 20.0, 30.0], "A": [3.0, 2.0, 1.0]}, list("pqr"))


@pytest.mark.parametrize(
    "positions",
    [
        lambda x: x,
        lambda x: {"A": x["A"], "B": x["B"]},
        lambda x: pd.Series({"A": x["A"], "B": x["B"]}),
        lambda x: list(x.values()),
        lambda x: x.values(),
        lambda x: x[:],
        lambda x: pyo.Reference(x[:]),
        lambda x: [1 * x["B"] + 0, 2 * x["A"] - x["A"]],
    ],
    ids=["Var", "dict", "Series", "list", "values", "slice", "Reference", "in order"],
)
def test_columns_in_another_order(positions):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["A", "B"], initialize={"A": 1, "B": 0})
    m.risk = CVaRConstraint(
        positions=positions(m.x), losses=FRAME, spectrum=[1], limit=9
    )
    assert m.risk.cvar() == 3
    assert m.risk.contributions().to_dict() == {"A": 3, "B": 0}


@pytest.mark.parametrize(
    "labels",
    [
        list("abcdef"),
        [50, 40, 30, 20, 10, 0],
        [1, 2, 3, 4, 5, 6],
        [(zone, layer) for zone in "EW" for layer in range(3)],
        ["a", 1, "b", 2.5, "$ c", "_d"],
        list(pd.date_range("2020", periods=6)),
    ],
    ids=["text", "numbers", "from one", "tuples", "mixed", "dates"],
)
def test_shuffled_columns_give_the_same_optimum(labels):
    book = long_only()
    frame = pd.DataFrame(book.profits, columns=pd.Index(labels))
    m = book.model(labels, profits=frame.iloc[:, [3, 0, 5, 1, 4, 2]])
    assert solve(m).objective == close(book.best())
    assert set(m.risk.contributions().index) == set(labels)


def test_an_array_follows_the_order_of_the_variable():
    m = held({"B": 1, "A": 0}, losses=FRAME.to_numpy(), spectrum=[1])
    assert m.risk.contributions().to_dict() == {"B": 30, "A": 0}


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_probabilities_and_offsets_follow_the_rows(kind):
    m = held(
        {"A": 1, "B": 0},
        losses=FRAME,
        confidence=0,
        probabilities=kind({"r": 0.7, "p": 0.1, "q": 0.2}),
        offset=kind({"q": 100, "r": 0, "p": 0}),
    )
    assert m.risk.cvar() == close(0.3 + 0.2 * 102 + 0.7, 1e-12)


def test_rows_may_repeat_their_labels():
    frame = FRAME.set_axis(["p", "p", "q"])
    m = held({"A": 1, "B": 0}, losses=frame, confidence=0, offset=frame["B"])
    assert m.risk.cvar() == close(22)


@pytest.mark.parametrize(
    "labels, keywords, message",
    [
        ("AC", {"losses": FRAME}, "Only in the columns.*'B'.*positions: 'C'"),
        ("A", {"losses": FRAME}, "Only in the columns of losses: 'B'"),
        ("ABCD", {"losses": FRAME}, "Only in the positions: 'C', 'D'"),
        ("AB", {"losses": FRAME[["A", "B", "A"]]}, "repeat the labels 'A'"),
        ("AB", {"losses": FRAME.T}, r"\(2, 3\).*\(2,\).*transposed"),
        ("AB", {"losses": np.ones((2, 5))}, r"\(2, 5\).*\(2,\).*transposed"),
        ("AB", {"losses": np.ones((5, 3))}, r"\(5, 3\).*\(2,\)"),
        ([1, 2], {"losses": FRAME.set_axis(["1", "2"], axis=1)}, "'1', '2'.* 1, 2"),
        (
            "AB",
            {"losses": FRAME, "probabilities": {"p": 0.5, "q": 0.25, "z": 0.25}},
            "scenarios: 'r'.*probabilities: 'z'",
        ),
        (
            "AB",
            {"losses": FRAME, "offset": pd.Series([1.0, 2.0, 3.0])},
            "scenarios: 'p', 'q', 'r'.*offset: 0, 1, 2",
        ),
    ],
)
def test_mismatch_is_named(labels, keywords, message):
    with pytest.raises(InputError, match=message):
        held(dict.fromkeys(labels, 1), confidence=0.5, **keywords)


def test_a_long_mismatch_is_cut_short():
    frame = pd.DataFrame(np.ones((2, 500))).add_prefix("column")
    with pytest.raises(InputError, match="494 more") as error:
        held([1] * 500, losses=frame, confidence=0.5)
    assert len(str(error.value)) < 400


@pytest.mark.parametrize("kind", [pd.Index, set])
def test_an_array_is_never_matched_to_an_arbitrary_order(kind):
    # Pyomo keeps the order of neither.
    labels = [f"asset {i}" for i in range(12)]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(kind(labels), initialize=1)
    try:
        m.risk = CVaRConstraint(
            positions=m.x, losses=np.arange(12.0)[None], confidence=0, limit=1
        )
    except InputError as error:
        assert "order" in str(error)
    else:
        assert m.risk.contributions()[labels].tolist() == list(range(12))


def test_a_shuffled_series_beside_an_array_is_ambiguous():
    chances = pd.Series({1: 0.1, 2: 0.4, 0: 0.5})
    with pytest.raises(InputError, match="sort_index"):
        held([1], losses=[[1], [3], [2]], confidence=0.8, probabilities=chances)


def test_row_numbers_are_labels_of_an_array():
    chances = {1: 0.1, 2: 0.4, 0: 0.5}
    m = held([1], losses=[[1], [3], [2]], confidence=0.8, probabilities=chances)
    assert m.risk.cvar() == close(2.5, 1e-12)


@pytest.mark.parametrize("mutable", [False, True])
def test_a_param_as_the_matrix_works_or_says_what_does(mutable):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["A", "B"], initialize={"A": 1, "B": 0})
    cells = FRAME.stack().to_dict()
    m.loss = pyo.Param(list("pqr"), ["B", "A"], initialize=cells, mutable=mutable)
    try:
        m.risk = CVaRConstraint(positions=m.x, losses=m.loss, spectrum=[1], limit=9)
    except InputError as error:
        assert "DataFrame" in str(error)
    else:
        assert m.risk.cvar() == 3
