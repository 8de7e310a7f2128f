"""Which answers have prices, and for how long."""

import pickle

import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from models import attempt, cardinality, close, long_only, need, values

import pyomo_cvarcut as cc

BOOK = long_only(200, 6)


def solved(others=1):
    m, profits = BOOK.bare(), BOOK.profits.copy()
    m.level, m.bonus = (pyo.Param(initialize=v, mutable=True) for v in (0.9, 0.0))
    m.gain.expr += m.bonus * m.x[0] - 1e-4 * abs(m.x[1] - 0.1)
    m.x[5].fix(0)
    m.risk = BOOK.block(m, profits=profits, confidence=m.level)
    m.spare = BOOK.block(m, limit=10 * m.cap)
    if others > 1:  # With more blocks, a second request only glances at the model.
        m.third = BOOK.block(m, limit=20 * m.cap)
    cc.solve(m)
    return m, profits


EDITS = {
    "limit": lambda m, _: m.cap.set_value(5 * m.cap.value),
    "level": lambda m, _: m.level.set_value(0.95),
    "objective's Param": lambda m, _: m.bonus.set_value(1e-3),
    "objective": lambda m, _: m.gain.set_value(2 * m.gain.expr),
    "sense": lambda m, _: m.gain.set_sense(pyo.minimize),
    "constraint": lambda m, _: m.budget.deactivate(),
    "other block": lambda m, _: m.spare.deactivate(),
    "other block's data": lambda m, _: m.spare.set_scenarios(profits=9 * BOOK.profits),
    "value": lambda m, _: m.x[0].set_value(m.x[0].value + 0.01),
    "no value": lambda m, _: m.x[0].set_value(None),
    "bound": lambda m, _: m.x.setub(0.1),
    "body's bound": lambda m, _: m.spare.body.setub(0),
    "fixed value": lambda m, _: m.x[5].fix(0.1),
    "freed": lambda m, _: m.x[5].unfix(),
    "all data": lambda _, profits: np.multiply(profits, 2, out=profits),
    "one cell": lambda _, profits: np.put(profits, 5, 1.0),
}


@pytest.mark.parametrize("others", [1, 2])
@pytest.mark.parametrize("edit", EDITS)
def test_no_price_outlives_an_edit(edit, others):
    m, profits = solved(others)
    assert m.risk.shadow_price() > 0
    EDITS[edit](m, profits)
    for price in m.risk.shadow_price, lambda: cc.hurdle_prices(m, m.x):
        with pytest.raises(cc.InputError, match="last solve"):
            price()
    assert edit == "no value" or cc.summary(m)["shadow_price"].isna().all()


def test_an_edit_of_a_tail_row_shows_where_the_sample_misses_it(monkeypatch):
    monkeypatch.setattr("pyomo_cvarcut._data.storage.base.SAMPLE_CELLS", 1)
    m, profits = solved()
    profits[next(j for j in m.risk.tail().index if j % 4), 5] -= 1
    with pytest.raises(cc.InputError, match="scenarios have been edited"):
        m.risk.shadow_price()


def test_a_price_outlives_what_changes_nothing():
    m, _ = solved()
    m.unused = pyo.Var()
    m.loose = pyo.Constraint(expr=0 * m.unused + m.x[0] <= 9)
    cc.solve(m)
    price, limit = m.risk.shadow_price(), m.cap.value
    m.cap = 2 * limit
    m.cap, m.total = limit, pyo.Expression(expr=m.risk.body + 1)
    cc.frontier(m, m.risk, points=2, progress=False)
    cc.hurdle_prices(m, m.x)
    for same in m, m.clone(), pickle.loads(pickle.dumps(m)):
        assert same.risk.shadow_price() == price
        assert same.risk.contributions().to_numpy() == close(m.risk.contributions())
    (other := m.clone()).cap = 2 * limit
    assert np.isnan(cc.summary(other).loc["risk", "shadow_price"])
    assert m.risk.shadow_price() == price


def test_a_pickle_holds_none_of_the_solvers_options(tmp_path):
    m = BOOK.model()
    cc.solve(m, solver=need("glpk"), solver_options={"log": tmp_path / "secret"})
    assert b"secret" not in (stored := pickle.dumps(m))
    assert pickle.loads(stored).risk.shadow_price() == m.risk.shadow_price()


def slope_within(book, **keywords):
    step = 1e-6 * book.limit
    ends = (
        book.optimum(book.risk(limit=book.limit + s), **keywords) for s in (step, 0)
    )
    return -np.diff([end.objective for end in ends])[0] / step


@pytest.mark.parametrize("ends_early", [False, True])
def test_an_integer_answer_has_the_prices_of_its_integers(ends_early):
    book = long_only(200, 12)
    m, _ = cardinality(book, 4)
    stop = (lambda progress: progress.best is not None) if ends_early else None
    assert (attempt(m, callback=stop).status == "optimal") != ends_early
    before, copy = values(m.x), m.clone()
    price = slope_within(book, upper=np.round(values(m.on)))
    assert m.risk.shadow_price() == close(price, 1e-3) and price > 0
    assert copy.risk.shadow_price() == close(price, 1e-3)
    assert np.isfinite(cc.hurdle_prices(m, m.x)["total"]).all()
    assert (values(m.x) == before).all()


def test_a_value_at_risk_that_ends_early_has_the_prices_of_its_exempt_scenarios():
    book = long_only(400, 6)
    m, limit = book.bare(), 0.7 * book.limit
    m.risk = cc.VaRConstraint(
        positions=m.x, profits=book.profits, confidence=0.9, limit=limit
    )
    result = attempt(m, callback=lambda progress: progress.phase == "exchange")
    assert result.status == "interrupted"
    held = book.profits[m.risk.scenario_losses() <= limit * (1 + 1e-7)]

    def best(cap):
        rows = [(1, 1, 1), *((-cap, row, np.inf) for row in held)]
        return oracle.maximise(book.gain, [], 0, 1, rows).objective

    price = (best(limit * (1 + 1e-5)) - best(limit)) / (1e-5 * limit)
    assert m.risk.shadow_price() == close(price, 1e-3) and price > 0


def test_a_convex_solve_that_ends_early_has_none():
    m = long_only(2000, 20).model()
    attempt(m, max_iterations=1)
    with pytest.raises(cc.InputError, match="status iteration_limit"):
        m.risk.shadow_price()


def test_prices_after_calibrate_are_those_of_the_working_limit():
    m = long_only(500, 8).model()
    table = cc.calibrate(m, assurance=0.7, folds=4, progress=False).validation
    price, hurdles = m.risk.shadow_price(), cc.hurdle_prices(m, m.x)["total"]
    assert table.loc["risk", "working_limit"] < m.cap.value
    m.cap = table.loc["risk", "working_limit"]
    cc.solve(m)
    assert m.risk.shadow_price() == close(price)
    assert cc.hurdle_prices(m, m.x)["total"].to_numpy() == close(hurdles)
