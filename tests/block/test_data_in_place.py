"""A float64 matrix is never copied and never changed."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import METHODS, allocations, assign, close, long_only

from pyomo_cvarcut import CVaRConstraint, solve


def in_pieces(matrix):
    frame = pd.DataFrame(matrix)
    parts = [frame.iloc[:, :20].copy(), frame.iloc[:, 20:].copy()]
    return pd.concat(parts, axis=1)


LAYOUTS = {
    "C order": lambda a: a,
    "Fortran order": np.asfortranarray,
    "strided view": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "reversed rows": lambda a: a[::-1],
    "DataFrame": pd.DataFrame,
    "DataFrame on an array": lambda a: pd.DataFrame(a, copy=False),
    "DataFrame in two blocks": in_pieces,
    "DataFrame of columns": lambda a: pd.DataFrame(
        {j: column.copy() for j, column in enumerate(a.T)}, copy=False
    ),
    "DataFrame in another order": lambda a: pd.DataFrame(a).iloc[:, ::-1].copy(),
    "nullable DataFrame": lambda a: pd.DataFrame(a).astype("Float64"),
}


@pytest.fixture(scope="module")
def large():
    book = long_only(30_000, 60, tail=0.005)
    book.limit *= 4
    return book, solve(book.model()).objective


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_building_solving_and_asking_take_no_copy(large, layout):
    book, optimum = large
    data = layout(book.profits)
    with allocations() as used:
        m = book.model(profits=data)
        result = solve(m, verify=True)
        m.risk.contributions()
        m.clone().risk.cvar()
    assert result.objective == close(optimum)
    assert used.peak < 0.6 * book.profits.nbytes


@pytest.mark.parametrize("by_index", [False, True])
def test_instances_of_an_abstract_model_share_the_matrix(large, by_index):
    book, _ = large
    m = pyo.AbstractModel()
    m.x = pyo.Var(range(book.width))
    profits = dict.fromkeys("ab", book.profits) if by_index else book.profits
    m.risk = CVaRConstraint(
        ["a", "b"], positions=m.x, profits=profits, confidence=0.995, limit=1
    )
    with allocations() as used:
        instance = m.create_instance()
    assign(instance.x, 1)
    assert instance.risk["b"].cvar() == close(book.risk().value(np.ones(book.width)))
    assert used.peak < 0.2 * book.profits.nbytes


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("keyword", ["profits", "losses"])
def test_data_is_only_read(method, keyword):
    book = long_only()
    given = {
        keyword: book.profits * (1 if keyword == "profits" else -1),
        "probabilities": np.full(200, 1 / 200),
        "offset": np.zeros(200),
    }
    for array in given.values():
        array.flags.writeable = False
    m = book.model(**given)
    assert solve(m, method=method, verify=True).objective == close(book.best())
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(m)
    assert m.risk.cvar() == close(book.limit)


def test_a_frame_is_left_as_it_was():
    book = long_only()
    frame = pd.DataFrame(book.profits, columns=list("fedcba")).astype({"c": "f4"})
    before = frame.copy()
    solve(book.model(list("abcdef"), profits=frame), verify=True)
    pd.testing.assert_frame_equal(frame, before)
