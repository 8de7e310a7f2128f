"""``SolverFactory("cvarcut")`` speaks Pyomo's usual terms."""

import pickle

import pyomo.environ as pyo
import pytest
from models import assign, close, long_only, need, single, values
from pyomo.opt import TerminationCondition as End

from pyomo_cvarcut import InputError, SolveError, solve

BOOK = long_only()
BEST = BOOK.best()


@pytest.fixture
def solver():
    with pyo.SolverFactory("cvarcut") as solver:
        yield solver


def test_optimal(solver, capsys):
    m = BOOK.model()
    assert solver.available() and solver.license_is_valid()
    assert solver.version() >= (0, 1)
    results = solver.solve(m, tee=True, symbolic_solver_labels=True, verify=True)
    pyo.assert_optimal_termination(results)
    assert m.gain() == close(BEST)
    assert [results.problem.lower_bound, results.problem.upper_bound] == close(
        [BEST] * 2
    )
    assert results.cvarcut.certificate.gap < 1e-6
    assert "violation" in capsys.readouterr().out
    assert "Termination condition: optimal" in str(results)


def test_results_can_be_saved(solver, tmp_path):
    results = solver.solve(BOOK.model())
    results.write(filename=str(tmp_path / "results.json"), format="json")
    assert "optimal" in (tmp_path / "results.json").read_text()
    pyo.assert_optimal_termination(pickle.loads(pickle.dumps(results)))


@pytest.mark.parametrize(
    "build, keywords, end",
    [
        (lambda: BOOK.model(limit=0), {}, End.infeasible),
        (lambda: single([-1], (0, None), spectrum=[1], limit=1), {}, End.unbounded),
        (BOOK.model, {"timelimit": 0}, End.maxTimeLimit),
        (BOOK.model, {"max_iterations": 1}, End.maxIterations),
        (BOOK.model, {"callback": lambda progress: True}, End.userInterrupt),
    ],
)
@pytest.mark.parametrize("load", [True, False])
def test_other_ends_are_reported(solver, build, keywords, end, load):
    results = solver.solve(build(), load_solutions=load, **keywords)
    assert results.solver.termination_condition == end
    assert not pyo.check_optimal_termination(results)
    with pytest.raises(SolveError):
        solver.solve(build(), raise_exception_on_nonoptimal_result=True, **keywords)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_bounds_enclose_the_optimum(solver, sense):
    m = BOOK.model()
    m.gain.set_value(-sense * m.gain.expr)
    m.gain.sense = sense
    assign(m.x, 1 / 6)
    problem = solver.solve(m, max_iterations=2).problem
    assert problem.lower_bound < -sense * BEST < problem.upper_bound


def test_options_in_each_place():
    def rounds(solver, **keywords):
        return solver.solve(BOOK.model(), **keywords).cvarcut.iterations

    assert rounds(pyo.SolverFactory("cvarcut", options={"max_iterations": 1})) == 1
    solver = pyo.SolverFactory("cvarcut", max_iterations=2)
    assert rounds(solver) == 2
    solver.options["max_iterations"] = 3
    assert rounds(solver, options={"max_iterations": 4}) == 4
    assert rounds(solver, max_iterations=5) == 5
    assert rounds(solver) == 3


def test_other_options_reach_the_master(solver, tmp_path):
    log = tmp_path / "highs.log"
    solver.options.update({"log_file": str(log), "output_flag": True})
    solver.solve(BOOK.model())
    assert "HiGHS" in log.read_text()


def test_unknown_keyword(solver):
    with pytest.raises(InputError, match="'tolerence'"):
        solver.solve(BOOK.model(), tolerence=1e-3)


def test_loading_later(solver):
    m, loaded = BOOK.model(), BOOK.model()
    for model in (m, loaded):
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        model.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assign(m.x, 0.5)
    solver.solve(loaded)
    results = solver.solve(m, load_solutions=False)
    assert (values(m.x) == 0.5).all() and not m.dual and not m.rc
    m.solutions.load_from(results)
    assert values(m.x) == pytest.approx(values(loaded.x))
    assert m.dual[m.budget] == close(loaded.dual[loaded.budget])
    assert m.rc[m.x[0]] == pytest.approx(loaded.rc[loaded.x[0]])


