"""The efficient frontier."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import (
    METHODS,
    assign,
    cardinality,
    close,
    dot,
    long_only,
    long_short,
    need,
    padded,
    single,
    state,
    values,
)

from pyomo_cvarcut import CVaRConstraint, InputError, frontier, solve

BOOK = long_only(120)
LEAST = BOOK.least_risk()
MOST = BOOK.risk().value(np.eye(6)[BOOK.gain.argmax()])
LIMITS = [factor * BOOK.limit for factor in (1, 1.3, 1.6)]


def trace(m, **keywords):
    return frontier(m, m.risk, progress=False, **keywords)


def assert_optima(table, book=BOOK):
    assert set(table["status"]) == {"optimal"}
    best = [book.best(limit=limit) for limit in table["limit"]]
    assert table["objective"].tolist() == close(best)


@pytest.mark.parametrize("method", METHODS)
def test_spans_from_least_risk_to_where_the_limit_stops_binding(method):
    found = trace(BOOK.model(list("abcdef")), points=5, method=method)
    table, positions = found.table, found.positions
    assert list(table) == ["limit", "risk", "objective", "shadow_price", "status"]
    assert table["limit"].tolist() == close(np.linspace(LEAST, MOST, 5))
    assert table["risk"].tolist() == close(table["limit"].tolist())
    assert_optima(table[1:])
    assert list(positions) == list("abcdef")
    assert (positions @ BOOK.gain).tolist() == close(table["objective"].tolist())
    assert [BOOK.risk().value(x) for x in positions.to_numpy()] == close(
        table["risk"].tolist()
    )


@pytest.mark.parametrize("seed", range(4))
def test_lower_end_is_reachable(seed):
    book = long_short(200, 20, seed) if seed % 2 else long_only(500, 10, seed)
    table = trace(book.model(), points=2).table
    assert table["status"].tolist() == ["optimal"] * 2
    assert table["limit"][0] == close(book.least_risk())


def test_twenty_points_by_default_and_reuse_between_them():
    book, rounds = long_only(120, 6), []
    table = trace(book.model(), callback=rounds.append).table
    cold = [solve(book.model(limit=limit)).iterations for limit in table["limit"][1::4]]
    assert len(table) == 20
    assert len(rounds) / 20 < 0.7 * np.mean(cold)


def test_long_short():
    book = long_short(200, 20)
    assert_optima(trace(book.model(), points=4).table[1:], book)


@pytest.mark.parametrize("unit", [1e-8, 1e12])
@pytest.mark.parametrize("own_limit", [0, 1])
def test_units_and_the_blocks_own_limit_do_not_matter(unit, own_limit):
    table = trace(
        BOOK.model(profits=unit * BOOK.profits, limit=own_limit), points=3
    ).table
    table["limit"] /= unit
    assert table["limit"].tolist() == close(np.linspace(LEAST, MOST, 3))
    assert_optima(table[1:])


def test_upper_end_is_the_safest_of_equally_good_portfolios():
    m = BOOK.model()
    m.gain.set_value(m.x[4] + m.x[5])
    expected = long_only(120)
    expected.upper = np.array([0, 0, 0, 0, 1, 1, 0])
    assert trace(m, points=2).table["limit"][1] == close(expected.least_risk())


def test_flat_frontier_is_one_point():
    m = BOOK.model()
    m.x.fix(1 / 6)
    assert trace(m).table["limit"].tolist() == close([BOOK.limit])


@pytest.mark.parametrize("kind", [list, np.array, pd.Series, iter])
def test_given_limits_keep_their_order_and_unreachable_ones_are_marked(kind):
    limits = [LIMITS[1], 0, 1, LIMITS[0], LIMITS[1]]
    found = trace(BOOK.model(), limits=kind(limits))
    table = found.table
    assert table["limit"].tolist() == limits
    assert table["status"][1] == "infeasible"
    assert table.loc[1, ["risk", "objective", "shadow_price"]].isna().all()
    assert found.positions.loc[1].isna().all()
    assert (table["risk"][2], table["shadow_price"][2]) == (close(MOST), 0)
    assert_optima(table.drop(1))


def test_no_upper_end_asks_for_one():
    m = single([-3, 1], (0, None), confidence=0.5, limit=2)
    with pytest.raises(InputError, match="no upper end: give upper or limits"):
        trace(m)
    found = trace(m, upper=4, points=3)
    assert found.table["objective"].tolist() == pytest.approx([0, 2, 4])
    assert found.max_error == pytest.approx(0, abs=1e-9)


def test_no_lower_end_asks_for_limits():
    m = single([1, 2], (None, 1), confidence=0.5, limit=2)
    with pytest.raises(InputError, match="no lower end: give limits"):
        trace(m)


def test_other_constraints_and_blocks_hold():
    m, other = BOOK.model(), long_only(150, seed=1)
    other.limit *= 1.3
    m.stress = other.block(m, limit=other.limit)
    m.floor = pyo.Constraint(expr=m.x[0] >= 0.2)
    table = trace(m, points=3).table
    rows = [(0.2, np.eye(6)[0], 1)]
    best = [
        BOOK.optimum(BOOK.risk(limit=limit), other.risk(), rows=rows).objective
        for limit in (table["limit"][1], 1)
    ]
    assert table["objective"][1:].tolist() == close(best)


def test_lower_end_respects_other_blocks():
    m, other = BOOK.model(), long_only(150, seed=1)
    m.stress = other.block(m, limit=0.9 * other.limit)
    stress = other.risk(losses=padded(-other.profits), limit=0.9 * other.limit)
    assert trace(m, points=2).table["limit"][0] == close(BOOK.least_risk(stress))


def test_member_of_an_indexed_block_with_an_offset():
    m = BOOK.bare()
    m.risk = CVaRConstraint(
        ["a"], positions=m.x, profits=BOOK.profits, confidence=0.9, limit=0, offset=1
    )
    table = frontier(m, m.risk["a"], points=3, progress=False).table
    assert (table["limit"] + 1).tolist() == close(np.linspace(LEAST, MOST, 3), 1e-4)
    with pytest.raises(InputError, match="one member of an indexed one"):
        trace(m)


def test_losses_as_expressions():
    m = BOOK.bare()
    m.risk = BOOK.block(m, positions=None, profits=[dot(p, m.x) for p in BOOK.profits])
    found = trace(m, limits=LIMITS)
    assert_optima(found.table)
    assert list(found.positions) == [x.name for x in m.x.values()]


@pytest.mark.parametrize("solver", ["glpk", "scip_direct"])
def test_other_solver(solver):
    assert_optima(trace(BOOK.model(), limits=LIMITS[1:], solver=need(solver)).table)


def test_quadratic_objective():
    m = BOOK.model()
    m.gain.set_value(m.gain.expr - 0.002 * sum(x**2 for x in m.x.values()))
    table = trace(m, points=3).table
    for limit, objective in zip(
        table["limit"][1:], table["objective"][1:], strict=True
    ):
        m.cap = limit
        assert solve(m).objective == close(objective)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_reported_error_bounds_the_true_one(sense):
    m = BOOK.model()
    m.gain.set_value(-sense * m.gain.expr)
    m.gain.sense = sense
    coarse, fine = trace(m, points=4), trace(m, points=10)
    chords = np.interp(
        fine.table["limit"], *coarse.table[["limit", "objective"]].T.values
    )
    error = abs(fine.table["objective"] - chords).max()
    assert error <= coarse.max_error <= 4 * error
    assert fine.max_error < coarse.max_error
    prices = -sense * fine.table["shadow_price"]
    assert (prices >= 0).all() and (np.diff(prices) <= 1e-6).all()


def test_integer_model_makes_no_claim():
    book = long_only(60, 5)
    m, _ = cardinality(book, 2)
    found = trace(m, points=3)
    assert found.max_error is None and found.table["shadow_price"].isna().all()
    assert set(found.table["status"]) == {"optimal"}
    book.limit = found.table["limit"][1]
    assert found.table["objective"][1] == close(cardinality(book, 2)[1].objective, 2e-4)


@pytest.mark.parametrize("is_solved", [False, True])
def test_model_is_left_as_it_was(is_solved):
    m = BOOK.model()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    if is_solved:
        solve(m)

    def everything():
        cuts = [str(row.expr) for row in m.risk.cuts.values()]
        price = is_solved and m.risk.shadow_price()
        return state(m), m.x.extract_values(), cuts, list(m.dual.values()), price

    before = everything()
    found = trace(m, points=3, callback=lambda progress: None)
    assert everything() == before
    assert found.current == (close((BOOK.limit, BOOK.best())) if is_solved else None)
    assert solve(m).objective == close(BOOK.best())


def test_ctrl_c_keeps_the_finished_points():
    m = BOOK.model()
    assign(m.x, 0.5)

    def callback(progress):
        if progress.limit == close(LIMITS[1]):
            raise KeyboardInterrupt

    table = trace(m, limits=LIMITS, callback=callback).table
    assert table["status"].tolist() == ["optimal", "interrupted"]
    assert_optima(table[:1])
    assert (values(m.x) == 0.5).all()


@pytest.mark.parametrize(
    "keywords, statuses",
    [
        ({"max_iterations": 1}, ["iteration_limit", "optimal"]),
        ({"time_limit": 0}, ["time_limit", "time_limit"]),
        ({"callback": lambda progress: True}, ["interrupted"]),
    ],
)
def test_early_ends_are_marked(keywords, statuses):
    table = trace(BOOK.model(), limits=[BOOK.limit, 1], **keywords).table
    assert table["status"].tolist() == statuses


def test_callback_may_not_change_the_model():
    m = BOOK.model()
    with pytest.raises(InputError, match="may not change the model"):
        trace(m, limits=LIMITS, callback=lambda progress: m.x.setub(0.5))
    assert m.x[0].value is None


def test_progress_bar(capsys):
    m = BOOK.model()
    trace(m, limits=LIMITS)
    assert capsys.readouterr() == ("", "")
    frontier(m, m.risk, limits=LIMITS)
    out, bar = capsys.readouterr()
    assert not out and "0/3" in bar and bar.endswith("3/3\n")


def test_pickles():
    found = trace(BOOK.model(), limits=LIMITS)
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"points": 0}, "points is 0"),
        ({"points": 2.5}, "points is 2.5"),
        ({"limits": []}, "limits.*non-empty"),
        ({"limits": 0.1}, "limits.*vector"),
        ({"limits": [0.1, np.nan]}, "limits has NaN"),
        ({"limits": [0.1], "upper": 1}, "not both"),
        ({"upper": 0}, "below the least reachable risk"),
        ({"method": "fast"}, "method is 'fast'"),
    ],
)
def test_bad_argument(keywords, message):
    with pytest.raises(InputError, match=message):
        trace(BOOK.model(), **keywords)


def test_block_of_another_model():
    with pytest.raises(InputError, match="active CVaRConstraint of this model"):
        frontier(BOOK.model(), BOOK.model().risk)


def test_infeasible_whatever_the_limit():
    m = BOOK.model()
    m.x.setub(0.1)
    with pytest.raises(InputError, match="infeasible, whatever the limit"):
        trace(m)


def test_variable_as_limit():
    m = BOOK.bare()
    m.worst = pyo.Var(bounds=(0, 1))
    m.risk = BOOK.block(m, limit=m.worst)
    assert_optima(trace(m, limits=LIMITS).table)
    m.gain.set_value(-m.worst)
    with pytest.raises(InputError, match="no trade-off"):
        trace(m)
