"""No plain solver or writer may pass over a limit in silence."""

import logging

import pyomo.environ as pyo
import pytest
from models import assign, close, long_only, need, state
from pyomo.contrib.fbbt.fbbt import fbbt
from pyomo.util.infeasible import log_infeasible_constraints
from pyomo.util.model_size import build_model_size_report

from pyomo_cvarcut import InputError, solve

BOOK = long_only()
ADVICE = r"CVaRConstraint risk .*cvarcut.*reformulate.*relaxed\(\)"


@pytest.mark.parametrize(
    "solver",
    [
        "appsi_highs",
        "highs",
        "glpk",
        "cbc",
        "appsi_cbc",
        "scip_direct",
        "scip_persistent",
    ],
)
def test_plain_solver_is_refused(solver):
    m = BOOK.model()
    with pytest.raises(InputError, match=ADVICE):
        pyo.SolverFactory(need(solver)).solve(m)
    assert m.x[0].value is None


@pytest.mark.parametrize("suffix", ["lp", "mps", "nl", "gms", "bar"])
def test_writer_is_refused(suffix, tmp_path):
    with pytest.raises(InputError, match=ADVICE):
        BOOK.model().write(str(tmp_path / f"model.{suffix}"))


def solved(m):
    solve(m)
    return m


def reactivated(m):
    m.risk.deactivate()
    m.risk.activate()
    return m


def left_by_an_exception(m):
    with pytest.raises(KeyError), m.risk.relaxed():
        raise KeyError
    return m


def cloned_while_relaxed(m):
    with m.risk.relaxed():
        return m.clone()


@pytest.mark.parametrize(
    "history",
    [
        solved,
        reactivated,
        left_by_an_exception,
        cloned_while_relaxed,
        lambda m: m.clone(),
    ],
)
def test_guard_stays_on(history):
    m = history(BOOK.model())
    with pytest.raises(InputError, match=ADVICE):
        pyo.SolverFactory("highs").solve(m)


def test_block_added_after_a_persistent_solve():
    m, solver = BOOK.bare(), pyo.SolverFactory("appsi_highs")
    solver.solve(m)
    m.risk = BOOK.block(m)
    with pytest.raises(InputError, match=ADVICE):
        solver.solve(m)


@pytest.mark.parametrize("solver", ["appsi_highs", "highs", "glpk"])
def test_deactivated_block_does_not_stop_a_plain_solver(solver):
    m = solved(BOOK.model())
    m.risk.deactivate()
    pyo.SolverFactory(need(solver)).solve(m)
    assert m.gain() == close(BOOK.gain.max())


def test_relaxed_nests_and_restores(tmp_path):
    m = BOOK.model()
    before = state(m)
    with m.risk.relaxed():
        with m.risk.relaxed():
            pass
        m.write(str(tmp_path / "model.lp"))
        pyo.SolverFactory("highs").solve(m)
    assert m.gain() == close(BOOK.gain.max())
    assert state(m) == before


def test_our_solve_enforces_a_relaxed_block():
    m = BOOK.model()
    with m.risk.relaxed():
        assert solve(m).objective == close(BOOK.best())


@pytest.mark.parametrize(
    "tool",
    [
        fbbt,
        log_infeasible_constraints,
        build_model_size_report,
        pyo.TransformationFactory("core.add_slack_variables").apply_to,
    ],
)
def test_diagnostic_tool_works_or_is_told_how(tool, caplog):
    caplog.set_level(logging.INFO, "pyomo")
    m = solved(BOOK.model())
    try:
        tool(m.clone())
    except InputError as error:
        assert "with model.risk.relaxed():" in str(error)
    with m.risk.relaxed():
        tool(m)


@pytest.mark.parametrize("name", ["core.add_slack_variables", "core.scale_model"])
def test_advice_for_a_tool_that_clones_can_be_followed(name):
    m, tool = BOOK.model(), pyo.TransformationFactory(name).create_using
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    try:
        with m.risk.relaxed():
            tool(m)
    except InputError as error:
        assert "copy" in str(error) or "clone" in str(error)


def test_diagnostics_see_the_cuts(caplog):
    caplog.set_level(logging.INFO, "pyomo")
    m = solved(BOOK.model())
    assign(m.x, [0, 0, 0, 0, 0, 1])
    with m.risk.relaxed():
        log_infeasible_constraints(m)
    assert "risk.cuts" in caplog.text
