"""Whose fault it was: the user's option, the solver's or this package's."""

import logging
from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo
import pytest
from models import attempt, cardinality, close, long_only, need
from pyomo.contrib import appsi

from pyomo_cvarcut import (
    InputError,
    SolveError,
    VaRConstraint,
    frontier,
    solve,
)

BOOK = long_only(60, 3)


class OwnHighs(appsi.solvers.Highs):
    def solve(self, model, timer=None):
        return super().solve(model, timer)


class BrokenHighs(appsi.solvers.Highs):
    def solve(self, model, timer=None):
        raise OSError("no licence")


def quadratic():
    m = BOOK.model()
    m.gain.expr -= 1e-3 * sum(x**2 for x in m.x.values())
    return m


def quantile():
    m = BOOK.bare()
    m.risk = VaRConstraint(positions=m.x, profits=BOOK.profits, confidence=0.9, limit=1)
    return m


def contradictory():
    m = BOOK.model()
    m.x[0].fix(2, skip_validation=True)
    return m


WAYS = {
    "solve": lambda m, options: solve(m, solver_options=options),
    "factory": lambda m, options: pyo.SolverFactory("cvarcut").solve(
        m, options=options
    ),
    "frontier": lambda m, options: frontier(m, m.risk, solver_options=options),
    "subclass": lambda m, options: solve(m, solver=OwnHighs(), solver_options=options),
}
MODELS = [BOOK.model, quadratic, quantile, contradictory]


@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
@pytest.mark.parametrize("make", [*MODELS, lambda: cardinality(BOOK, 2)[0]])
def test_misspelt_option(make, way):
    with pytest.raises(InputError, match="max_itr"):
        way(make(), {"max_itr": 3})


@pytest.mark.parametrize(
    "name", ["scip_direct", "glpk", "cbc", "appsi_cbc", "gurobi_direct", "appsi_gurobi"]
)
def test_misspelt_option_of_another_solver(name):
    with pytest.raises(InputError, match="does not know the option 'max_itr'"):
        solve(BOOK.model(), solver=need(name), solver_options={"max_itr": 3})


@pytest.mark.parametrize(
    "make, solver, options",
    [
        (BOOK.model, "appsi_highs", {"presolve": ["off"]}),
        (quadratic, "appsi_highs", {"max_iter": "many"}),
        (quadratic, "appsi_highs", {"direct_solve_method": "qdl"}),
        (BOOK.model, "glpk", {"tmlim": "soon"}),
    ],
)
def test_bad_value_of_an_option(make, solver, options):
    with pytest.raises(InputError, match=next(iter(options))):
        solve(make(), solver=need(solver), solver_options=options)


def test_paths_and_numpy_numbers_as_values(tmp_path):
    options = {"log_file": tmp_path / "log", "random_seed": np.int64(3)}
    assert solve(BOOK.model(), solver_options=options).objective == close(BOOK.best())
    assert (tmp_path / "log").stat().st_size


@pytest.mark.parametrize("make", [BOOK.model, quantile])
def test_the_solvers_exception_is_the_cause(make):
    with pytest.raises(SolveError, match="solver failed: OSError: no lic") as raised:
        solve(make(), solver=BrokenHighs())
    assert isinstance(raised.value.__cause__, OSError)


@pytest.mark.parametrize(
    "make, solver, place",
    [
        (BOOK.model, "appsi_highs", "_backends.highs.backend.HighsBackend._solution"),
        (quadratic, "appsi_highs", "_backends.clarabel.conic_form.ConicForm.duals"),
        (BOOK.model, "cbc", "_solve.pyomo_solvers.pyomo_backend.polish"),
    ],
)
def test_a_fault_of_our_own_is_not_put_down_to_the_solver(make, solver, place):
    with (
        patch("pyomo_cvarcut." + place, side_effect=IndexError),
        pytest.raises(IndexError),
    ):
        attempt(make(), solver=need(solver))


def test_external_function_with_text_gets_advice():
    m = BOOK.model()
    m.f = pyo.ExternalFunction(lambda x, name: 2 * x)
    m.looked_up = pyo.Constraint(expr=m.f(m.x[2], "table") <= 0.3)
    with pytest.raises(InputError, match="looked_up is neither linear"):
        solve(m)


@pytest.mark.parametrize("name", ["gurobi_direct", "gurobi_persistent", "gurobi"])
def test_gurobi_is_asked_only_for_duals_that_it_has(name, caplog):
    caplog.set_level(logging.ERROR)
    m = BOOK.model(limit=9)
    m.spread = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) >= 0.5)
    m.gain.set_value(-m.gain.expr - m.x[0])
    # The first position costs most, and the least gain is then the second's.
    assert solve(m, solver=need(name)).objective == close(-BOOK.gain[1], 1e-4)

    m, expected = BOOK.model(), BOOK.model()
    for model in (m, expected):
        model.spread = pyo.Constraint(expr=sum(x**2 for x in model.x.values()) <= 0.9)
    solve(m, solver=name), solve(expected)
    assert m.risk.shadow_price() == close(expected.risk.shadow_price(), 1e-3)
    assert not caplog.records


@pytest.mark.parametrize("name", ["scip_direct", "gurobi_direct", "gurobi", "cbc"])
@pytest.mark.parametrize(
    "level, fixed_at, upper",
    [(2, 0.3, [[1, 0.3, 0], [0, 0.3, 1]]), (1, 0.0, [[1, 0, 0], [0, 0, 1]])],
)
def test_sos_with_a_fixed_member(name, level, fixed_at, upper):
    m = BOOK.model(limit=9)
    m.few = pyo.SOSConstraint(var=m.x, sos=level)
    m.x[1].fix(fixed_at)
    best = max(
        BOOK.optimum(BOOK.risk(limit=9), lower=[0, fixed_at, 0], upper=each).objective
        for each in upper
    )
    assert solve(m, solver=need(name)).objective == close(best)
