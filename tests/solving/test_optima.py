"""Optima match the reformulation, whatever the measure and the kind of limit."""

import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from models import METHODS, close, dot, long_only, long_short, padded, single, values
from scipy.stats import qmc

from pyomo_cvarcut import CVaRConstraint, solve

BOOK = long_only()
RNG = np.random.default_rng(0)
CHANCES = RNG.dirichlet(np.ones(200))
CONCENTRATED = np.geomspace(1e-12, 1, 199) / np.geomspace(1e-12, 1, 199).sum() / 2
CONCENTRATED = RNG.permutation(np.append(CONCENTRATED, 0.5))
OFFSETS = RNG.normal(0, 0.005, 200)
#: The keywords of the block, and the same risk in the oracle's terms.
VARIANTS = {
    "plain": ({}, {}),
    "losses": ({"losses": -BOOK.profits}, {}),
    "fractional tail": ({"confidence": 0.9123}, {"tails": {0.0877: 1}}),
    "tail under one scenario": ({"return_period": 1000}, {"tails": {0.001: 1}}),
    "wide tail": ({"confidence": 0.3}, {"tails": {0.7: 1}}),
    "mix": ({"return_period": {10: 0.5, 100: 0.5}}, {"tails": {0.1: 0.5, 0.01: 0.5}}),
    "spectrum": (
        {"spectrum": np.arange(6, 0, -1) / 21},
        {"tails": {k / 200: k / 21 for k in range(1, 7)}},
    ),
    "probabilities": ({"probabilities": CHANCES}, {"probabilities": CHANCES}),
    "concentrated": ({"probabilities": CONCENTRATED}, {"probabilities": CONCENTRATED}),
    "offset": ({"offset": 0.1}, {"offsets": -0.1}),
    "offset by scenario": ({"offset": OFFSETS}, {"offsets": -OFFSETS}),
    "offset in a mix that sums to two": (
        {"return_period": {5: 1.5, 20: 0.5}, "offset": 0.01},
        {"tails": {0.2: 1.5, 0.05: 0.5}, "offsets": -0.01},
    ),
}
by_method = pytest.mark.parametrize("method", METHODS)


@pytest.mark.parametrize("keywords, same", VARIANTS.values(), ids=VARIANTS)
@pytest.mark.parametrize("method", [*METHODS, "reformulate"])
def test_measures(keywords, same, method):
    limit = BOOK.risk(**same).value(np.full(6, 1 / 6))
    risk, m = BOOK.risk(limit=limit, **same), BOOK.model(limit=limit, **keywords)
    if method == "reformulate":
        pyo.TransformationFactory("cvarcut.reformulate").apply_to(m)
        pyo.SolverFactory("highs").solve(m)
    else:
        assert solve(m, method=method, verify=True).certificate.gap < 1e-6
    assert m.gain() == close(BOOK.optimum(risk).objective)
    assert m.risk.cvar() == close(risk.value(values(m.x)), 1e-9)
    assert m.risk.cvar() <= limit + 1e-6 * abs(limit)


@pytest.mark.parametrize("variant", ["plain", "mix", "spectrum"])
def test_long_short(variant):
    book, (keywords, same) = long_short(200, 30), VARIANTS[variant]
    result = solve(book.model(**keywords), verify=True)
    assert result.objective == close(book.best(**same))
    assert result.certificate.gap < 1e-6


@by_method
def test_least_risk(method):
    m = BOOK.bare()
    m.worst = pyo.Var()
    m.risk = BOOK.block(m, limit=m.worst)
    m.gain.deactivate()
    m.least = pyo.Objective(expr=m.worst)
    assert solve(m, method=method).objective == close(BOOK.least_risk())
    assert m.risk.cvar() == close(m.worst.value)


@by_method
def test_gain_less_a_multiple_of_the_risk(method):
    m = BOOK.bare()
    m.worst = pyo.Var()
    m.risk = BOOK.block(m, limit=m.worst)
    m.gain.expr += 1 - 0.05 * m.worst
    free = np.eye(7)[6]
    risk = BOOK.risk(losses=padded(-BOOK.profits), limit=0, limit_terms=free)
    best = oracle.maximise([*BOOK.gain, -0.05], [risk], 0, 1, [(1, 1 - free, 1)])
    assert solve(m, method=method).objective - 1 == close(best.objective)


@by_method
def test_limit_and_offset_that_depend_on_the_positions(method):
    m, fees = BOOK.bare(), np.linspace(0.004, 0, 6)
    limit = 0.8 * m.cap + dot(2 * BOOK.gain, m.x)
    m.risk = BOOK.block(m, limit=limit, offset=-dot(fees, m.x))
    best = BOOK.best(
        losses=fees - BOOK.profits, limit=0.8 * BOOK.limit, limit_terms=2 * BOOK.gain
    )
    assert solve(m, method=method).objective == close(best)


