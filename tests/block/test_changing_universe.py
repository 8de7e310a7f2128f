"""Positions join and leave, and none of them escapes the limit."""

import gc
import pickle
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyomo.environ as pyo
import pytest
from models import close, long_only

from pyomo_cvarcut import (
    CVaRConstraint,
    FactorScenarios,
    InputError,
    hurdle_prices,
    solve,
)

BOOK = long_only(120, 4)
NAMES = list("abcd")
FRAME = pd.DataFrame(BOOK.profits, columns=NAMES)
GAIN = dict(zip(NAMES, BOOK.profits.mean(axis=0) + 1, strict=True))
LIMIT = BOOK.limit


def with_goal(m):
    for name in ("budget", "goal"):
        m.del_component(name)
    m.budget = pyo.Constraint(expr=sum(m.x[i] for i in m.names) <= 1)
    m.goal = pyo.Objective(expr=sum(GAIN[i] * m.x[i] for i in m.names), sense=-1)
    return m


def model(names, profits=None, positions=lambda m: m.x):
    m = pyo.ConcreteModel()
    m.names = pyo.Set(initialize=list(names))
    m.x = pyo.Var(m.names, bounds=(0, 1))
    m.risk = CVaRConstraint(
        positions=positions(m),
        profits=FRAME[list(names)] if profits is None else profits,
        confidence=0.9,
        limit=LIMIT,
    )
    return with_goal(m)


def best(names):
    return close(solve(model(names)).objective)


def joined(m, name="d"):
    m.names.add(name)
    return with_goal(m)


SPELLINGS = {
    "Var": lambda m: m.x,
    "slice": lambda m: m.x[:],
    "values": lambda m: m.x.values(),
    "list": lambda m: [m.x[i] for i in m.names],
    "dict": lambda m: dict(m.x.items()),
}
COPIES = {
    "itself": lambda m: m,
    "clone": lambda m: m.clone(),
    "pickle": lambda m: pickle.loads(pickle.dumps(m)),
}


@pytest.mark.parametrize("copy", COPIES.values(), ids=COPIES)
@pytest.mark.parametrize("positions", SPELLINGS.values(), ids=SPELLINGS)
def test_a_name_that_joins_needs_a_column(positions, copy):
    m = model("abc", positions=positions)
    solve(m)
    m = joined(copy(m))
    for use in (lambda: solve(m), m.risk.risk):
        with pytest.raises(InputError, match=r"'d'.*fixed at 0.*set_scenarios"):
            use()
    m.risk.set_scenarios(profits=FRAME[::-1].iloc[:, ::-1])
    assert solve(m).objective == best("abcd") != best("abc")


def test_the_columns_of_an_array_follow_the_grown_var():
    m = joined(model("abc", BOOK.profits[:, :3]))
    with pytest.raises(InputError, match="'d'"):
        solve(m)
    m.risk.set_scenarios(profits=BOOK.profits)
    assert solve(m).objective == best("abcd")


def test_a_wider_array_has_no_order_after_a_frame_in_another():
    m = joined(model("abc", FRAME[list("cab")]))
    with pytest.raises(InputError, match="not in its order"):
        m.risk.set_scenarios(profits=BOOK.profits)


GROWING = {
    "pandas": (pd.DataFrame.copy, lambda data: data.insert(0, "d", FRAME["d"])),
    "polars": (
        pl.from_pandas,
        lambda data: data.insert_column(1, pl.Series(FRAME["d"])),
    ),
    "Dask": (
        lambda frame: dd.from_pandas(frame, 2),
        lambda data: data.__setitem__("d", FRAME["d"]),
    ),
}


@pytest.mark.parametrize("make, widen", GROWING.values(), ids=GROWING)
def test_a_frame_that_gains_the_column_is_followed(make, widen):
    m = model("abc", data := make(FRAME[list("abc")]))
    widen(data)
    assert solve(m).objective == best("abc")
    assert solve(joined(m)).objective == best("abcd")


def test_loadings_that_gain_the_column_are_followed():
    loadings = pd.DataFrame(np.eye(4, 3), NAMES, NAMES[:3])
    m = model("abc", FactorScenarios(FRAME, loadings))
    loadings["d"] = [0, 0, 0, 1.0]
    assert solve(joined(m)).objective == best("abcd")


def test_an_array_has_no_order_after_its_frame_was_reordered():
    m = model("abcd", data := FRAME.copy())
    data.insert(0, "d", data.pop("d"))
    with pytest.raises(InputError, match="were reordered"):
        m.risk.set_scenarios(profits=data.to_numpy())


def test_positions_that_are_written_out_do_not_miss_a_name():
    m = model("abc", positions=lambda m: {i: 1 * m.x[i] + 0.0 * m.x[i] for i in m.x})
    m = joined(m)
    with pytest.raises(InputError, match=r"x\[d\] joined x"):
        solve(m)
    m.x["d"].fix(0)
    assert solve(m).objective == best("abc")


@pytest.mark.parametrize(
    "make", [pd.DataFrame.copy, lambda f: pl.from_pandas(f).lazy()]
)
def test_a_name_that_leaves_is_no_free_hedge_and_no_free_lunch(make):
    m = model("abcd", make(FRAME))
    solve(m)
    m.names.remove("b")
    for use in solve, pyo.TransformationFactory("cvarcut.reformulate").apply_to:
        with pytest.raises(InputError, match=r"x\[b\] has left.*fix it at 0"):
            use(m)
    assert solve(with_goal(m)).objective == best("acd")
    assert list(m.risk.contributions().index) == list("acd")


