"""A block's risk as a term of the objective or of a constraint."""

import pickle

import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from models import attempt, close, long_only, need, padded, values

from pyomo_cvarcut import (
    CDaRConstraint,
    CVaRConstraint,
    DominanceConstraint,
    EVaRConstraint,
    InputError,
    frontier,
    plot_exceedance,
    solve,
)

BOOK = long_only()
WEIGHT = 0.03


def trade_off(limit=None, weight=WEIGHT):
    m = BOOK.model(limit=limit)
    m.weight = pyo.Param(initialize=weight, mutable=True)
    m.gain.set_value(m.gain.expr - m.weight * m.risk.body)
    return m


def best_trade_off(limit=np.inf, weight=WEIGHT):
    level = np.eye(BOOK.width + 1)[-1]
    risk = BOOK.risk(losses=padded(-BOOK.profits), limit=0, limit_terms=level)
    bounds = np.where(level, -np.inf, 0), np.where(level, limit, 1)
    gain = np.append(BOOK.gain, -weight)
    return oracle.maximise(gain, [risk], *bounds, rows=[(1, 1 - level, 1)]).objective


@pytest.mark.parametrize("solver", ["appsi_highs", "glpk"])
def test_in_the_objective_at_any_weight(solver):
    m = trade_off()
    for weight in (WEIGHT, 0, 1):
        m.weight = weight
        assert solve(m, solver=need(solver)).objective == close(
            best_trade_off(weight=weight)
        )
        assert pyo.value(m.risk.body) == close(BOOK.risk().value(values(m.x)), 1e-12)
    with pytest.raises(InputError, match="has no limit"):
        m.risk.shadow_price()


@pytest.mark.parametrize("limit", [None, 9])
def test_an_upper_bound_caps_a_body_that_nothing_else_uses(limit):
    m = BOOK.model(limit=limit)
    m.risk.body.setub(BOOK.limit)
    assert solve(m).objective == close(BOOK.best())


def test_a_sum_that_is_out_of_reach_is_refuted_in_few_rounds():
    """Either risk is least with no position at all, where a solver leaves noise."""
    profits = 0.01 * np.random.default_rng(1).standard_t(4, (1000, 60))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(60), bounds=(-0.1, 0.1))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.half = CVaRConstraint(
        [0, 30],
        positions=lambda m, k: [m.x[k + i] for i in range(30)],
        profits=lambda m, k: profits[:, k : k + 30],
        confidence=0.9,
    )
    m.total = pyo.Constraint(expr=m.half[0].body + m.half[30].body <= 0.003)
    result = attempt(m, time_limit=20)
    assert result.status == "infeasible" and result.iterations < 25


def test_beside_a_limit():
    m, step = trade_off(BOOK.limit, 0.01), 1e-6
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    best = best_trade_off(BOOK.limit, 0.01)
    assert solve(m).objective == close(best)
    price = (best_trade_off(BOOK.limit + step, 0.01) - best) / step
    assert m.risk.shadow_price() == close(price, 1e-2) == m.dual[m.risk.guard]


def test_in_constraints_and_in_the_sides_of_other_blocks():
    m = BOOK.model(limit=None)
    m.own = pyo.Constraint(expr=BOOK.limit >= m.risk.body)
    assert solve(m).objective == close(BOOK.best())
    m.own.set_value(m.risk.body <= 1)
    solve(m)
    assert m.risk.body.value == close(m.risk.risk(), 1e-12)
    m.twin = BOOK.block(m, limit=2 * BOOK.limit - m.risk.body)
    assert solve(m).objective == close(BOOK.best())


def test_a_model_that_never_touches_it_has_no_more_components():
    m = BOOK.model()
    solve(m)
    m.clone().pprint()
    assert [each.local_name for each in m.risk.component_objects()] == ["guard", "cuts"]
    assert pyo.value(m.risk.body) == m.risk.risk()
    m.cap = 1.1 * BOOK.limit
    assert solve(m).objective == close(BOOK.best(limit=1.1 * BOOK.limit))
    assert m.risk.body.value == m.risk.risk() and m.risk.shadow_price() > 0


def test_a_block_needs_a_limit_or_a_use():
    m = BOOK.model(limit=None)
    assert m.risk.limit is None
    for use in (solve, pyo.TransformationFactory("cvarcut.reformulate").apply_to):
        with pytest.raises(InputError, match=r"risk: Give a limit, or use risk\.body"):
            use(m)


