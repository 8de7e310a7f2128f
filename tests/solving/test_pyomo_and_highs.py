"""Habits of Pyomo and of HiGHS that a solve has to allow for."""

import io
import json
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo
import pytest
from models import attempt, cardinality, close, dot, long_only, need, values
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError

from pyomo_cvarcut import InputError, solve
from pyomo_cvarcut._expressions.linear import DEEPEST

BOOK = long_only(60, 3)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:pyomo_cvarcut.*")

#: Each is given the variable and the number 3, and holds the variable at or below 3.
RULES = {
    "side": lambda x, n: x <= n,
    "floor on a concave term": lambda x, n: 3 + pyo.log(4 - x) >= n,
    "floor on a quadratic": lambda x, n: 12 - x**2 >= n,
    "negated side": lambda x, n: -x >= -n if hasattr(n, "value") else x <= n,
    "difference": lambda x, n: abs(x + 1) - 1 <= n,
    "shifted square": lambda x, n: (x + n) ** 2 <= 36,
    "centred square": lambda x, n: (
        (x - (n if hasattr(n, "value") else 3)) ** 2 + x <= 3
    ),
    "root": lambda x, n: pyo.sqrt(x**2) <= n,
}


@pytest.mark.parametrize("holder", ["number", "Param", "fixed Var"])
@pytest.mark.parametrize("kind", [np.uint8, np.uint64])
@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_unsigned_numbers_do_not_wrap_round(rule, kind, holder):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(kind(0), kind(200)))
    m.given = pyo.Param(initialize=kind(3), mutable=True)
    m.held = pyo.Var(bounds=(kind(1), kind(9)))
    m.held.fix(kind(3))
    number = {"number": kind(3), "Param": m.given, "fixed Var": m.held}[holder]
    m.rule = pyo.Constraint(expr=rule(m.x, number))
    m.goal = pyo.Objective(expr=m.x, sense=pyo.maximize)
    assert solve(m).objective == close(3)


@pytest.mark.parametrize("domain, least", [(pyo.Reals, -3), (pyo.NonNegativeReals, 0)])
@pytest.mark.parametrize("kind", [np.uint8, np.uint64])
def test_unsigned_numbers_do_not_wrap_round_in_bounds(kind, domain, least):
    m = pyo.ConcreteModel()
    m.most = pyo.Param(initialize=kind(3), mutable=True)
    m.x = pyo.Var(bounds=(-m.most, None), domain=domain)
    m.goal = pyo.Objective(expr=m.x)
    assert solve(m).objective == least == m.x.value


@pytest.mark.parametrize("body", [lambda x: x, lambda x: x**2, pyo.exp])
def test_a_named_expression_may_stand_for_no_bound(body):
    m = BOOK.model()
    m.none = pyo.Expression(expr=float("inf"))
    m.idle = pyo.Constraint(expr=body(m.x[0]) <= m.none)
    assert solve(m).objective == close(BOOK.best())


@pytest.mark.parametrize("name", ["sqrt", "log", "abs"])
def test_an_external_function_is_not_read_as_its_namesake(name):
    m = BOOK.model()
    m.add_component(name, pyo.ExternalFunction(lambda x: -x))
    m.odd = pyo.Constraint(expr=m.component(name)(m.x[0] ** 2 + 1) <= 2)
    with pytest.raises(InputError, match="odd is neither linear"):
        solve(m)


def nested(function, depth):
    m = BOOK.model()
    term = m.x[0]
    for i in range(depth):
        term = function(1 + term + m.x[i % 3])
    m.gain.set_value(term)
    return m


@pytest.mark.parametrize("function", [pyo.log, pyo.sqrt])
def test_nesting_has_a_stated_limit(function):
    m = nested(function, DEEPEST - 1)
    assert solve(m).objective == close(m.gain())
    with pytest.raises(InputError, match=f"nested more than {DEEPEST} deep"):
        solve(nested(function, 4 * DEEPEST))


@pytest.mark.parametrize("solver", ["appsi_highs", "glpk", "scip_direct"])
def test_templatised_constraints(solver, monkeypatch):
    monkeypatch.setattr("pyomo.core.base.constraint.TEMPLATIZE_CONSTRAINTS", True)
    m = BOOK.model()
    m.caps = pyo.Constraint(m.x.index_set(), rule=lambda m, i: m.x[i] <= 2)
    with pytest.raises(InputError, match="enforced only by cvarcut"):
        pyo.SolverFactory("appsi_highs").solve(m)
    assert solve(m, solver=need(solver)).objective == close(BOOK.best())
    plain = pyo.TransformationFactory("cvarcut.reformulate").create_using(m)
    assert solve(plain).objective == close(BOOK.best())


