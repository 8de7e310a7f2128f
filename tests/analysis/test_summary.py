"""One table for all of a model's limits."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import assign, close, long_only, values

import pyomo_cvarcut as cc

BOOK = long_only()


def test_a_row_for_each_active_block():
    m = BOOK.model()
    m.desk = pyo.Block()
    m.desk.wide = cc.CVaRConstraint(
        ["a", "b"], positions=m.x, profits=BOOK.profits, confidence=0.5, limit=1
    )
    m.desk.wide["b"].deactivate()
    m.term = BOOK.block(m, limit=None)
    m.gain.expr -= 0 * m.term.body
    cc.solve(m)
    table, x = cc.summary(m), values(m.x)
    assert list(table.columns) == ["risk", "limit", "headroom", "shadow_price"]
    assert list(table.index) == ["risk", "desk.wide[a]", "term"]
    wide = BOOK.risk(tails={0.5: 1}).value(x)
    assert table.loc["desk.wide[a]"].tolist() == close([wide, 1, 1 - wide, 0])
    slope = (BOOK.best(limit=BOOK.limit + 1e-7) - BOOK.best()) / 1e-7
    assert table.loc["risk", "shadow_price"] == close(slope, 1e-3)
    assert table.loc["term"].isna().tolist() == [False, True, True, True]


def test_a_portfolio_set_by_hand_may_break_its_limit():
    m = BOOK.model()
    with pytest.raises(cc.InputError, match="needs a value"):
        cc.summary(m)
    assign(m.x, x := np.eye(BOOK.width)[-1])
    row = cc.summary(m).loc["risk"]
    assert row["headroom"] == close(BOOK.limit - BOOK.risk().value(x))
    assert row["headroom"] < 0 and np.isnan(row["shadow_price"])


def test_a_reformulated_block_has_its_row():
    m = BOOK.model()
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(m)
    pyo.SolverFactory("appsi_highs").solve(m)
    assert cc.summary(m).loc["risk", "risk"] == close(BOOK.limit)


def test_no_blocks_and_no_model():
    assert cc.summary(BOOK.bare()).shape == (0, 4)
    with pytest.raises(cc.InputError, match="abstract"):
        cc.summary(pyo.AbstractModel())
