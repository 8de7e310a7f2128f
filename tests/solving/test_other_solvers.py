"""Other solvers of the master problem, by name and by instance."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import attempt, cardinality, close, long_only, long_short, need, single
from pyomo.contrib import appsi
from pyomo.contrib.solver.common.factory import SolverFactory as CurrentFactory

from pyomo_cvarcut import CVaRConstraint, InputError, solve

BOOK = long_only(60, 3)
BEST = BOOK.best()


class CountingHighs(appsi.solvers.Highs):
    calls = 0

    def solve(self, model, timer=None):
        self.calls += 1
        return super().solve(model, timer)


NAMES = [
    "highs",
    "scip_direct",
    "scip_persistent",
    "glpk",
    "cbc",
    "appsi_cbc",
    "gurobi_direct",
    "appsi_gurobi",
]
INSTANCES = {
    "raw appsi highs": ("highs", appsi.solvers.Highs),
    "current highs": ("highs", lambda: CurrentFactory("highs")),
    "subclass": ("highs", CountingHighs),
}


@pytest.fixture(params=[*NAMES, *INSTANCES])
def solver(request):
    """An instance."""
    name, make = INSTANCES.get(request.param, (request.param, None))
    need(name)
    return make() if make else pyo.SolverFactory(name)


@pytest.mark.parametrize("name", NAMES)
def test_by_name(name, capfd, caplog):
    m = BOOK.model()
    assert solve(m, solver=need(name), time_limit=np.inf).objective == close(BEST)
    assert BOOK.is_feasible(m)
    assert not caplog.records
    assert capfd.readouterr() == ("", "") or "gurobi" in name  # It shows its licence.


def test_one_instance_serves_model_after_model(solver):
    assert solve(BOOK.model(), solver=solver, time_limit=1000).objective == close(BEST)
    m = single([-3, 1], (0, None), confidence=0.5, limit=2)
    assert solve(m, solver=solver).objective == close(2)
    m = single([-3, -1], (0, None), confidence=0.5, limit=2)
    assert attempt(m, solver=solver).status == "unbounded"
    m = single(range(1, 11), (1, 1), confidence=0.9, limit=9)
    assert "least reachable risk is 10" in attempt(m, solver=solver).message


def test_integers(solver):
    m, best = cardinality(long_only(40, 4), 3)
    result = solve(m, solver=solver)
    assert result.objective == close(best.objective, 2e-4)
    assert result.bound >= best.objective * (1 - 1e-6)


def test_price_is_right_or_explained(solver):
    m, expected = BOOK.model(), BOOK.model()
    solve(expected)
    certificate = solve(m, solver=solver, verify=True).certificate
    assert certificate.bound >= BEST * (1 - 1e-6)
    try:
        assert m.risk.shadow_price() == close(expected.risk.shadow_price(), 1e-4)
    except InputError as error:
        assert "no duals" in str(error) and "scip" in solver.name


@pytest.mark.parametrize("name", ["scip_direct", "glpk", "cbc"])
def test_long_short(name):
    book = long_short(150, 15)
    assert solve(book.model(), solver=need(name)).objective == close(book.best())


@pytest.mark.parametrize("name", ["appsi_highs", "highs", "scip_persistent"])
def test_instance_still_solves_the_users_own_model(name):
    solver, plain = pyo.SolverFactory(need(name)), BOOK.bare()
    solver.solve(plain)
    solve(BOOK.model(), solver=solver, time_limit=1000)
    plain.x.setub(1 / 3)
    solver.solve(plain)
    assert plain.gain() == close(BOOK.gain.mean())


def test_a_subclass_is_called_through_its_own_solve():
    solver = CountingHighs()
    options = {"presolve": "off"}
    result = solve(BOOK.model(), solver=solver, solver_options=options, time_limit=1000)
    assert solver.calls >= result.iterations > 1
    assert solver.highs_options == {}
    assert solver.config.load_solution and solver.config.time_limit is None


@pytest.mark.parametrize(
    "name, option",
    [
        ("appsi_highs", "log_file"),
        ("highs", "log_file"),
        ("glpk", "log"),
    ],
)
@pytest.mark.parametrize("on_instance", [False, True])
def test_options_are_passed_on(name, option, on_instance, tmp_path):
    solver, path = pyo.SolverFactory(need(name)), tmp_path / "solver.log"
    options = {option: str(path)} | ({"output_flag": True} if "highs" in name else {})
    if on_instance:
        solver.options[option] = options.pop(option)
    attempt(BOOK.model(), solver=solver, solver_options=options, max_iterations=2)
    assert path.stat().st_size
    assert (option in solver.options) == on_instance


@pytest.mark.parametrize(
    "name, options",
    [
        ("appsi_highs", {"simplex_iteration_limit": 0, "presolve": "off"}),
        ("scip_direct", {"limits/time": 0}),
        ("cbc", {"maxIterations": 0, "presolve": "off"}),
    ],
)
def test_a_master_that_gives_up_is_not_optimal(name, options):
    m = BOOK.model()
    result = attempt(m, solver=need(name), solver_options=options)
    assert result.status in ("time_limit", "iteration_limit", "error")
    assert m.x[0].value is None


@pytest.mark.parametrize("name", ["gurobi", "cplex_direct", "appsi_ipopt", "xpress"])
def test_missing_solver(name):
    if pyo.SolverFactory(name).available(exception_flag=False):
        pytest.skip(f"{name} is installed")
    with pytest.raises(InputError, match=f"'{name}' is not available"):
        solve(BOOK.model(), solver=name)


def test_a_master_that_starts_unbounded_is_not_taken_for_infeasible(solver):
    m = pyo.ConcreteModel()
    m.x, m.level = pyo.Var(range(2), bounds=(0, None)), pyo.Var(range(2))
    m.budget = pyo.Constraint(expr=(1, m.x[0] + m.x[1], 1.5))
    m.risk = CVaRConstraint(
        range(2),
        positions=m.x,
        losses=np.eye(2),
        confidence=0.5,
        limit=lambda m, i: m.level[i],
    )
    m.goal = pyo.Objective(expr=m.level[0] + m.level[1] - 0.1 * m.x[0])
    assert solve(m, solver=solver).objective == close(0.95)
