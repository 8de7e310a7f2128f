"""A model with a hand-written CVaR, beside all else that a solve offers."""

import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from models import attempt, close, dot, state, values, worst_breach

from pyomo_cvarcut import CVaRConstraint, cvar, frontier, solve

RETURNS = np.random.default_rng(0).normal(np.linspace(0, 0.01, 6), 0.02, (200, 6))
RETURNS *= np.linspace(1, 3, 6)
MEAN, SCENARIOS, TAIL = RETURNS.mean(axis=0), range(200), 0.0825
FOUND = "solved as a limit"


def written(limit=0.035, floor=None):
    """The best mean under a cap on the CVaR, with a Var for each return."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.outcome = pyo.Var(SCENARIOS, bounds=(floor, None))
    m.define = pyo.Constraint(
        SCENARIOS, rule=lambda m, s: m.outcome[s] == dot(RETURNS[s], m.x)
    )
    m.var, m.excess = pyo.Var(), pyo.Var(SCENARIOS, domain=pyo.NonNegativeReals)
    m.hinge = pyo.Constraint(
        SCENARIOS, rule=lambda m, s: m.excess[s] >= -m.outcome[s] - m.var
    )
    m.cvar = pyo.Expression(expr=m.var + sum(m.excess.values()) / (200 * TAIL))
    m.limit = pyo.Param(initialize=limit, mutable=True)
    m.cap = pyo.Constraint(expr=m.cvar <= m.limit)
    m.gain = pyo.Objective(expr=sum(m.outcome.values()) / 200, sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def best_by_appsi_highs(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("appsi_highs").solve(m))
    return m.gain()


def risk_of(m):
    return oracle.tail_mean(-RETURNS @ values(m.x), {TAIL: 1.0})


def test_the_result_says_what_was_found():
    message = solve(written()).message
    assert "CVaR at confidence 0.9175 on 200 scenarios" in message
    assert "threshold is var and whose first excess is excess[0]" in message
    assert "Substituted 200 of the variables" in message and "outcome[0]" in message


@pytest.mark.parametrize("floor", [None, -0.048])
def test_every_value_and_dual_is_that_of_appsi_highs(floor):
    m, expected = written(floor=floor), written(floor=floor)
    results = pyo.SolverFactory("cvarcut").solve(m)
    assert FOUND in results.solver.termination_message
    assert m.gain() == close(best_by_appsi_highs(expected), 1e-9)
    for variable in m.component_data_objects(pyo.Var):
        other = expected.find_component(variable.name)
        assert variable.value == pytest.approx(other.value, abs=1e-9)
    for row in m.component_data_objects(pyo.Constraint):
        dual = expected.dual[expected.find_component(row.name)]
        assert m.dual[row] == pytest.approx(dual, abs=1e-8)
    assert floor is None or values(m.outcome).min() == close(floor)


def test_the_model_is_not_changed():
    m = written()
    before = state(m)
    pyo.SolverFactory("cvarcut").solve(m, load_solutions=False)
    assert state(m) == before


def test_under_a_slack_cap_the_total_is_still_the_cvar():
    m = written(limit=5)
    solve(m)
    assert m.cvar() == close(risk_of(m), 1e-9)
    assert m.var.value == close(np.sort(-values(m.outcome))[-17], 1e-9)


def test_a_floor_under_the_total_holds():
    m = written(limit=5)
    m.floor = pyo.Constraint(expr=m.cvar >= 2)
    assert FOUND in solve(m).message
    assert m.cvar() == close(2) and worst_breach(m) < 1e-12


def test_a_wide_tolerance_does_not_loosen_the_users_constraint():
    m = written()
    assert FOUND in solve(m, tolerance=0.1).message
    assert risk_of(m) == close(0.035, 1e-7)


def test_a_cap_at_the_least_cvar_is_in_reach_and_a_lower_one_is_not():
    m = written(limit=1)
    m.gain.set_value(-m.cvar)
    least = -best_by_appsi_highs(m)
    assert FOUND in solve(written(limit=least)).message
    result = attempt(written(limit=0.9 * least))
    assert result.status == "infeasible"
    assert "the hand-written CVaR with the threshold var is out" in result.message
    assert f"least reachable risk is {least:.6f}"[:-1] in result.message


def test_the_bounds_of_defined_variables_are_no_limit_to_blame():
    result = attempt(written(floor=0.5))
    assert result.status == "infeasible" and "even without a CVaR" in result.message
    m = written(limit=1, floor=-0.04)
    m.gain.set_value(-m.cvar)
    least = -best_by_appsi_highs(m)
    message = attempt(written(limit=0.001, floor=-0.04)).message
    assert f"least reachable risk is {least:.6f}"[:-1] in message


def test_a_cap_on_the_excesses_that_binds_is_kept():
    m, expected = written(), written()
    for each in (m, expected):
        each.excess.setub(0.004)
    assert FOUND not in solve(m).message
    assert m.gain() == close(best_by_appsi_highs(expected)) and worst_breach(m) < 1e-9


def test_the_callback_sees_every_variable_and_the_risk():
    m, seen = written(floor=-0.048), []

    def callback(progress):
        assert np.allclose(values(m.outcome), RETURNS @ values(m.x))
        seen.append((progress.risk, risk_of(m)))

    solve(m, callback=callback)
    assert len(seen) > 1 and np.allclose(*np.transpose(seen))


def test_the_callback_may_edit_the_model():
    m = written()
    solve(m, callback=lambda progress: m.limit.set_value(0.03))
    assert m.gain() == close(best_by_appsi_highs(written(0.03)))


def test_an_early_end_leaves_a_point_that_holds_as_written():
    m = written(limit=1)
    m.gain.set_value(m.gain.expr - m.cvar)
    result = attempt(m, max_iterations=3)
    assert (result.status, result.variables) == ("iteration_limit", "feasible")
    assert worst_breach(m) < 1e-9 and m.gain() == close(result.objective)


def test_the_certificate_is_for_the_same_optimum():
    result = solve(written(floor=-0.048), verify=True)
    assert result.certificate.bound == close(result.objective, 1e-7)
    assert result.certificate.violation < 1e-9


def test_the_papers_method_solves_it_as_written():
    result = solve(written(), method="paper")
    assert (result.iterations, result.passes) == (1, 0) and FOUND not in result.message


@pytest.mark.parametrize("shape", ["squares", "capped with squares", "abs", "ratio"])
def test_beside_curved_terms(shape):
    def model():
        m = written()
        squares = sum(x**2 for x in m.x.values())
        if shape == "capped with squares":
            m.cap.set_value(m.cvar + 0.01 * squares <= m.limit)
        elif shape == "ratio":
            m.gain.set_value(m.gain.expr / m.cvar)
        else:
            trades = sum(abs(x - 1 / 6) for x in m.x.values())
            m.gain.set_value(
                m.gain.expr - 0.002 * (trades if shape == "abs" else squares)
            )
        return m

    m, expected = model(), model()
    assert FOUND in solve(m).message
    solve(expected, method="paper")
    assert m.gain() == close(expected.gain(), 1e-6)
    for name in ("budget", "cap", *(f"define[{s}]" for s in SCENARIOS)):
        dual = expected.dual[expected.find_component(name)]
        assert m.dual[m.find_component(name)] == pytest.approx(dual, abs=1e-3)


def test_a_frontier_keeps_the_hand_written_cap():
    m = written()
    m.risk = CVaRConstraint(positions=m.x, profits=RETURNS, confidence=0.5, limit=1)
    table = frontier(m, m.risk, points=4, progress=False).table
    assert (table["status"] == "optimal").all()
    assert table["objective"].iloc[-1] == close(best_by_appsi_highs(written()))
    m.risk.deactivate()
    m.other = CVaRConstraint(
        positions=m.x, profits=RETURNS, confidence=0.5, limit=table["limit"].iloc[2]
    )
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(m)
    assert table["objective"].iloc[2] == close(best_by_appsi_highs(m))


def test_scenarios_with_decisions_of_their_own_are_solved_as_written():
    m = written()
    m.cover = pyo.Var(SCENARIOS, bounds=(0, 0.01))
    for s in SCENARIOS:
        m.hinge[s].set_value(m.excess[s] >= -m.outcome[s] - m.cover[s] - m.var)
    m.gain.set_value(m.gain.expr - sum(m.cover.values()) / 100)
    expected = best_by_appsi_highs(m.clone())
    result = solve(m)
    assert "their own variables, so it was solved as written" in result.message
    assert result.iterations == 1 and result.objective == close(expected)


def several(count, scenarios):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.var = pyo.Var(range(count))
    m.excess = pyo.Var(range(count), range(scenarios), bounds=(0, None))

    @m.Constraint(m.excess.index_set())
    def hinge(m, k, s):
        return m.excess[k, s] >= -dot(RETURNS[k + s], m.x) - m.var[k]

    total = sum(m.var.values()) + 4 * sum(m.excess.values()) / scenarios
    m.gain = pyo.Objective(expr=-total, sense=pyo.maximize)
    return m


def test_several_forms_in_one_objective():
    m = several(5, 60)
    message = solve(m).message
    assert message.count(FOUND) == 3 and "In all, 5 were found" in message
    losses = -RETURNS @ values(m.x)
    assert -m.gain() == close(
        sum(cvar(losses[k : k + 60], confidence=0.75) for k in m.var)
    )
    assert m.gain() == close(best_by_appsi_highs(several(5, 60)))


def test_many_small_forms_stay_rows():
    result = solve(several(30, 10))
    assert result.iterations == 1 and FOUND not in result.message
