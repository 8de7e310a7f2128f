"""Duals and reduced costs agree with a reformulation written by hand."""

import pyomo.environ as pyo
import pytest
from models import attempt, close, long_only, long_short, need

from pyomo_cvarcut import solve

BOOK = long_only()


def with_rows_and_suffixes(m, sense=pyo.maximize):
    m.x[5].setub(0.02)
    m.x[2].setlb(0.3)
    m.floor = pyo.Constraint(expr=1000 * m.x[0] + 5 >= 205)
    m.band = pyo.Constraint(expr=(0.01, m.x[3] + m.x[4], 0.2))
    m.loose = pyo.Constraint(expr=m.x[1] <= 5)
    m.gain.set_value(-100 * sense * m.gain.expr)
    m.gain.sense = sense
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def prices(m):
    duals = [m.dual[row] for row in (m.budget, m.floor, m.band, m.loose)]
    return duals + [m.rc[x] for x in m.x.values()]


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(
    "book, keywords",
    [
        (BOOK, {}),
        (BOOK, {"method": "paper"}),
        (BOOK, {"solver": "glpk"}),
        (BOOK, {"solver": "cbc"}),
        (long_short(200, 25), {}),
    ],
    ids=["long", "paper", "glpk", "cbc", "long-short"],
)
def test_duals_and_reduced_costs(book, keywords, sense):
    need(keywords.get("solver", "highs"))
    m = with_rows_and_suffixes(book.model(), sense)
    by_hand = with_rows_and_suffixes(book.by_hand(), sense)
    pyo.SolverFactory("cvarcut").solve(m, **keywords)
    pyo.SolverFactory("appsi_highs").solve(by_hand)
    assert prices(m) == pytest.approx(prices(by_hand), rel=1e-4, abs=1e-7)
    assert m.risk.shadow_price() == close(by_hand.dual[by_hand.limit], 1e-4)


def test_every_active_constraint_has_a_dual():
    m = with_rows_and_suffixes(BOOK.model())
    for _ in range(2):
        solve(m)
        rows = list(m.component_data_objects(pyo.Constraint, active=True))
        assert len(m.dual) == len(rows) and all(row in m.dual for row in rows)
    m.dual.pprint()


def test_duals_of_an_earlier_solve_do_not_outlive_its_point():
    m = with_rows_and_suffixes(BOOK.model())
    solve(m)
    m.worst = pyo.Var()
    m.other = BOOK.block(m, limit=m.worst, confidence=0.5)
    m.risk.deactivate()
    m.gain.set_value(-m.worst)
    assert attempt(m, max_iterations=2).variables == "feasible"
    assert not m.dual and not m.rc


def test_suffix_that_does_not_import_is_left_alone():
    m = BOOK.model()
    m.dual = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.dual[m.budget] = 7
    solve(m)
    assert list(m.dual.values()) == [7]


def test_deactivated_suffixes_are_left_alone():
    m = with_rows_and_suffixes(BOOK.model())
    m.dual.deactivate()
    pyo.SolverFactory("cvarcut").solve(m)
    assert len(m.rc) and not len(m.dual)