def test_dominance_keeps_its_limit_of_zero():
    m, index = BOOK.bare(), BOOK.profits.mean(axis=1)
    m.risk = DominanceConstraint(positions=m.x, profits=BOOK.profits, benchmark=index)
    m.gain.set_value(m.gain.expr - 1e-6 * m.risk.body)
    solve(m)
    assert m.risk.limit == 0 and m.risk.body.value <= 1e-8


@pytest.mark.parametrize("kind", [CDaRConstraint, EVaRConstraint])
def test_other_kinds_agree_with_a_variable_as_their_limit(kind):
    found = []
    for has_level in (False, True):
        m = BOOK.bare()
        m.level = pyo.Var()
        data = {"positions": m.x, "profits": BOOK.profits[:50], "confidence": 0.9}
        m.risk = kind(**data, limit=m.level if has_level else None)
        m.gain.set_value(m.gain.expr - WEIGHT * (m.level if has_level else m.risk.body))
        found.append(solve(m).objective)
    assert found[0] == close(found[1], 1e-4)


def test_indexed_and_abstract():
    m = pyo.AbstractModel()
    m.x = pyo.Var(range(BOOK.width), bounds=(0, 1))
    m.budget = pyo.Constraint(rule=lambda m: sum(m.x.values()) == 1)
    m.risk = CVaRConstraint(
        [1, 2], positions=lambda m, k: m.x, profits=BOOK.profits, confidence=0.9
    )
    m.goal = pyo.Objective(rule=lambda m: m.risk[1].body + m.risk[2].body)
    assert solve(m.create_instance()).objective == close(2 * BOOK.least_risk())


@pytest.mark.parametrize(
    "copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_copy_has_a_body_of_its_own(copy):
    m = trade_off()
    other = copy(m)
    assert solve(other).objective == close(best_trade_off())
    assert m.risk.body.value is None and other.risk.body.value > 0


@pytest.mark.parametrize("limit", [None, 0.9 * BOOK.limit])
def test_reformulated_and_in_a_loop_of_ones_own(limit):
    m, best = trade_off(limit), best_trade_off(limit or np.inf)
    plain = pyo.TransformationFactory("cvarcut.reformulate").create_using(m)
    pyo.SolverFactory("appsi_highs").solve(plain)
    assert plain.gain() == close(best) == solve(plain).objective
    m.x[:].value = 1 / BOOK.width
    with m.risk.relaxed():
        while m.risk.separate():
            pyo.SolverFactory("appsi_highs").solve(m)
    assert m.gain() == close(best)


@pytest.mark.parametrize("limit", [None, 0.9 * BOOK.limit])
def test_a_frontier_caps_the_risk_and_keeps_the_term(limit):
    m = trade_off(limit, 0.01)
    table = frontier(m, m.risk, points=3, progress=False).table
    expected = [best_trade_off(cap * (1 + 1e-9), 0.01) for cap in table["limit"]]
    assert table["objective"].tolist() == close(expected, 1e-4)
    assert table["objective"].iloc[-1] == close(best_trade_off(weight=0.01))


def test_reports_do_without_a_limit(capsys):
    pytest.importorskip("matplotlib").use("agg")
    solve(m := trade_off())
    m.risk.display()
    assert "Limit=None" in capsys.readouterr().out
    assert not any(
        "limit" in line.get_label() for line in plot_exceedance(m.risk).lines
    )
    m.risk.set_scenarios(profits=2 * BOOK.profits)
    assert solve(m).objective == close(best_trade_off(weight=2 * WEIGHT))


def add_row(m, row):
    m.odd = pyo.Constraint(expr=row)


MISUSES = {
    "floor": lambda m: add_row(m, m.risk.body >= 0.03),
    "equality": lambda m: add_row(m, m.risk.body == 0.03),
    "square": lambda m: add_row(m, m.risk.body**2 <= 1),
    "product": lambda m: add_row(m, m.x[0] * m.risk.body <= 1),
    "reward": lambda m: m.weight.set_value(-1),
    "limit": lambda m: m.add_component("odd", BOOK.block(m, limit=m.risk.body)),
    "position": lambda m: m.add_component(
        "odd", CVaRConstraint(losses=[-m.risk.body] * 2, confidence=0.5, limit=1)
    ),
    "lower bound": lambda m: m.risk.body.setlb(0.03),
    "fixed": lambda m: m.risk.body.fix(0.03),
    "inactive": lambda m: m.risk.deactivate(),
}


@pytest.mark.parametrize("solver", ["appsi_highs", "scip_direct"])
@pytest.mark.parametrize("misuse", MISUSES.values(), ids=MISUSES)
def test_it_cannot_be_held_up(misuse, solver):
    misuse(m := trade_off())
    with pytest.raises(InputError, match=r"risk\.body"):
        solve(m, solver=need(solver))
