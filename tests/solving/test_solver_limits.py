"""Time limits, a solver's own limits, starts and missing duals, on each solver."""

import pyomo.environ as pyo
import pytest
from models import assign, attempt, close, dot, long_only, need, values, worst_breach
from pyomo.contrib import appsi

from benchmarks.models.integers import market_split
from pyomo_cvarcut import solve

BOOK = long_only(60, 3)


def endless():
    """A market split problem is tiny and has easy points, but takes hours to prove."""
    m = BOOK.model()
    sums = market_split(m, seed=1)
    m.miss = pyo.Var(range(6))
    m.split = pyo.ConstraintList()
    for total, miss in zip(sums, m.miss.values(), strict=True):
        for sign in (1, -1):
            m.split.add(sign * total <= miss)
    m.gain.set_value(m.gain.expr - sum(m.miss.values()))
    return m


def assert_ends_with_a_point(status, solver, **keywords):
    m = endless()
    result = attempt(m, solver=need(solver), **keywords)
    assert (result.status, result.variables) == (status, "feasible")
    assert BOOK.is_feasible(m) and worst_breach(m) <= 1e-6
    assert result.objective == close(m.gain()) and result.bound > result.objective


@pytest.mark.parametrize(
    "solver",
    [
        *("gurobi", "gurobi_direct", "gurobi_persistent", "appsi_gurobi"),
        *("cplex_direct", "xpress_direct", "cbc", "appsi_cbc", "glpk"),
    ],
)
def test_time_limit_stops_a_running_solve(solver):
    assert_ends_with_a_point("time_limit", solver, time_limit=1)


def test_time_limit_beats_a_longer_one_of_the_solver():
    options = {"timelimit": 1e6}
    assert_ends_with_a_point(
        "time_limit", "gurobi_direct", time_limit=1, solver_options=options
    )


@pytest.mark.parametrize(
    "solver, options, status",
    [
        ("appsi_highs", {"mip_max_nodes": 10}, "iteration_limit"),
        ("appsi_highs", {"objective_target": 1e3}, "iteration_limit"),
        ("gurobi_direct", {"NodeLimit": 10}, "iteration_limit"),
        ("gurobi_direct", {"SolutionLimit": 1}, "iteration_limit"),
        ("appsi_gurobi", {"TimeLimit": 0.3}, "time_limit"),
        ("cplex_direct", {"mip_limits_nodes": 10}, "iteration_limit"),
        ("xpress_direct", {"maxnode": 10}, "iteration_limit"),
        ("scip_direct", {"limits/nodes": 10}, "iteration_limit"),
        ("cbc", {"maxNodes": 10}, "iteration_limit"),
        ("appsi_cbc", {"maxSolutions": 1}, "iteration_limit"),
        ("glpk", {"tmlim": 1, "mipgap": 1e-6}, "time_limit"),
    ],
)
def test_a_solvers_own_limit_keeps_its_point(solver, options, status):
    assert_ends_with_a_point(status, solver, solver_options=options)


def test_initial_values_reach_the_solver():
    m, starts = BOOK.model(), []

    class Watched(appsi.solvers.Highs):
        def solve(self, model, timer=None):
            starts.append((values(model.columns), self.config.warmstart))
            return super().solve(model, timer)

    m.lots = pyo.Var(domain=pyo.Integers, initialize=2)
    m.whole = pyo.Constraint(expr=m.x[0] == m.lots / 7)
    assign(m.x, [2 / 7, 0.3, 5 / 7 - 0.3])
    before = [*values(m.x), 2]
    solve(m, solver=Watched())
    assert starts[0][0] == pytest.approx(before)
    first_with_integers = next(start for start, is_warm in starts if is_warm)
    assert first_with_integers[:4] == pytest.approx(before)


@pytest.mark.parametrize("solver", ["ipopt", "ipopt_v2", "appsi_ipopt"])
@pytest.mark.parametrize("has_start", [True, False])
def test_log_utility(solver, has_start):
    need(solver)
    m, by_hand = BOOK.model(), BOOK.by_hand()
    for model in (m, by_hand):
        model.gain.set_value(sum(pyo.log(dot(1 + r, model.x)) for r in BOOK.profits))
        if has_start or model is by_hand:
            assign(model.x, 1 / 3)
    pyo.SolverFactory("ipopt").solve(by_hand)
    assert solve(m, solver=solver).objective == close(by_hand.gain(), 1e-4)


def without_duals_of(rows):
    """Gurobi, as if it reported no duals for the master's rows of these numbers."""

    class Forgetful(type(pyo.SolverFactory(need("gurobi_direct")))):
        def solve(self, model, **keywords):
            results = super().solve(model, **keywords)
            for row in filter(model.rows.__contains__, rows):
                symbol = results._smap.byObject[id(model.rows[row])]
                del results.solution(0).constraint[symbol]
            return results

    return Forgetful()


def with_suffixes():
    m = BOOK.model()
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in "ab")
    return m


def test_a_missing_dual_stays_missing():
    m, full = with_suffixes(), with_suffixes()
    solve(full)
    assert solve(m, solver=without_duals_of([1]), verify=True).status == "optimal"
    assert m.budget not in m.dual and not m.rc
    assert m.risk.shadow_price() == close(full.risk.shadow_price())


def test_missing_duals_of_cuts_are_found_by_the_default_solver():
    m = with_suffixes()
    solve(m, solver=without_duals_of(range(2, 100)))
    price = m.risk.shadow_price()
    solve(m)
    assert price == pytest.approx(m.risk.shadow_price()) and price > 0


def test_a_long_log_does_not_block_scip(capfd):
    options = {"display/verblevel": 4, "display/freq": 1, "limits/nodes": 1500}
    assert_ends_with_a_point("iteration_limit", "scip_direct", solver_options=options)
    assert capfd.readouterr() == ("", "")
