"""Convex terms as users write them: small optima by hand, refusals and edits."""

import math
from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo
import pytest
from models import attempt, close, long_only, need, state, values
from pyomo.environ import exp, log, log10, sqrt

from pyomo_cvarcut import (
    CDaRConstraint,
    DominanceConstraint,
    InputError,
    VaRConstraint,
    frontier,
    solve,
)
from pyomo_cvarcut._expressions.convex.rewriter import Rewriter
from pyomo_cvarcut._solve.reading.translation import Translation

BOOK = long_only()


def least(goal, bounds=(None, None), *rows):
    """Minimise a function of x and y. Only x has bounds."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.rows = pyo.Var(bounds=bounds), pyo.Var(), pyo.ConstraintList()
    m.goal = pyo.Objective(expr=goal(m.x, m.y))
    for row in rows:
        m.rows.add(row(m.x, m.y))
    return m


def moved(m):
    return sum(abs(x - 1 / len(m.x)) for x in m.x.values())


def impact(m):
    return sum(abs(x - 1 / len(m.x)) ** 1.5 for x in m.x.values())


FREE, POSITIVE = (None, None), (0, None)
SPELLINGS = {
    "log10": (
        lambda x, y: x - log10(x),
        FREE,
        (1 + math.log(math.log(10))) / math.log(10),
    ),
    "a number to a power": (lambda x, y: 2**x + 2**-x, FREE, 2),
    "reciprocal": (lambda x, y: 4 / x + x, POSITIVE, 4),
    "reciprocal below 0": (lambda x, y: -4 / x - x, (None, 0), 4),
    "negative power": (lambda x, y: x**-0.5 + x / 2, FREE, 1.5),
    "odd power below 0": (lambda x, y: 3 * x - x**3, (None, 0), -2),
    "product of powers": (lambda x, y: 2 * x * sqrt(x) - 3 * x, FREE, -1),
    "cube by products": (lambda x, y: x * x * x - 3 * x, POSITIVE, -2),
    "entropy": (lambda x, y: x * log(x), FREE, -1 / math.e),
    "entropy to a prior": (lambda x, y: 3 * x * log(x / 2), FREE, -6 / math.e),
    "entropy by difference": (lambda x, y: (log(x) - 1) * x, FREE, -1),
    "shifted entropy": (lambda x, y: (1 - x) * log(1 - x), FREE, -1 / math.e),
    "root of a square": (lambda x, y: sqrt(4 * (x - 1) ** 2) + x, FREE, 1),
    "root of a power": (lambda x, y: ((x - 1) ** 2) ** 0.75 + 1, FREE, 1),
    "norm with a constant": (lambda x, y: sqrt(9 + x**2 + y * y) - 0.8 * x, FREE, 1.8),
    "norm multiplied out": (lambda x, y: sqrt(x * x - 2 * x + 2), FREE, 1),
    "norm at its apex": (lambda x, y: sqrt((x - 1) ** 2 + y**2) + x / 2, FREE, 0.5),
    "root of a concave": (lambda x, y: -sqrt(1 - x**2) - x, FREE, -(2**0.5)),
    "square over a variable": (
        lambda x, y: (y - 3) ** 2 / x + x + 4 * y**2,
        POSITIVE,
        5.75,
    ),
    "abs with a known sign": (lambda x, y: abs(x) ** 2 - 2 * abs(x) + 2, POSITIVE, 1),
    "abs less a rebate": (lambda x, y: 3 * abs(x - 1) - abs(x - 1) + x, FREE, 1),
    "abs of an abs": (lambda x, y: abs(abs(x) + 1), FREE, 1),
}


@pytest.mark.parametrize("goal, bounds, best", SPELLINGS.values(), ids=SPELLINGS)
def test_spellings(goal, bounds, best):
    m = least(goal, bounds)
    before = state(m)
    assert solve(m, verify=True).objective == close(best, 1e-6)
    assert m.goal() == close(best, 1e-6) and state(m) == before


AT_ZERO = {
    "exponentials": (lambda x: exp(x) + exp(-x), 2),
    "an exponential and a cost": (lambda x: exp(x) - x, 1),
    "logarithms": (lambda x: -log(2 + x) - log(2 - x), -math.log(4)),
    "logarithms of 1": (lambda x: -log(1 + x) - log(1 - x), 0),
    "roots": (lambda x: -sqrt(1 + x) - sqrt(1 - x), -2),
    "powers": (lambda x: (x - 1) ** 4 + (x + 1) ** 4, 2),
}


@pytest.mark.parametrize("unit, factor", [(1, 1), (1e3, 1e-5), (1e-3, 1e6)])
@pytest.mark.parametrize("goal, best", AT_ZERO.values(), ids=AT_ZERO)
def test_an_optimum_at_zero_where_the_slopes_cancel(goal, best, unit, factor):
    m = least(lambda x, y: factor * goal(x / unit))
    assert solve(m, verify=True).objective / factor == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize(
    "cone",
    [
        lambda x, y: y**2 + 16 <= x**2,
        lambda x, y: x * x - y * y >= 16,
        lambda x, y: (y * y + 16) / 4 <= (x / 2) ** 2,
        lambda x, y: sqrt(y**2 + 16) <= x,
    ],
)
def test_cones_and_their_duals(cone):
    """The optimum is at x = 5 and y = 3. The dual is checked by solving again."""
    m = least(lambda x, y: 5 * x - 3 * y, POSITIVE, cone)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solve(m).objective == close(16) and m.y.value == close(3, 1e-3)
    (row,) = m.dual
    dual, (lower, body, upper) = m.dual[row], row.to_bounded_expression()
    row.set_value((lower and lower + 0.01, body, None if lower else upper + 0.01))
    assert (solve(m).objective - 16) / 0.01 == close(dual, 1e-2)


def test_a_rotated_cone():
    m = least(lambda x, y: x, POSITIVE)
    m.z = pyo.Var(bounds=(0, 2))
    m.rows.add((m.y - 1) ** 2 + 9 <= m.x * m.z)
    assert solve(m).objective == close(4.5)


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e9])
@pytest.mark.parametrize("unit", [1e-4, 1e6])
def test_risk_budgets_need_no_bounds_in_any_units(unit, size):
    m, shares = BOOK.bare(), np.arange(1, 7) / 21
    m.budget.deactivate()
    m.x.setub(None)
    m.risk = BOOK.block(m, profits=unit * BOOK.profits, limit=None)
    m.gain.set_value(
        size * sum(s * log(x) for s, x in zip(shares, m.x.values(), strict=True))
        - m.risk.body
    )
    solve(m)
    assert m.risk.risk() == close(size, 1e-4)
    assert m.risk.contributions().to_numpy() / size == pytest.approx(shares, abs=0.02)


@pytest.mark.parametrize(
    "goal",
    [
        lambda x, y: -log(x),
        lambda x, y: -sqrt(x),
        lambda x, y: exp(y) - x,
        lambda x, y: sqrt(x**2 + y**2) - 2 * x,
        lambda x, y: abs(y) - log(1 + x),
    ],
)
@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_an_objective_without_end_is_not_optimal(goal, domain):
    m = least(goal, POSITIVE)
    m.x.domain = domain
    assert attempt(m).status == "unbounded"


@pytest.mark.parametrize("function", [log, sqrt])
def test_nor_is_one_that_gains_without_end_through_a_constraint(function):
    m = least(lambda x, y: -y, POSITIVE, lambda x, y: y <= function(x))
    assert attempt(m).status in ("unbounded", "error")


def test_risk_budgets_with_an_asset_that_has_no_risk():
    m = BOOK.bare()
    m.budget.deactivate()
    m.x.setub(None)
    m.risk = BOOK.block(m, profits=BOOK.profits * (np.arange(6) > 0), limit=None)
    m.gain.set_value(sum(map(log, m.x.values())) - m.risk.body)
    assert attempt(m).status == "unbounded"


@pytest.mark.parametrize(
    "row", [lambda x, y: log(x) >= 1, lambda x, y: exp(x) + abs(y) <= 0.5]
)
def test_infeasible_terms(row):
    assert attempt(least(lambda x, y: x, (0, 1), row)).status == "infeasible"


def test_a_logarithm_that_is_held_at_zero_has_no_optimum():
    result = attempt(least(lambda x, y: -log(x), POSITIVE, lambda x, y: x <= 0))
    assert result.status != "optimal" and result.variables == "unchanged"


REFUSED = {
    "floor under abs": (
        lambda x, y: abs(x - y) >= 1,
        r"abs\(x - y\) is on the wrong side",
    ),
    "cap on a log": (lambda x, y: log(x) <= 1, r"log\(x\) is on the wrong side"),
    "no sign": (lambda x, y: 1 / y <= 1, r"1/y is convex or concave only.*bounds"),
    "odd power": (lambda x, y: y**3 <= 1, r"y\*\*3 is convex or concave only"),
    "composition": (
        lambda x, y: exp(-abs(y)) <= 1,
        r"exp\(- abs\(y\)\) is not convex.*abs",
    ),
    "abs of a curve": (
        lambda x, y: abs(y**2 - 1) <= 1,
        r"abs\(y\*\*2 - 1\) is not convex",
    ),
    "product": (lambda x, y: y * log(x) <= 1, r"y\*log\(x\) is neither"),
    "ratio": (lambda x, y: y / x <= 1, "y/x is a ratio.*whole objective"),
    "cone without a sign": (lambda x, y: x**2 <= y**2, r"y\*\*2 is on the wrong side"),
    "indefinite root": (lambda x, y: sqrt(x * x - 1e-20 * y * y + x * y) <= 1, "term"),
    "root with a hole in its domain": (lambda x, y: sqrt(y**2 - 1) <= 2, "term"),
    "budget": (
        lambda x, y: x + abs(y - 1) == 1,
        r"abs\(y - 1\).*Write <= in place of ==",
    ),
    "quadratic budget": (lambda x, y: x + y**2 == 1, "Write <= in place of =="),
    "definition": (lambda x, y: x == abs(y), "Write >= in place of =="),
    "range": (lambda x, y: (1, abs(y), 2), "Keep only the side with <="),
}


@pytest.mark.parametrize("row, message", REFUSED.values(), ids=REFUSED)
def test_what_is_not_provably_convex_is_refused_by_name(row, message):
    m = least(lambda x, y: x, POSITIVE, row)
    before = state(m)
    with pytest.raises(InputError, match=rf"rows\[1\] is neither.*{message}"):
        solve(m)
    assert state(m) == before and m.x.value is None


@pytest.mark.parametrize("sense, best", [(1, 1), (-1, 5)])
def test_a_cap_on_a_root_keeps_its_domain(sense, best):
    m = least(lambda x, y: sense * x, (-9, 9), lambda x, y: sqrt(x - 1) <= 2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    assert m.x.value == pytest.approx(best)
    assert m.dual[m.rows[1]] == pytest.approx(0 if sense > 0 else -4)


WITH_A_FIXED_2 = {
    "factor of a variable": lambda x, f: (1 + f) * x,
    "factor of a sum": lambda x, f: (f - 1) * (3 * x + 3) - 3,
    "factor of 0": lambda x, f: (f - 2) * log(x) + 3 * x,
    "power of 1": lambda x, f: (3 * x + 0 * f) ** (f - 1),
    "condition": lambda x, f: pyo.Expr_if(f >= 1, 3 * x, log(x)),
    "chosen number": lambda x, f: pyo.Expr_if(f >= 1, 3, f) * x,
    "function": lambda x, f: 3 * x * exp(f - 2),
}


@pytest.mark.parametrize("three_x", WITH_A_FIXED_2.values(), ids=WITH_A_FIXED_2)
def test_a_fixed_variable_is_a_number(three_x):
    m = least(lambda x, y: x**2 - 10 * x, POSITIVE)
    m.f = pyo.Var()
    m.rows.add(three_x(m.x, m.f) + m.x**2 <= 4)
    m.f.fix(2)
    solve(m)
    assert m.x.value == pytest.approx(1)


def test_a_long_recursion_through_fixed_variables_is_linear():
    m = least(lambda x, y: -x, POSITIVE)
    m.rate, wealth = pyo.Var(), m.x
    m.rate.fix(0.001)
    for _ in range(200):
        wealth = wealth * (1 + m.rate) + m.x
    m.rows.add(wealth <= 5)
    assert solve(m).objective == pytest.approx(-5 * 0.001 / (1.001**201 - 1))


def test_pyomo_can_evaluate_an_entropy_that_ends_at_zero():
    m = least(lambda x, y: x * log(x) + y, POSITIVE, lambda x, y: x <= y / 100)
    m.y.domain = pyo.Binary
    assert solve(m).objective == pytest.approx(0, abs=1e-12) == m.goal()


def test_a_side_that_always_holds_is_no_reason_to_refuse():
    m = least(lambda x, y: y, FREE, lambda x, y: (0, abs(y), 2))
    assert solve(m).objective == close(-2)


@pytest.mark.parametrize(
    "keyword, message",
    [("limit", "limit is not linear, nor concave"), ("offset", "nor convex as a loss")],
)
def test_a_side_of_a_block_must_curve_the_right_way(keyword, message):
    m = BOOK.bare()
    m.risk = BOOK.block(m, **{keyword: 0.05 + moved(m)})
    with pytest.raises(InputError, match=rf"CVaRConstraint risk: .*{message}.*abs\(x"):
        solve(m)


def test_params_and_fixed_variables_are_read_anew():
    m = least(lambda x, y: 0)
    m.power, m.weight = (pyo.Param(initialize=v, mutable=True) for v in (1.5, 0))
    m.goal.set_value(abs(m.x - m.y) ** m.power - m.x + m.weight * pyo.sin(m.x))
    m.y.fix(1)
    assert solve(m).objective == close(-1 - 4 / 27)
    m.power, m.y = 2, 3
    assert solve(m).objective == close(-3.25)
    m.power = 1
    m.x.setub(0)
    assert solve(m).objective == close(3)
    m.weight = 1
    with pytest.raises(InputError, match=r"sin\(x\)"):
        solve(m)


def test_the_square_of_a_term_with_a_weight_of_0_needs_no_value():
    m = least(lambda x, y: 0, POSITIVE)
    m.weight = pyo.Param(initialize=0, mutable=True)
    m.goal.set_value((m.weight * m.y) ** 2 + m.x)
    assert solve(m).objective == pytest.approx(0)


def test_a_constant_without_a_value_is_named():
    m = least(lambda x, y: abs(x) + log(y))
    m.y.fix(-1)
    with pytest.raises(InputError, match="goal cannot be evaluated"):
        solve(m)


def test_abs_keeps_a_program_linear_and_is_shared():
    m = BOOK.model()
    m.turnover = pyo.Constraint(expr=moved(m) <= 0.3)
    m.gain.set_value(m.gain.expr - 1e-5 * moved(m))
    program = Translation(m, 1e-6).problem.program
    assert program.is_linear and program.width == 2 * BOOK.width


def split(m):
    """The same amount as ``moved``, by hand."""
    m.buy, m.sell = (pyo.Var(m.x.index_set(), bounds=POSITIVE) for _ in "ab")
    m.trade = pyo.Constraint(
        m.x.index_set(), rule=lambda m, i: m.x[i] == 1 / 6 + m.buy[i] - m.sell[i]
    )
    return sum(m.buy.values()) + sum(m.sell.values())


@pytest.mark.parametrize("kind", [None, CDaRConstraint, VaRConstraint])
def test_an_offset_with_abs_is_as_good_as_one_by_hand(kind):
    found = []
    for amount in (moved, split):
        m = BOOK.bare()
        keywords = {"offset": -0.002 * amount(m)}
        if kind is None:
            m.risk = BOOK.block(m, **keywords)
        else:
            limit = 0.12 if kind is CDaRConstraint else 0.015
            data = {"profits": BOOK.profits[:40], "confidence": 0.9, "limit": limit}
            m.risk = kind(positions=m.x, **data, **keywords)
        found.append(solve(m).objective)
        assert m.risk.risk() == close(pyo.value(m.risk.limit))
    assert found[0] == close(found[1])


def test_marginal_risks_count_a_convex_offset():
    m = BOOK.bare()
    m.risk = BOOK.block(m, offset=-0.01 * (impact(m) + moved(m)))
    m.plain = BOOK.block(m)
    weights = np.array([1 / 6, 0.4, 0.1, 0, 0.2, 2 / 15])
    for x, weight in zip(m.x.values(), weights, strict=True):
        x.value = weight
    trades = weights - 1 / 6
    expected = 0.01 * np.sign(trades) * (1.5 * abs(trades) ** 0.5 + 1)
    added = m.risk.marginal_risks() - m.plain.marginal_risks()
    assert added.to_numpy() == pytest.approx(expected)


def test_a_loop_of_ones_own_and_a_reformulation_take_a_convex_offset():
    m = BOOK.bare()
    m.risk = BOOK.block(m, offset=-0.002 * moved(m))
    other, best = m.clone(), solve(m).objective
    assert m.risk.separate() == []
    m.cap = 0.9 * BOOK.limit
    assert len(m.risk.separate()) == 1
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(other)
    assert solve(other).objective == close(best)


def test_rounding_under_a_high_price_does_not_refute_an_optimum():
    book = long_only(400, 12)
    m, index = book.bare(), book.profits.mean(axis=1)
    m.risk = DominanceConstraint(
        positions=m.x,
        profits=book.profits,
        benchmark=index,
        limit=1e-4,
        offset=-0.002 * impact(m),
    )
    m.gain.set_value(m.gain.expr + 1e-5 * sum(map(log, m.x.values())))
    assert solve(m, verify=True).certificate.gap < 1e-4


def with_costs():
    m = BOOK.bare()
    m.risk = BOOK.block(m, offset=-0.002 * moved(m))
    m.gain.set_value(m.gain.expr - 2e-4 * impact(m))
    return m


def test_a_frontier_has_the_points_of_single_solves():
    m = with_costs()
    table = frontier(m, m.risk, points=4, progress=False).table
    assert m.x[0].value is None and table["risk"].to_numpy() == close(
        table["limit"], 1e-4
    )
    for limit, objective, price in table[["limit", "objective", "shadow_price"]].values[
        1:3
    ]:
        m.cap = limit
        assert solve(m).objective == close(objective)
        assert m.risk.shadow_price() == close(price, 1e-2)


def test_suffixes_and_results_hold_only_the_users_components():
    m = with_costs()
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in "ab")
    results = pyo.SolverFactory("cvarcut").solve(m, load_solutions=False)
    m.solutions.load_from(results)
    assert all(each.model() is m for each in (*m.dual, *m.rc))
    assert len(m.rc) == BOOK.width and m.gain() == close(results.cvarcut.objective)


def test_a_callback_may_change_a_term():
    m, other = with_costs(), with_costs()
    for model in (m, other):
        model.rate = pyo.Param(initialize=0.1, mutable=True)
        model.spread = pyo.Constraint(expr=impact(model) * model.rate <= 0.05)
    other.rate = 1.0
    result = solve(m, callback=lambda progress: m.rate.set_value(1.0))
    assert result.objective == close(solve(other).objective)


def test_an_early_end_reports_the_objective_as_written():
    m = with_costs()
    m.on = pyo.Var(m.x.index_set(), domain=pyo.Binary)
    m.link = pyo.Constraint(m.x.index_set(), rule=lambda m, i: m.x[i] <= m.on[i])
    m.names = pyo.Constraint(expr=sum(m.on.values()) <= 3)
    m.cap = 1.3 * BOOK.limit
    early = attempt(m, callback=lambda progress: progress.best is not None)
    assert early.objective == close(m.gain(), 1e-9) and (values(m.x) > 1e-9).sum() <= 3
    assert early.objective - 1e-12 <= solve(m).objective <= early.bound + 1e-12


def test_the_check_takes_the_expression_and_not_its_rewriting():
    m = BOOK.model()
    m.turnover = pyo.Constraint(expr=moved(m) <= 0.05)
    with patch.object(Rewriter, "_hold"):
        result = attempt(m)
    assert result.status == "error" and "breaks turnover" in result.message
    assert result.variables == "unchanged"


@pytest.mark.parametrize(
    "size", [lambda v: v, sqrt], ids=["a quadratic offset", "a norm in the offset"]
)
def test_a_named_solver_gets_a_curved_offset_under_a_callback(size):
    m = BOOK.bare()
    spread = size(sum((x - 1 / 6) ** 2 for x in m.x.values()))
    m.risk = BOOK.block(m, offset=-0.002 * spread)
    named = solve(m, solver=need("scip_direct"), callback=lambda progress: None)
    assert named.objective == close(solve(m).objective, 1e-4)


def test_a_named_solver_still_gets_what_is_not_convex():
    m = least(lambda x, y: x, (0, 5), lambda x, y: exp(x) == 2 + y**2)
    assert solve(m, solver=need("scip_direct")).objective == close(math.log(2), 1e-4)
