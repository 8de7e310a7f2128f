"""What any release stored opens whole, and so does what this one stores."""

import copy
import io
import json
import pickle
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import samples
from models import close
from packaging.version import Version
from pyomo.core.base.constraint import ScalarConstraint
from samples import BLOCKS, CONVEX_MODELS, SAMPLES, SINCE_FORMAT_2

import pyomo_cvarcut as cc

FORMATS = sorted(Path(__file__).parent.glob("format_*"))


def name_of(folder):
    return folder.name if folder else "current"


@pytest.fixture(params=[*FORMATS, None], ids=name_of)
def stored(request):
    """A function that opens a sample by name."""
    if (folder := request.param) is None:
        return lambda name: pickle.loads(pickle.dumps(SAMPLES[name]()))
    for name, wrote in json.loads((folder / "versions.json").read_text()).items():
        if Version(version(name)) < Version(wrote):
            pytest.skip(f"{name} {wrote} wrote these, and older ones may not read them")
    return lambda name: pickle.loads((folder / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("kind", [*BLOCKS, "indexed"])
def test_solved_model(stored, kind):
    m, fresh = stored(kind), SAMPLES[kind]()
    for block, expected in zip(m.risk.values(), fresh.risk.values(), strict=True):
        assert isinstance(block.parent_component(), cc.CVaRConstraint)
        assert block.cvar() == close(expected.cvar()) and block.limit is m.cap
        assert block.contributions().sum() == close(expected.cvar())
    blocks = list(m.risk.values())
    prices = [sum(b.shadow_price() for b in each.risk.values()) for each in (m, fresh)]
    assert prices[0] == close(prices[1]) and any(len(block.cuts) for block in blocks)
    with pytest.raises(cc.InputError, match="enforced only by cvarcut"):
        pyo.SolverFactory("appsi_highs").solve(m)

    # The stored cuts are the block's own, and do not outlive their data.
    for model in (m, fresh):
        model.cap, model.period = 3, 2
    best = cc.solve(fresh).objective
    for model in (m, m.clone(), pickle.loads(pickle.dumps(m))):
        assert cc.solve(model).objective == close(best)
    for block in blocks:
        block.cuts.clear()
    assert cc.solve(m).history["cuts"][0] == 0


@pytest.mark.parametrize("stored", [*FORMATS[1:], None], indirect=True, ids=name_of)
@pytest.mark.parametrize("kind", SINCE_FORMAT_2)
def test_other_kinds_of_block(stored, kind):
    m, fresh = stored(kind), SAMPLES[kind]()
    assert type(m.risk) is type(fresh.risk) and m.gain() == close(fresh.gain())
    assert m.gain() < sum(samples.GAIN)  # The limit binds.
    for block, expected in zip(m.risk.values(), fresh.risk.values(), strict=True):
        assert block.risk() == close(expected.risk())
    with pytest.raises(cc.InputError, match="enforced only by cvarcut"):
        pyo.SolverFactory("appsi_highs").solve(m)
    for model in (m, fresh):
        model.x["a"].setub(0.2)
    best = cc.solve(fresh).objective
    for model in (m, m.clone(), pickle.loads(pickle.dumps(m))):
        assert cc.solve(model).objective == close(best)


@pytest.mark.parametrize("stored", [*FORMATS[2:], None], indirect=True, ids=name_of)
@pytest.mark.parametrize("kind", CONVEX_MODELS)
def test_bodies_and_convex_terms(stored, kind):
    m, fresh = stored(kind), SAMPLES[kind]()
    assert m.gain() == close(fresh.gain(), 1e-5)
    assert m.risk.risk() == close(fresh.risk.risk(), 1e-4)
    for model in (m, fresh):
        model.cap, model.fee = 1.5, 0.2
    best = cc.solve(fresh).objective
    assert best < SAMPLES[kind]().gain()
    for model in (m, m.clone(), pickle.loads(pickle.dumps(m))):
        assert cc.solve(model).objective == close(best)


@pytest.mark.parametrize("stored", [*FORMATS[2:], None], indirect=True, ids=name_of)
def test_conflict(stored):
    result, fresh = stored("conflict"), SAMPLES["conflict"]()
    assert result.status == "infeasible" and "floor" in result.message
    assert {"risk", "floor"} <= set(result.conflict)
    assert result.least_risks == close(fresh.least_risks) and fresh.least_risks


@pytest.mark.parametrize("stored", [*FORMATS[2:], None], indirect=True, ids=name_of)
def test_calibrated_model_and_result(stored):
    m, result = stored("calibrated")
    working_limit = result.validation.loc["risk", "working_limit"]
    assert m.risk.cvar() == close(working_limit) and working_limit < m.cap.value
    assert m.gain() == close(result.objective) and m.risk.shadow_price() > 0
    assert cc.solve(m).objective > result.objective and m.risk.cvar() == close(4)


def test_a_name_that_joins_a_stored_model_needs_a_column(stored):
    m = stored("frame")
    m.x.index_set().add("new")
    with pytest.raises(cc.InputError, match="'new'"):
        cc.solve(m)
    m.x["new"].fix(0)
    assert cc.solve(m).objective == close(SAMPLES["frame"]().gain())


def test_reformulated_model(stored):
    m = stored("reformulated")
    pyo.SolverFactory("appsi_highs").solve(m)
    assert m.gain() == close(SAMPLES["array"]().gain()) and m.risk.cvar() == close(4)


def test_abstract_model(stored):
    m = stored("abstract").create_instance()
    m.gain = pyo.Objective(expr=samples.gain(m), sense=pyo.maximize)
    assert cc.solve(m).objective == close(SAMPLES["array"]().gain())


def test_result_error_and_progress(stored):
    result, fresh = stored("result"), SAMPLES["result"]()
    assert type(result) is cc.Result and result.status is cc.Status.optimal
    assert type(result.certificate) is cc.Certificate
    assert result.certificate.bound == close(fresh.objective)
    assert len(result.history) == result.iterations and "certificate" in repr(result)
    assert copy.copy(result).objective == copy.deepcopy(result).objective
    error, progress = stored("error"), stored("progress")
    assert type(error) is cc.SolveError and error.result.status == "infeasible"
    assert type(progress) is cc.Progress and "iteration=1" in repr(progress)


def test_frontier(stored):
    found, fresh = stored("frontier"), SAMPLES["frontier"]()
    assert type(found) is cc.Frontier and "risk" in repr(found)
    fresh.table.loc[[0, 2], "shadow_price"] = found.table["shadow_price"]  # Not unique.
    pd.testing.assert_frame_equal(found.table, fresh.table, atol=1e-4)
    assert len(found.plot().lines) == 1


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_stored_price_does_not_outlive_an_edit(stored, factor):
    m = stored(next(iter(BLOCKS)))
    m.cap = factor * m.cap.value
    with pytest.raises(cc.InputError, match="edited since"):
        m.risk.shadow_price()


def test_a_stored_price_of_a_working_limit_is_kept(monkeypatch):
    m = SAMPLES[next(iter(BLOCKS))]()
    state, m.cap = m.risk._state, 1.1 * m.cap.value
    price = state.price
    del state.last_solve, state.tail
    assert through_format_2(m, monkeypatch).risk.shadow_price() == price > 0


def test_data(stored):
    table, x = stored("loss_table"), np.ones(3)
    assert type(table) is cc.LossTable
    pd.testing.assert_series_equal(
        table.expected_losses(), samples.loss_table().expected_losses()
    )
    for data, kind in [
        (table.aggregate(), "aggregate"),
        (table.occurrence(), "occurrence"),
        (stored("loss_view"), "occurrence"),
        (stored("factor_scenarios"), "factors"),
    ]:
        m = samples.model(kind)
        m.x.set_values(dict(zip(samples.NAMES, x, strict=True)))
        assert m.risk.cvar(losses=data) == close(m.risk.cvar())


@pytest.mark.parametrize("name", SAMPLES)
def test_a_new_pickle_holds_one_private_name(name):
    paths = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            paths.update([(module, name)] * module.startswith("pyomo_cvarcut."))
            return super().find_class(module, name)

    Spy(io.BytesIO(pickle.dumps(SAMPLES[name]()))).load()
    assert paths == {("pyomo_cvarcut._pickles", "restore")}


def through_format_2(stored, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("pyomo_cvarcut._pickles.FORMAT", 2)
        written = pickle.dumps(stored)
    return pickle.loads(written)


def test_a_warning_about_stored_occurrences_becomes_a_refusal(monkeypatch):
    vars((table := samples.loss_table())._rows)["caution"] = "Two perils."
    table = through_format_2(table, monkeypatch)
    assert table.expected_losses().equals(samples.loss_table().expected_losses())
    with pytest.raises(cc.InputError, match="Two perils"):
        table.occurrence()


def test_a_stored_big_m_rests_on_the_stored_bounds(monkeypatch):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.risk = cc.VaRConstraint(losses=[m.x, 9 * m.x], confidence=0.5, limit=2)
    m.size = pyo.Objective(expr=m.x, sense=pyo.maximize)
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(m)
    del m.risk._state._reformulated_ranges
    m.risk.reformulation.limit.__class__ = ScalarConstraint
    m = through_format_2(m, monkeypatch)
    assert cc.solve(m).objective == close(1)
    m.x.setub(5)
    for solve in cc.solve, pyo.SolverFactory("appsi_highs").solve:
        with pytest.raises(cc.InputError, match="big M"):
            solve(m)


def test_a_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("pyomo_cvarcut._pickles.FORMAT", 99)
        later = pickle.dumps(SAMPLES["result"]())
    with pytest.raises(cc.InputError, match="later release"):
        pickle.loads(later)
