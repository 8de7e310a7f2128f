"""Models that run, but do not say what their author meant. And advice that works."""

import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from models import attempt, close, dot, held, long_only, need, values

from pyomo_cvarcut import (
    CVaRConstraint,
    EVaRConstraint,
    InputError,
    VaRConstraint,
    cvar,
    solve,
)

BOOK = long_only(60, 4)
PLAIN = "Every limit holds on all scenarios."


@pytest.mark.parametrize("form", ["expression", "row"])
def test_a_block_indexed_by_scenario_is_refused(form):
    m, rows = BOOK.bare(), BOOK.profits
    keywords = {"profits": lambda m, s: dot(rows[s], m.x)}
    if form == "row":
        keywords = {"positions": m.x, "profits": lambda m, s: rows[[s]]}
    with pytest.raises(InputError, match=r"each.*worst case"):
        m.each = CVaRConstraint(range(60), confidence=0.9, limit=1, **keywords)
    assert m.component("each") is None


def test_other_indexed_blocks_do_not_warn():
    m = BOOK.bare()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        m.each = CVaRConstraint(
            range(60), positions=m.x, profits=BOOK.profits, confidence=0.9, limit=1
        )
    assert len(m.each) == 60


def with_level(**keywords):
    m = BOOK.bare()
    m.level = pyo.Var(**keywords)
    m.risk = BOOK.block(m, limit=m.level)
    return m


@pytest.mark.parametrize("held_by", ["bound", "row", "objective"])
def test_a_variable_held_above_the_risk_is_named(held_by):
    m = with_level(bounds=(0.5 if held_by == "bound" else None, 0.8))
    m.gain.set_value(m.gain.expr + (1 if held_by == "objective" else -1) * m.level)
    if held_by == "row":
        m.floor = pyo.Constraint(expr=m.level >= 0.5)
    message = solve(m).message
    assert f"level is {m.level.value}" in message and "risk.risk()" in message


def test_a_variable_that_equals_the_largest_risk_is_not():
    m = with_level()
    m.mild = BOOK.block(m, limit=m.level, confidence=0.5)
    m.gain.set_value(-m.level)
    assert solve(m).message == PLAIN


def test_maximising_the_limit_hints_at_the_sign():
    m = with_level()
    m.gain.set_value(m.level)
    result = attempt(m)
    assert result.status == "unbounded"
    assert "rewards a higher limit of risk" in result.message
    assert "limit=-floor" in result.message
    m.del_component(m.risk)
    m.risk = BOOK.block(m, limit=-m.level)
    assert solve(m).objective == close(-BOOK.least_risk())


def test_a_floor_given_as_the_limit_hints_at_the_sign():
    floor = 1 - BOOK.limit
    assert "limit=-floor" in solve(BOOK.model(offset=1, limit=floor)).message
    assert "limit=-floor" in attempt(BOOK.model(limit=-BOOK.limit)).message
    followed = solve(BOOK.model(offset=1, limit=-floor), tolerance=1e-8)
    assert followed.message == PLAIN and followed.objective == close(BOOK.best())


def test_only_value_at_risk_normalises_a_mix():
    m = held([1], losses=[[1], [2], [3], [4]], return_period={2: 2, 4: 2})
    assert m.risk.cvar() == close(2 * 3.5 + 2 * 4)
    assert m.risk.value_at_risk() == close((2 + 3) / 2)


@pytest.mark.parametrize(
    "function, advice",
    [
        (lambda x: -abs(x - 0.25), "Piecewise or with a binary"),
        (pyo.ceil, "integer Var"),
        (lambda x: pyo.Expr_if(x >= 0.1, x, 0), "Piecewise"),
        (pyo.atan, 'solver="ipopt"'),
    ],
)
def test_scip_is_not_advised_for_what_it_cannot_read(function, advice):
    m = BOOK.model()
    m.odd = pyo.Constraint(expr=function(m.x[0]) <= 1)
    with pytest.raises(InputError, match=advice) as error:
        solve(m)
    assert "scip" not in str(error.value)


def test_advice_on_a_logical_constraint():
    m = BOOK.model()
    m.a, m.b = pyo.BooleanVar(), pyo.BooleanVar()
    m.rule = pyo.LogicalConstraint(expr=m.a.implies(m.b))
    with pytest.raises(InputError, match=r'TransformationFactory\("(.*)"\)') as error:
        solve(m)
    pyo.TransformationFactory(str(error.value).split('"')[1]).apply_to(m)
    assert solve(m).objective == close(BOOK.best())


def test_advice_on_scip():
    m = BOOK.model()
    m.odd = pyo.Constraint(expr=pyo.sin(m.x[3]) <= np.sin(0.05))
    with pytest.raises(InputError, match='solver="scip_direct"'):
        solve(m)
    solve(m, solver=need("scip_direct"))
    assert values(m.x)[3] == close(0.05, 1e-4)