@pytest.mark.parametrize(
    "make",
    [
        lambda: pyo.SolverFactory("cvarcut", solver="glpk", options=None),
        lambda: pyo.SolverFactory("cvarcut:glpk"),
        lambda: pyo.SolverFactory("cvarcut", options={"solver": "glpk"}),
        lambda: pyo.SolverFactory("cvarcut", solver="glpk", solver_io="lp"),
    ],
)
def test_choosing_the_master(make, tmp_path):
    need("glpk")
    make().solve(BOOK.model(), options={"log": tmp_path / "log"}, max_iterations=1)
    assert "GLPK" in (tmp_path / "log").read_text()


def test_master_options_that_share_a_name_with_ours(tmp_path):
    log = tmp_path / "log"
    solver = pyo.SolverFactory("cvarcut", solver="highs", method="paper")
    solver.options["solver"] = "ipm"
    solver.set_options(f"log_file={log.as_posix()} presolve=off")
    pyo.assert_optimal_termination(solver.solve(BOOK.model()))
    assert "IPM" in log.read_text().upper()

    solver = pyo.SolverFactory("cvarcut", solver=need("gurobi_direct"))
    logging = {"LogFile": str(log), "OutputFlag": 1}
    solver.solve(BOOK.model(), options={"method": 2, **logging})
    assert "Method  2" in log.read_text()


def test_options_as_text(solver):
    results = solver.solve(BOOK.model(), options_string="max_iterations=2 presolve=off")
    assert results.cvarcut.iterations == 2
    assert solver.warm_start_capable() and solver.has_capability("integer")


def test_logfile_has_what_tee_prints(solver, tmp_path, capsys):
    solver.solve(BOOK.model(), logfile=tmp_path / "quiet.log", warmstart=True)
    assert not capsys.readouterr().out
    assert "Every limit holds" in (tmp_path / "quiet.log").read_text()
    solver.solve(BOOK.model(), logfile=str(tmp_path / "loud.log"), tee=True)
    assert (tmp_path / "loud.log").read_text() == capsys.readouterr().out


def test_suffixes_and_status_of_a_solution(solver):
    m = BOOK.model()
    solution = solver.solve(m, load_solutions=False, suffixes=["dual"]).solution(0)
    assert solution.status == "optimal"
    assert any("Dual" in entry for entry in solution.constraint.values())
    assert not any("Rc" in entry for entry in solution.variable.values())
    m.worst = pyo.Var()
    m.other = BOOK.block(m, limit=m.worst)
    m.risk.deactivate()
    m.gain.set_value(-m.worst)
    results = solver.solve(m, load_solutions=False, max_iterations=2)
    assert results.solution(0).status == "stoppedByLimit" and m.worst.value is None


def test_a_loaded_solution_can_be_stored(solver):
    m = BOOK.model()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solver.solve(m)
    m.solutions.store_to(results)
    assert results.solution(0).variable["x[0]"]["Value"] == m.x[0].value
    m.cap = 1.1 * BOOK.limit
    solve(m)
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        assert solver.solve(copy).cvarcut.objective == close(m.gain())


def test_extensive_form_of_mpi_sppy():
    pytest.importorskip("mpisppy")
    from mpisppy.opt.ef import ExtensiveForm
    from mpisppy.utils import sputils

    def scenario(name):
        m = BOOK.model(limit={"s1": 1, "s2": 2}[name] * BOOK.limit)
        sputils.attach_root_node(m, m.gain.expr, [m.x])
        m._mpisppy_probability = 0.5
        return m

    form = ExtensiveForm({"solver": "cvarcut"}, ["s1", "s2"], scenario)
    form.solve_extensive_form()
    assert form.get_objective_value() == close(BEST)
    assert BOOK.is_feasible(form.local_scenarios["s1"])
