"""Integer variables and disjunctions beside a block."""

from dataclasses import replace

import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from models import (
    METHODS,
    attempt,
    cardinality,
    close,
    dot,
    long_only,
    single,
    state,
    values,
)
from pyomo.gdp import Disjunct, Disjunction

from pyomo_cvarcut import CVaRConstraint, InputError, solve

BOOK = long_only(100, 8)
BOOK.limit *= 1.3
EXACT = {"mip_rel_gap": 0}
by_method = pytest.mark.parametrize("method", METHODS)


@by_method
@pytest.mark.parametrize("most", [2, 3])
def test_cardinality(most, method):
    m, best = cardinality(BOOK, most)
    before = state(m)
    result = solve(m, method=method, solver_options=EXACT, verify=True)
    assert result.objective == close(best.objective) == result.bound
    assert set(values(m.on)) == {0, 1} and (values(m.x) > 1e-9).sum() <= most
    assert result.history["phase"].iloc[0] == "relaxation"
    assert result.certificate.bound == close(BOOK.best())
    assert BOOK.is_feasible(m) and state(m) == before


@by_method
@pytest.mark.parametrize("unit", [1, 1e9])
def test_take_or_leave(unit, method):
    book = replace(BOOK, gain=unit * BOOK.gain, profits=unit * BOOK.profits)
    m = book.model(limit=0.08 * unit)
    m.budget.deactivate()
    m.x.domain = pyo.Binary
    best = oracle.maximise(BOOK.gain, [BOOK.risk(limit=0.08)], 0, 1, integer=True)
    solve(m, method=method, solver_options=EXACT)
    assert values(m.x).tolist() == best.z.round().tolist()


@by_method
def test_unbounded_integer_position(method):
    m = single([-3, 2], (0, None), confidence=0.5, limit=7)
    m.x.domain = pyo.Integers
    assert solve(m, method=method).objective == 3


def test_minimum_line():
    m, _ = cardinality(BOOK, 8)
    m.line = pyo.Constraint(range(8), rule=lambda m, i: m.x[i] >= 0.4 * m.on[i])
    pairs = [np.isin(range(8), [i, j]) for i in range(8) for j in range(i + 1)]
    optima = [BOOK.optimum(lower=0.4 * on, upper=1.0 * on) for on in pairs]
    best = max(found.objective for found in optima if found.status == "optimal")
    assert solve(m, solver_options=EXACT).objective == close(best)


@by_method
def test_loose_gap_has_a_true_bound(method):
    m, best = cardinality(BOOK, 2)
    result = solve(m, method=method, solver_options={"mip_rel_gap": 0.2})
    assert result.objective <= best.objective * (1 + 1e-5)
    assert best.objective * (1 - 1e-9) <= result.bound <= 1.2 * result.objective
    assert BOOK.is_feasible(m)


def test_early_ends_have_true_bounds_and_whole_points():
    start, best = cardinality(BOOK, 3)
    rounds = solve(start.clone()).iterations
    for limit in np.linspace(1, rounds - 1, 8, dtype=int):
        m = start.clone()
        result = attempt(m, max_iterations=limit)
        assert result.status == "iteration_limit"
        assert result.bound >= best.objective * (1 - 1e-9)
        if result.variables == "feasible":
            assert BOOK.is_feasible(m) and set(values(m.on)) == {0, 1}


@by_method
def test_infeasible_only_in_integers(method):
    m, _ = cardinality(BOOK, 1)
    least = min(BOOK.risk().value(x) for x in np.eye(8))
    m.cap = (least + BOOK.least_risk()) / 2
    result = attempt(m, method=method)
    assert result.status == "infeasible"
    assert f"least reachable risk is {least:.8g}"[:-3] in result.message


def test_the_price_is_that_of_the_chosen_integers():
    m, _ = cardinality(BOOK, 3)
    objective, price = solve(m).objective, m.risk.shadow_price()
    m.on.fix()
    assert solve(m).objective == close(objective)
    assert m.risk.shadow_price() == close(price) and price > 0


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
@pytest.mark.parametrize("is_solved", [False, True])
def test_disjunction_beside_a_block(transformation, is_solved):
    m = BOOK.model()
    if is_solved:
        solve(m)
    m.either = Disjunction(expr=[[m.x[6] == 0, m.x[7] == 0], [m.x[7] >= 0.3]])
    with pytest.raises(InputError, match="Transform the model first"):
        solve(m)
    pyo.TransformationFactory(transformation).apply_to(m)
    optima = BOOK.optimum(upper=[1] * 6 + [0, 0]), BOOK.optimum(lower=[0] * 7 + [0.3])
    best = max(found.objective for found in optima if found.status == "optimal")
    assert solve(m, solver_options=EXACT).objective == close(best)


def test_limit_chosen_by_a_disjunction():
    m = BOOK.bare()
    m.room, m.fee = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.risk = BOOK.block(m, limit=m.room)
    m.either = Disjunction(
        expr=[[m.room <= BOOK.limit], [m.room <= 2 * BOOK.limit, m.fee >= 1e-5]]
    )
    m.gain.set_value(dot(BOOK.gain, m.x) - m.fee)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    best = BOOK.best(limit=2 * BOOK.limit) - 1e-5
    assert solve(m, solver_options=EXACT).objective == close(best)


def test_block_inside_a_disjunct_is_refused():
    m = BOOK.bare()
    m.safe = Disjunct()
    with pytest.raises(InputError, match="inside the Disjunct safe"):
        m.safe.risk = BOOK.block(m)


def test_block_moved_into_a_disjunct_is_refused():
    m, part = BOOK.bare(), pyo.Block(concrete=True)
    part.risk = CVaRConstraint(
        positions=m.x, profits=BOOK.profits, spectrum=[1], limit=0
    )
    m.safe, m.bold = Disjunct(), Disjunct()
    m.safe.part = part
    m.either = Disjunction(expr=[m.safe, m.bold])
    with pytest.raises(InputError, match="inside the Disjunct safe"):
        pyo.TransformationFactory("gdp.bigm").apply_to(m)
        solve(m)