def test_a_slice_of_one_period_sees_a_name_join():
    m = pyo.ConcreteModel()
    m.names = pyo.Set(initialize=list("abc"))
    m.x = pyo.Var([0, 1], m.names, initialize=1)
    m.risk = CVaRConstraint(positions=m.x[1, :], losses=FRAME[[*m.names]], confidence=0)
    m.risk.risk()
    m.names.add("d")
    m.x[1, "d"].fix(1)
    with pytest.raises(InputError, match="'d'"):
        m.risk.risk()


def test_another_period_is_for_another_block():
    m = pyo.ConcreteModel()
    m.periods = pyo.Set(initialize=[0])
    m.x = pyo.Var(m.periods, NAMES, initialize=1)
    positions = {name: m.x[0, name] for name in NAMES}
    m.risk = CVaRConstraint(positions=positions, losses=FRAME, confidence=0)
    m.periods.add(1)
    m.x[1, "a"].fix(1)
    assert m.risk.risk() == close(FRAME.mean().sum())


def test_some_of_the_members_stay_some():
    m = model("abc", FRAME[list("ab")], lambda m: [m.x["a"], m.x["b"]])
    solve(joined(m))
    assert list(m.risk.contributions().index) == ["a", "b"]


@pytest.mark.parametrize("positions", SPELLINGS.values(), ids=SPELLINGS)
def test_a_name_that_is_fixed_at_zero_needs_no_column_until_it_is_freed(positions):
    m = model("abcd", positions=positions)
    m.x["b"].fix(0)
    for profits in (FRAME[list("dca")], FRAME[list("dca")].to_numpy()):
        m.risk.set_scenarios(profits=profits)
        assert solve(m).objective == best("acd")
    for change in (m.x["b"].unfix, lambda: m.x["b"].fix(0.1)):
        change()
        with pytest.raises(InputError, match="'b'"):
            solve(m)
    m.x["b"].unfix()
    m.risk.set_scenarios(profits=FRAME)
    assert solve(m).objective == best("abcd")


def test_a_clone_limits_its_own_variables():
    m = model("abcd", positions=lambda m: pd.Series(dict(m.x.items())))
    m.x["b"].fix(0)
    m.risk.set_scenarios(profits=FRAME[list("acd")])
    clone = m.clone()
    clone.x["b"].unfix()
    clone.risk.set_scenarios(profits=FRAME)
    assert solve(clone).objective == best("abcd")


def test_a_column_that_is_taken_out_in_place():
    m = model("abcd", data := FRAME.copy())
    m.x["b"].fix(0)
    column = data.pop("b")
    assert solve(m).objective == best("acd")
    data["b"] = column
    m.x["b"].unfix()
    assert solve(m).objective == best("abcd")


def test_a_name_without_a_column_has_no_price():
    m = joined(model("abc"))
    m.x["d"].fix(0)
    solve(m)
    assert hurdle_prices(m, m.x)["total"].isna().to_dict() == {
        name: name == "d" for name in NAMES
    }


def test_a_name_that_joins_during_the_solve():
    m = model("abc")
    with pytest.raises(InputError, match="'d'"):
        solve(m, callback=lambda progress: "d" not in m.names and joined(m) and None)


@pytest.mark.parametrize(
    "use", [solve, pyo.TransformationFactory("cvarcut.reformulate").apply_to]
)
def test_a_var_that_was_replaced_is_refused(use):
    m = model("abc")
    m.del_component(m.x)
    m.x = pyo.Var(m.names, bounds=(0, 1))
    with pytest.raises(InputError, match="x is no longer part of the model"):
        use(with_goal(m))
    with pytest.raises(InputError, match="x is no longer part of the model"):
        m.risk.risk()


@pytest.mark.parametrize("positions", SPELLINGS.values(), ids=SPELLINGS)
def test_a_block_reports_after_its_model_is_gone(positions):
    m = model("abc", positions=positions)
    solve(m)
    block, risk = m.risk, m.risk.risk()
    del m
    gc.collect()
    assert block.risk() == risk


def test_a_member_that_was_replaced_is_followed():
    m = model("abc")
    del m.x["b"]
    assert solve(with_goal(m)).objective == best("abc")


@pytest.mark.parametrize("kind", ["list", "Expression"])
def test_scenarios_that_join_count(kind):
    m = BOOK.bare()

    def profit(m, s):
        return sum(cell * m.x[i] for i, cell in enumerate(BOOK.profits[s]))

    m.S = pyo.Set(initialize=range(60))
    m.profit = pyo.Expression(m.S, rule=profit)
    profits = list(m.profit.values()) if kind == "list" else m.profit
    m.risk = BOOK.block(m, positions=None, profits=profits)
    assert solve(m).objective == close(replace(BOOK, profits=BOOK.profits[:60]).best())
    for s in range(60, 120):
        m.S.add(s)
        if kind == "list":
            profits.append(profit(m, s))
    assert solve(m).objective == close(BOOK.best())
