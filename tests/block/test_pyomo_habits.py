"""The block behaves as other Pyomo components do."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import assign, close, dot, held, long_only, values

from pyomo_cvarcut import CVaRConstraint, InputError, solve

BOOK, OTHER = long_only(100), long_only(150, seed=1)
DATA = {"calm": BOOK.profits, "wild": OTHER.profits}
LEVELS = {"calm": 0.9, "wild": 0.8}
LIMITS = {"calm": BOOK.limit, "wild": 0.75 * OTHER.limit}
BOTH = BOOK.optimum(BOOK.risk(), OTHER.risk(tails={0.2: 1}, limit=LIMITS["wild"]))


def printed(show):
    stream = io.StringIO()
    show(ostream=stream)
    return stream.getvalue()


@pytest.mark.parametrize(
    "form", [dict, lambda given: lambda m, key: given[key]], ids=["dicts", "rules"]
)
def test_indexed_block(form):
    m = BOOK.bare()
    m.risk = CVaRConstraint(
        list(DATA),
        positions=form(dict.fromkeys(DATA, m.x)),
        profits=form(DATA),
        confidence=form(LEVELS),
        limit=form(LIMITS),
    )
    assert solve(m).objective == close(BOTH.objective)
    assert m.risk["wild"].cvar() == close(LIMITS["wild"])
    m.risk["wild"].deactivate()
    assert solve(m).objective == close(BOOK.best())


@pytest.mark.parametrize("kind", [pyo.Param, pyo.Var, pyo.Expression, pd.Series])
def test_limits_by_index(kind):
    m = BOOK.bare()
    if kind is pd.Series:
        limits = pd.Series(LIMITS)
    else:
        m.limits = limits = kind(list(DATA), initialize=LIMITS)
    if kind is pyo.Var:
        limits.fix()
    m.risk = CVaRConstraint(
        list(DATA), positions=m.x, profits=DATA, confidence=LEVELS, limit=limits
    )
    assert solve(m).objective == close(BOTH.objective)


def test_block_indexed_by_return_period():
    m, limits = BOOK.bare(), {10: BOOK.limit, 50: 1.3 * BOOK.limit}
    m.risk = CVaRConstraint(
        [10, 50],
        positions=m.x,
        profits=BOOK.profits,
        return_period=lambda m, period: period,
        limit=limits,
    )
    risks = [BOOK.risk(tails={1 / t: 1}, limit=cap) for t, cap in limits.items()]
    assert solve(m).objective == close(BOOK.optimum(*risks).objective)


def test_a_mix_is_shared_by_all_members():
    m = BOOK.bare()
    m.risk = CVaRConstraint(
        [1, 2],
        positions=m.x,
        profits=BOOK.profits,
        return_period={5: 0.5, 20: 0.5},
        limit={1: 1, 2: BOOK.limit},
    )
    assert solve(m).objective == close(BOOK.best(tails={0.2: 0.5, 0.05: 0.5}))


def test_two_index_sets():
    m = BOOK.bare()
    m.risk = CVaRConstraint(
        list(DATA),
        [1, 2],
        positions=m.x,
        profits=lambda m, key, times: DATA[key],
        confidence=lambda m, key, times: LEVELS[key],
        limit={(key, times): times * LIMITS[key] for key in DATA for times in (1, 2)},
    )
    assert solve(m).objective == close(BOTH.objective)
    assert m.risk["wild", 2].shadow_price() == 0


def test_missing_entry_names_the_index():
    m = BOOK.bare()
    with pytest.raises(InputError, match="limit has no entry for the index 'wild'"):
        m.risk = CVaRConstraint(
            list(DATA), positions=m.x, profits=DATA, confidence=0.9, limit={"calm": 1}
        )
    assert m.component("risk") is None


def test_a_rule_may_skip_an_index():
    m = BOOK.bare()
    m.risk = CVaRConstraint(
        list(DATA),
        positions=m.x,
        profits=DATA,
        confidence=0.9,
        limit=lambda m, key: BOOK.limit if key == "calm" else pyo.Constraint.Skip,
    )
    assert solve(m).objective == close(BOOK.best())


def test_empty_index_set():
    m = BOOK.bare()
    m.risk = CVaRConstraint([], positions=m.x, profits=DATA, confidence=0.9, limit=0)
    assert solve(m).objective == close(BOOK.gain.max())


@pytest.mark.parametrize("with_rules", [False, True])
def test_abstract_model(with_rules):
    m = pyo.AbstractModel()
    m.assets, m.cap, m.level = pyo.Set(), pyo.Param(), pyo.Param(default=0.9)
    m.x = pyo.Var(m.assets, bounds=(0, 1))
    m.budget = pyo.Constraint(rule=lambda m: sum(m.x.values()) == 1)
    m.gain = pyo.Objective(rule=lambda m: dot(BOOK.gain, m.x), sense=pyo.maximize)
    m.risk = CVaRConstraint(
        positions=(lambda m: m.x) if with_rules else m.x,
        profits=pd.DataFrame(BOOK.profits, columns=list("abcdef")),
        confidence=m.level,
        limit=(lambda m: m.cap) if with_rules else m.cap,
    )
    assert "risk" in printed(m.pprint)
    for limit in (BOOK.limit, 1.5 * BOOK.limit):
        data = {"assets": {None: list("abcdef")}, "cap": {None: limit}}
        instance = m.create_instance({None: data})
        assert solve(instance).objective == close(BOOK.best(limit=limit))
    with pytest.raises(InputError, match="create_instance"):
        solve(m)


def test_nested_blocks():
    m = BOOK.bare()

    @m.Block(list(DATA))
    def desk(b, key):
        b.cap = pyo.Param(initialize=LIMITS[key], mutable=True)
        b.risk = CVaRConstraint(
            positions=m.x, profits=DATA[key], confidence=LEVELS[key], limit=b.cap
        )

    assert solve(m).objective == close(BOTH.objective)
    m.desk["wild"].deactivate()
    assert solve(m).objective == close(BOOK.best())


def test_solving_one_block_of_a_model():
    m = pyo.ConcreteModel()
    m.part, m.rest = BOOK.model(), OTHER.model()
    assert solve(m.part).objective == close(BOOK.best())
    assert m.rest.x[0].value is None


def test_users_components_stay_where_they_are():
    m = BOOK.model()
    assert m.x.parent_block() is m and m.cap.parent_block() is m
    assert m.risk.limit is m.cap
    assert len(list(m.component_data_objects(pyo.Var))) == 6


def test_deactivate_activate_delete_and_replace():
    m = BOOK.model()
    solve(m)
    m.risk.deactivate()
    assert solve(m).objective == close(BOOK.gain.max())
    assert m.risk.cvar() > BOOK.limit
    m.risk.activate()
    assert solve(m).objective == close(BOOK.best())
    m.del_component(m.risk)
    assert solve(m).objective == close(BOOK.gain.max())
    m.risk = BOOK.block(m, profits=OTHER.profits)
    assert solve(m).objective == close(BOOK.best(losses=-OTHER.profits))


def test_model_without_a_block():
    result = solve(BOOK.bare(), verify=True)
    assert result.objective == close(BOOK.gain.max())
    assert (result.iterations, result.passes) == (1, 0)


def test_assigning_to_the_limit_is_not_ignored():
    m = BOOK.model(limit=BOOK.limit)
    with pytest.raises((AttributeError, InputError), match="Param"):
        m.risk.limit = 1.0


@pytest.mark.parametrize(
    "duplicate",
    [lambda m: m.clone(), copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))],
    ids=["clone", "deepcopy", "pickle"],
)
@pytest.mark.parametrize(
    "form, is_solved", [("matrix", True), ("rules", False), ("expressions", True)]
)
def test_a_copy_is_independent(duplicate, is_solved, form):
    m = BOOK.bare()
    keywords = {
        "matrix": {},
        "rules": {"positions": lambda m: m.x, "limit": lambda m: m.cap},
        "expressions": {
            "positions": None,
            "profits": [dot(row, m.x) for row in BOOK.profits],
        },
    }
    m.risk = BOOK.block(m, **keywords[form])
    if is_solved:
        solve(m)
    before, twin = values(m.x), duplicate(m)
    twin.cap = 1.5 * BOOK.limit
    assert solve(twin).objective == close(BOOK.best(limit=1.5 * BOOK.limit))
    assert twin.risk.cvar() == close(1.5 * BOOK.limit)
    np.testing.assert_array_equal(values(m.x), before)
    assert solve(m).objective == close(BOOK.best())


@pytest.mark.parametrize("show", ["pprint", "display"])
def test_printing_is_short_whatever_the_size(show):
    m = held([1] * 500, limit=0, losses=np.ones((2000, 500)), confidence=0.9)
    m.risk.separate()
    text = printed(getattr(m.risk, show))
    assert "risk" in text and "500" in text
    assert len(text) < 400
    whole = printed(getattr(m, show))
    m.del_component(m.risk)
    assert len(whole) < len(printed(getattr(m, show))) + 500


def test_display_shows_risk_and_limit(tmp_path):
    m = BOOK.model(limit=0.25)
    assert "risk : CVaR=None, Limit=0.25" in printed(m.display)
    assign(m.x, 1 / 6)
    assert f"CVaR={BOOK.limit:.8g}" in printed(m.display)
    m.risk.display(str(tmp_path / "risk.txt"))
    assert (tmp_path / "risk.txt").read_text() == printed(m.risk.display)


def test_printing_an_indexed_block_and_a_member():
    m = BOOK.bare()
    m.risk = CVaRConstraint(
        list(DATA), positions=m.x, profits=DATA, confidence=LEVELS, limit=LIMITS
    )
    solve(m)
    assert "calm" in printed(m.pprint) and "risk[wild]" in printed(m.display)
    assert "wild" in printed(m.risk["wild"].pprint)
    assert "risk[wild] : CVaR=" in printed(m.risk["wild"].display)


def test_question_to_a_block_that_is_not_built():
    m = pyo.AbstractModel()
    m.x, m.cap = pyo.Var(range(6)), pyo.Param()
    m.risk = BOOK.block(m)
    with pytest.raises((InputError, RuntimeError), match=r"construct|create_instance"):
        m.risk.cvar()