def test_no_import_suffix_keeps_an_earlier_solvers_numbers():
    m = BOOK.model()
    m.slack = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.priority = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    m.slack[m.budget] = m.priority[m.budget] = 7.0
    solve(m)
    assert len(m.slack) == 0 and m.priority[m.budget] == 7


def knapsacks():
    rng, m = np.random.default_rng(4), pyo.ConcreteModel()
    weights = rng.integers(1, 900, (25, 250))
    m.take = pyo.Var(range(250), domain=pyo.Binary)
    m.fits = pyo.Constraint(
        range(25), rule=lambda m, i: dot(weights[i], m.take) <= weights[i].sum() // 4
    )
    gains = weights.mean(axis=0) + rng.integers(1, 400, 250)
    m.gain = pyo.Objective(expr=dot(gains, m.take), sense=pyo.maximize)
    return m, np.argsort(gains)


@pytest.mark.parametrize("others", [None, 0.5])
def test_a_partial_start_bends_neither_the_time_limit_nor_the_bounds(others):
    (m, order), bounds = knapsacks(), []
    for place, j in enumerate(order.tolist()):
        m.take[j].set_value(1 if place < 35 else others, skip_validation=True)
    feasible = attempt(knapsacks()[0], time_limit=0.5).objective
    shown = "pyomo_cvarcut._solve.progress.Log.show_bounds"
    with patch(shown, lambda log, best, bound: bounds.append(bound)):
        start, result = time.monotonic(), attempt(m, time_limit=2)
    assert time.monotonic() - start < 3.5 and result.variables == "feasible"
    assert bounds and min([*bounds, result.bound]) >= feasible


def test_highs_gives_no_bound_if_it_ran_no_integer_search():
    m, best = cardinality(long_only(200, 8), 2)
    options = {"solve_relaxation": True}
    result = attempt(m, solver_options=options, method="paper")
    assert result.status == "error" and result.bound >= best.objective


def test_the_new_factory_solves_and_loads():
    m, log = BOOK.model(), io.StringIO()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver = SolverFactory("cvarcut", tolerance=1e-8)
    results = solver.solve(
        m, time_limit=60, tee=log, solver_options={"presolve": "off"}
    )
    assert solver.available() and results.solver_version == solver.version()
    assert results.solution_status == SolutionStatus.optimal
    assert results.incumbent_objective == close(BOOK.best()) == results.objective_bound
    assert (
        results.extra_info.cvarcut.status == "optimal" and "optimal" in log.getvalue()
    )
    assert results.solution_loader.get_duals([m.budget]) == {m.budget: m.dual[m.budget]}
    assert BOOK.is_feasible(m)


def test_the_new_factory_loads_later_if_asked():
    m = BOOK.model()
    loader = SolverFactory("cvarcut").solve(m, load_solutions=False).solution_loader
    assert m.x[0].value is None and len(loader.get_reduced_costs()) == 3
    loader.load_vars()
    assert BOOK.gain @ values(m.x) == close(BOOK.best())


def test_the_new_factory_raises_pyomos_errors():
    m, solver = BOOK.model(limit=-1), SolverFactory("cvarcut")
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(m)
    with pytest.raises(NoSolutionError):
        solver.solve(m, raise_exception_on_nonoptimal_result=False)
    results = solver.solve(
        m, raise_exception_on_nonoptimal_result=False, load_solutions=False
    )
    assert results.termination_condition == TerminationCondition.provenInfeasible


MODEL = """
import pyomo.environ as pyo
from pyomo_cvarcut import CVaRConstraint
model = pyo.ConcreteModel()
model.x = pyo.Var(bounds=(0, 10))
model.risk = CVaRConstraint(losses=[-model.x, 2 * model.x], confidence=0.5, limit=6)
model.size = pyo.Objective(expr=model.x, sense=pyo.maximize)
"""


def test_everything_works_once_the_new_factory_is_the_default():
    switch = "from pyomo.future import solver_factory_v3\n"
    solves = """
from pyomo_cvarcut import solve
assert solve(model).objective == 3
assert pyo.SolverFactory("cvarcut").solve(model).incumbent_objective == 3
"""
    pytest.importorskip("pyomo.future")
    subprocess.run([sys.executable, "-c", switch + MODEL + solves], check=True)


def test_the_command_pyomo_solve(tmp_path):
    (tmp_path / "book.py").write_text(MODEL)
    command = [Path(sys.executable).with_name("pyomo"), "solve", "book.py"]
    command += ["--solver=cvarcut", "--solver-options=tolerance=1e-7"]
    command += ["--results-format=json", "--save-results=results.json"]
    subprocess.run(command, check=True, cwd=tmp_path, capture_output=True)
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["Solver"][0]["Termination condition"] == "optimal"
    assert results["Solution"][1]["Variable"]["x"]["Value"] == 3