@by_method
def test_positions_relative_to_a_benchmark(method):
    m = BOOK.bare()
    m.risk = BOOK.block(m, positions=[x - 1 / 6 for x in m.x.values()], limit=0.005)
    best = BOOK.best(offsets=BOOK.profits.mean(axis=1), limit=0.005)
    assert solve(m, method=method).objective == close(best)


def test_a_variable_in_two_columns_and_a_constant_column():
    m = BOOK.bare()
    m.risk = BOOK.block(m, positions=[m.x[0], m.x[0], 0.1, m.x[3], m.x[4], m.x[5]])
    losses = -BOOK.profits * [1, 0, 0, 1, 1, 1]
    losses[:, 0] -= BOOK.profits[:, 1]
    best = BOOK.best(losses=losses, offsets=-0.1 * BOOK.profits[:, 2])
    assert solve(m).objective == close(best)


@by_method
def test_several_blocks(method):
    m, other = BOOK.model(), long_only(150, seed=1)
    m.stress = other.block(m, limit=other.limit)
    m.slack = other.block(m, limit=1)
    best = BOOK.optimum(BOOK.risk(), other.risk())
    assert solve(m, method=method).objective == close(best.objective)


@by_method
@pytest.mark.parametrize("limit, expected", [(0, 4), (-1, 3)])
def test_zero_or_negative_limit(limit, expected, method):
    m = single([-3, 1], (0, 5), offset=-4, confidence=0.5, limit=limit)
    solve(m, method=method)
    assert m.x.value == close(expected)


@by_method
def test_all_zero_matrix(method):
    m = BOOK.model(profits=np.zeros((20, 6)), limit=0)
    assert solve(m, method=method).objective == close(BOOK.gain.max())
    assert m.risk.cvar() == 0


@by_method
def test_all_variables_fixed(method):
    m = BOOK.model()
    m.x.fix(1 / 6)
    assert solve(m, method=method, verify=True).objective == close(BOOK.gain.mean())


@by_method
@pytest.mark.parametrize("column", [np.zeros(200), -BOOK.profits[:, 5]])
def test_position_used_nowhere_else(column, method):
    m, profits = BOOK.bare(), np.column_stack([BOOK.profits, column])
    m.hedge = pyo.Var(bounds=(0.1, 0.3))
    m.risk = BOOK.block(m, positions=[*m.x.values(), m.hedge], profits=profits)
    lower, upper = [0] * 6 + [0.1], [1] * 6 + [0.3]
    rows, risk = [(1, [1] * 6 + [0], 1)], BOOK.risk(losses=-profits)
    best = oracle.maximise([*BOOK.gain, 0], [risk], lower, upper, rows)
    assert solve(m, method=method).objective == close(best.objective)
    assert 0.1 <= m.hedge.value <= 0.3


def test_no_objective_asks_for_a_feasible_point():
    m = BOOK.model()
    m.gain.deactivate()
    assert solve(m).status == "optimal"
    assert BOOK.is_feasible(m)


@pytest.mark.parametrize("book", [BOOK, long_short()], ids=["long", "long-short"])
def test_repeatable(book):
    first, second = book.model(), book.model()
    solve(first)
    solve(second)
    np.testing.assert_array_equal(values(first.x), values(second.x))
    solve(second)
    np.testing.assert_allclose(values(first.x), values(second.x), atol=1e-5)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-9])
def test_tolerance_bounds_the_excess(tolerance):
    book = long_only(2000, 12)
    m = book.model()
    solve(m, tolerance=tolerance)
    assert m.risk.cvar() / book.limit - 1 == pytest.approx(0, abs=tolerance)


@pytest.mark.parametrize(
    "confidence, value_at_risk, risk",
    [(0.9, 0.067847, 0.096975), (0.95, 0.090200, 0.115908), (0.99, 0.132128, 0.152977)],
)
def test_table_of_rockafellar_and_uryasev(confidence, value_at_risk, risk):
    mean = [0.0101110, 0.0043532, 0.0137058]
    covariance = [
        [0.00324625, 0.00022983, 0.00420395],
        [0.00022983, 0.00049937, 0.00019247],
        [0.00420395, 0.00019247, 0.00764097],
    ]
    returns = qmc.MultivariateNormalQMC(mean, covariance, seed=0).random(2**17)
    m = pyo.ConcreteModel()
    m.x, m.worst = pyo.Var(range(3), bounds=(0, None)), pyo.Var()
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.target = pyo.Constraint(expr=dot(mean, m.x) >= 0.011)
    m.risk = CVaRConstraint(
        positions=m.x, profits=returns, confidence=confidence, limit=m.worst
    )
    m.least = pyo.Objective(expr=m.worst)
    assert solve(m).objective == close(risk, 2e-3)
    assert m.risk.value_at_risk() == close(value_at_risk, 3e-3)
    assert values(m.x) == pytest.approx([0.452013, 0.115573, 0.432414], abs=0.02)
