"""The transformation to the Rockafellar-Uryasev form."""

import pickle

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from models import close, long_only, need, state

from pyomo_cvarcut import FactorScenarios, InputError, solve

BOOK = long_only(100)
BEST = BOOK.best()
REFORMULATE = pyo.TransformationFactory("cvarcut.reformulate")


@pytest.mark.parametrize("solver", ["appsi_highs", "glpk", "cbc", "scip_direct"])
def test_any_solver_takes_it(solver):
    m = BOOK.model()
    REFORMULATE.apply_to(m)
    pyo.SolverFactory(need(solver)).solve(m)
    assert m.gain() == close(BEST)
    assert m.risk.cvar() == close(BOOK.limit)


@pytest.mark.parametrize("suffix", ["lp", "mps"])
@pytest.mark.parametrize("labels", [False, True])
def test_written_file_has_the_optimum(suffix, labels, tmp_path):
    path = str(tmp_path / f"model.{suffix}")
    m = REFORMULATE.create_using(BOOK.model())
    m.write(path, io_options={"symbolic_solver_labels": labels})
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(path)
    highs.run()
    assert highs.getObjectiveValue() == close(BEST)


def test_nl_file_has_all_rows_and_columns(tmp_path):
    REFORMULATE.create_using(BOOK.model()).write(str(tmp_path / "model.nl"))
    sizes = (tmp_path / "model.nl").read_text().splitlines()[1].split()
    assert sizes[:3] == [str(6 + 1 + 100), str(1 + 100 + 1), "1"]


def test_create_using_leaves_the_original():
    m = BOOK.model()
    solve(m)
    before = state(m)
    twin = REFORMULATE.create_using(m)
    assert state(m) == before and len(m.risk.cuts) and not len(twin.risk.cuts)
    with pytest.raises(InputError, match="cvarcut"):
        pyo.SolverFactory("highs").solve(m)


@pytest.mark.parametrize(
    "then",
    [
        REFORMULATE.apply_to,
        lambda m: m.risk.deactivate() or m.risk.activate(),
        lambda m: m.clone(),
        lambda m: pickle.loads(pickle.dumps(m)),
    ],
    ids=["twice", "reactivate", "clone", "pickle"],
)
def test_it_stays_reformulated_and_follows_the_limit(then):
    m = BOOK.model()
    with m.risk.relaxed():
        REFORMULATE.apply_to(m)
    m = then(m) or m
    m.cap = 1.5 * BOOK.limit
    best = BOOK.best(limit=1.5 * BOOK.limit)
    pyo.SolverFactory("highs").solve(m)
    assert m.gain() == close(best) == solve(m).objective


def test_inactive_block_is_passed_over():
    m = BOOK.model()
    m.off = BOOK.block(m, limit=0)
    m.off.deactivate()
    REFORMULATE.apply_to(m)
    pyo.SolverFactory("highs").solve(m)
    assert m.gain() == close(BEST)
    m.off.activate()
    with pytest.raises(InputError, match="CVaRConstraint off"):
        pyo.SolverFactory("highs").solve(m)


def test_shadow_price_points_to_the_row():
    m = REFORMULATE.create_using(BOOK.model())
    with pytest.raises(InputError, match=r"dual of risk\.reformulation\.limit"):
        m.risk.shadow_price()


@pytest.mark.parametrize("unit", [1, 1e9])
def test_dual_of_that_row_is_the_shadow_price(unit):
    m = BOOK.model(profits=unit * BOOK.profits, limit=unit * BOOK.limit)
    solve(m)
    price = m.risk.shadow_price()
    REFORMULATE.apply_to(m)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("highs").solve(m)
    try:
        assert m.risk.shadow_price() == close(price, 1e-4)
    except InputError as advice:
        if "divide" not in str(advice) and "multiply" not in str(advice):
            assert m.dual[m.risk.reformulation.limit] == close(price, 1e-4)


def test_too_large_is_refused_with_its_size():
    m = BOOK.model()
    m.y = pyo.Var(range(20_000))
    matrix = FactorScenarios(np.ones((1_000_000, 1)), np.ones((1, 20_000)))
    m.huge = BOOK.block(m, positions=m.y, losses=matrix)
    with pytest.raises(InputError, match=r"1,000,100 rows.* GB"):
        REFORMULATE.apply_to(m)
    assert m.risk.component("reformulation") is None


@pytest.mark.parametrize("keyword", ["confidence", "offset"])
def test_params_changed_afterwards_are_followed_or_refused(keyword):
    m = BOOK.bare()
    m.level = pyo.Param(initialize=0.9, mutable=True)
    m.extra = pyo.Param(range(100), initialize=0, mutable=True)
    m.risk = BOOK.block(m, confidence=m.level, offset=m.extra)
    try:
        REFORMULATE.apply_to(m)
        if keyword == "confidence":
            m.level = 0.91
        else:
            m.extra[:] = -0.001
        solve(m)
    except InputError as error:
        assert "reformulat" in str(error)
    else:
        assert m.risk.cvar() == close(BOOK.limit)