@pytest.mark.parametrize("count", [1, 2])
def test_advice_on_relaxing(count):
    m = pyo.ConcreteModel()
    m.book = pyo.Block([1])
    m.book[1].transfer_attributes_from(BOOK.bare())
    for i in range(count):
        m.add_component(f"risk{i}", BOOK.block(m.book[1]))
    with pytest.raises(InputError) as error:
        pyo.SolverFactory("appsi_highs").solve(m)
    statement = str(error.value).split("'")[-2]
    plain = "\n    pyo.SolverFactory('appsi_highs').solve(model)"
    exec(statement + plain, {"model": m, "pyo": pyo})
    assert m.book[1].gain() == close(BOOK.gain.max())


def test_an_objective_that_is_a_number():
    m = long_only().model()
    assert "constant" not in solve(m).message
    m.gain.set_value(m.risk.cvar())
    message = solve(m).message
    assert "gain is a constant" in message and "risk.body" in message


def test_no_remark_without_an_objective_or_where_its_variables_are_fixed():
    m = long_only().model(limit=1)
    m.x.fix(1 / len(m.x))
    assert "constant" not in solve(m).message
    m.gain.deactivate()
    assert "constant" not in solve(m).message


@pytest.mark.parametrize("kind", [CVaRConstraint, EVaRConstraint, VaRConstraint])
@pytest.mark.parametrize("limit", [1, -1])
def test_a_confidence_that_looks_like_the_tail(kind, limit):
    book = long_only(10, 2)
    m = book.bare()
    m.level = pyo.Param(initialize=0.05, mutable=True)
    m.risk = kind(positions=m.x, profits=book.profits, confidence=m.level, limit=limit)
    assert "worst 95% of outcomes" in (message := attempt(m).message)
    assert "confidence=0.95" in message
    m.level = 0.5
    assert "confidence" not in attempt(m).message


@pytest.mark.parametrize(
    "level",
    [{"confidence": 0}, {"confidence": {0.1: 1, 0.9: 1}}, {"return_period": 1.5}],
)
def test_a_wide_tail_that_is_meant(level):
    assert "confidence" not in solve(long_only().model(limit=1, **level)).message


def written_out(tail=0.1, least=None):
    """With the threshold and excesses of a CVaR, whose total is ``m.total``."""
    m, scenarios = BOOK.bare(), range(len(BOOK.profits))
    m.threshold = pyo.Var(bounds=(least, None))
    m.excess = pyo.Var(scenarios, bounds=(0, None))
    m.hinge = pyo.Constraint(
        scenarios,
        rule=lambda m, s: m.excess[s] >= -dot(BOOK.profits[s], m.x) - m.threshold,
    )
    mean = sum(m.excess.values()) / len(scenarios)
    m.total = pyo.Expression(expr=m.threshold + mean / tail)
    return m


def test_a_floor_under_a_written_out_total_gets_a_remark():
    m = written_out()
    m.floor = pyo.Constraint(expr=m.total >= 0.5)
    assert "is 0.5, but its risk is only" in solve(m).message


@pytest.mark.parametrize("least", [None, 0, -1])
def test_a_written_out_total_under_a_slack_cap_is_the_cvar(least):
    m = written_out(least=least)
    m.slack = pyo.Constraint(expr=m.total <= 0.5)
    assert "holds the risk up" not in solve(m).message
    assert m.total() == close(cvar(-BOOK.profits @ values(m.x), confidence=0.9))


@pytest.mark.parametrize("tail", [0.1, 0.5, 0.9])
def test_a_written_out_tail_that_looks_like_a_confidence(tail):
    m = written_out(tail)
    m.gain.set_value(-m.total)
    assert ("is the worst 90% of outcomes" in solve(m).message) == (tail == 0.9)


def test_maximising_a_written_out_total_gets_a_remark():
    m = written_out()
    m.gain.set_value(m.total)
    result = attempt(m)
    assert result.status == "unbounded" and "rewards a higher total" in result.message


def test_an_unbounded_model_is_blamed_on_the_sign_only_if_that_fits():
    book = long_only(5, 12)
    m = book.model(limit=1)
    m.x.setlb(None), m.x.setub(None)
    message = attempt(m).message
    assert "only 5 scenarios for 12 variables" in message and "sign" not in message
    m = BOOK.model()
    m.free = pyo.Var()
    m.gain.expr += m.free
    message = attempt(m).message
    assert "unbounded" in message and "sign" not in message and "only" not in message


def test_a_term_that_no_side_would_suit_is_not_called_wrong_sided():
    m = BOOK.model()
    m.calm = pyo.Constraint(expr=pyo.sqrt(m.x[0] * m.x[1] * m.x[2]) <= 1)
    with pytest.raises(InputError, match="by the rules of composition"):
        solve(m)
