"""Bad input is refused with its cause, and the model is left as it was."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import close, held, long_only, state
from scipy import sparse

from pyomo_cvarcut import CVaRConstraint, InputError, cvar, solve

GOOD = np.arange(8.0).reshape(4, 2)


def spoilt(cell):
    matrix = GOOD.copy()
    matrix[2, 1] = cell
    return matrix


def frame(column):
    return pd.DataFrame({"A": GOOD[:, 0], "B": column}).set_axis(list("pqrs"))


def unset_param():
    param = pyo.Param(range(4))
    param.construct()
    return param


BAD_MEASURES = [
    *(
        ({"confidence": given}, "confidence is .*expected a number from 0")
        for given in (95, 1, -0.1, np.nan, "0.95", True, [0.9, 0.95], {95: 1})
    ),
    *(
        ({"confidence": None, "return_period": given}, "return_period is .*at least 1")
        for given in (0.99, 0, np.inf, {0.5: 1})
    ),
    ({"confidence": {0.9: -1}}, "weight -1; expected a non-negative"),
    ({"confidence": {0.9: np.nan}}, "expected a non-negative"),
    ({"confidence": {}}, "at least one level"),
    ({"confidence": None}, "exactly one of confidence, return_period and spectrum"),
    ({"return_period": 10}, "exactly one of confidence, return_period and spectrum"),
    ({"confidence": None, "spectrum": [0.2, 0.8]}, "rises.*non-increasing"),
    ({"confidence": None, "spectrum": [1, -0.1]}, "negative weight"),
    ({"confidence": None, "spectrum": [0, 0]}, "all zero"),
    ({"confidence": None, "spectrum": []}, "non-empty"),
    ({"confidence": None, "spectrum": [0.2] * 5}, "5 weights.*4 scenarios"),
    ({"probabilities": [0.5, 0.6, -0.1, 0]}, "-0.1 in row 2; expected no negative"),
    ({"probabilities": [1, 1, 1, 1]}, "sum to 4; expected a sum of 1"),
    ({"probabilities": [0.5, 0.5]}, "2 values.*4 scenarios"),
    ({"probabilities": [0.5, 0.5, np.nan, 0]}, "NaN in row 2"),
    ({"probabilities": pd.array([0.5, 0.5, None, 0], "Float64")}, "in row 2"),
    ({"probabilities": 0.25}, "probabilities.*expected"),
]
BAD_BLOCKS = [
    ({"losses": spoilt(np.nan)}, "NaN in row 2, column 1"),
    ({"losses": spoilt(np.inf)}, "inf in row 2, column 1"),
    ({"losses": spoilt(-np.inf).astype("f4")}, "-inf in row 2, column 1"),
    ({"losses": sparse.csc_array(spoilt(np.nan))}, "NaN in row 2, column 1"),
    ({"losses": np.ma.masked_equal(GOOD, 5)}, "row 2, column 1"),
    ({"losses": [[1, 2], [3, "x"]]}, "'x' in row 1, column 1"),
    ({"losses": [[1, 2], [3, None]]}, "None in row 1, column 1"),
    ({"losses": [[1, 2], [3]]}, "differ in length"),
    ({"losses": GOOD + 1j}, "expected"),
    ({"losses": frame([1, 2, np.nan, 4])}, "NaN in row 'r', column 'B'"),
    ({"losses": frame([1, 2, "n/a", 4])}, "'n/a' in row 'r', column 'B'"),
    ({"losses": frame(list("1234"))}, "'1' in row 'p', column 'B'"),
    ({"losses": frame(pd.array([1, None, 3, 4]))}, "row 'q', column 'B'"),
    ({"losses": frame(pd.date_range("2020", periods=4))}, "row 'p', column 'B'"),
    ({"losses": GOOD[:0]}, r"shape \(0, 2\).*at least one"),
    ({"losses": frame(1.0)[:0]}, r"shape \(0, 2\).*at least one"),
    ({"losses": GOOD[:, 0]}, r"shape \(4,\); expected a matrix"),
    ({"losses": np.ones((2, 2, 2))}, r"shape \(2, 2, 2\); expected a matrix"),
    ({"losses": "losses.csv"}, "read_scenarios"),
    ({"losses": None}, "exactly one of profits and losses"),
    ({"profits": GOOD}, "exactly one of profits and losses"),
    ({"positions": None}, "give positions"),
    ({"positions": []}, "positions is empty"),
    ({"positions": "AB"}, "positions is of type str"),
    ({"positions": ["A", "B"]}, "position 0 is 'A'"),
    ({"positions": lambda m: [m.x["A"], m.x["B"] ** 2]}, "position 1 is not linear"),
    ({"limit": np.nan}, "limit is nan; expected a finite"),
    ({"limit": "5%"}, "limit is '5%'; expected a number"),
    ({"limit": [1, 2]}, "limit is .*expected a number"),
    ({"limit": lambda m: m.x}, "limit is the indexed x"),
    ({"limit": lambda m: m.x["A"] <= 1}, "limit is .*expected a number"),
    ({"offset": [1, 2]}, "offset has 2 values.*4 scenarios"),
    ({"offset": [1, 2, np.inf, 4]}, "offset has inf in row 2"),
    ({"offset": lambda m: [m.x["A"]] * 3 + [1]}, "offset differs by more than a num"),
    ({"confidence": lambda m: m.x["A"]}, "expected numbers or Params"),
    ({"limit": 10**400}, "limit is 1000"),
    ({"losses": [[10**400, 1]] * 4}, "losses has 1000.* in row 0, column 0"),
    ({"offset": lambda m, s: GOOD[s + 1, 0]}, "offset is a rule, which must take only"),
    ({"offset": lambda m: unset_param()}, "lacks a value"),
]


@pytest.mark.parametrize("keywords, message", BAD_MEASURES + BAD_BLOCKS)
def test_block_refuses(keywords, message):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["A", "B"], initialize=1)
    good = {"positions": m.x, "losses": GOOD, "confidence": 0.5, "limit": 1}
    before = state(m)
    with pytest.raises(InputError, match=f"CVaRConstraint risk: .*{message}"):
        m.risk = CVaRConstraint(**good | keywords)
    assert state(m) == before
    assert not hasattr(m, "risk")
    m.risk = CVaRConstraint(**good)
    assert m.risk.cvar() == 11


@pytest.mark.parametrize(
    "keywords, message",
    [
        *BAD_MEASURES,
        ({"losses": []}, "non-empty"),
        ({"losses": GOOD}, r"shape \(4, 2\)"),
        ({"losses": pd.Series({"a": 1, "b": np.nan})}, "NaN in row 'b'"),
    ],
)
def test_plain_function_refuses(keywords, message):
    with pytest.raises(InputError, match=message):
        cvar(**{"losses": [1, 2, 3, 4], "confidence": 0.5} | keywords)


def test_input_error_is_a_value_error():
    assert issubclass(InputError, ValueError)


def test_misspelt_keyword():
    with pytest.raises(TypeError, match="confidance"):
        CVaRConstraint(confidance=0.9)


def test_rounded_probabilities_are_accepted_and_not_altered():
    chances = np.full(3, 0.33333)
    assert cvar([1, 2, 3], confidence=0, probabilities=chances) == close(2, 1e-12)
    assert (chances == 0.33333).all()


@pytest.mark.parametrize(
    "question", ["cvar", "value_at_risk", "contributions", "tail", "separate"]
)
def test_variables_without_values(question, caplog):
    m = long_only().model()
    with pytest.raises(InputError, match=r"risk needs a value for x\[0\]"):
        getattr(m.risk, question)()
    assert not caplog.records


def test_matrix_spoilt_after_the_block_was_made():
    matrix = GOOD.copy()
    m = held([1, 1], losses=matrix, confidence=0.5)
    matrix[0, 0] = np.nan
    for use in (m.risk.cvar, lambda: solve(m)):
        with pytest.raises(InputError, match="not finite"):
            use()
