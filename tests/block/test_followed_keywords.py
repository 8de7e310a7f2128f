"""What goes with the scenarios is followed through edits, and never dropped."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyomo.environ as pyo
import pytest
import xarray as xr
from models import close, held, long_only

import pyomo_cvarcut as cc
from pyomo_cvarcut import InputError, solve

LOSSES = np.array([[100.0], [10.0]])
BOOK = long_only(120, 4)
VECTORS = {
    "array": np.array,
    "list": list,
    "dict": lambda values: dict(enumerate(values)),
    "Series": pd.Series,
    "polars": pl.Series,
    "xarray": xr.DataArray,
}


def overwrite(vector, values):
    for place, value in enumerate(values):
        vector[place] = value


@pytest.mark.parametrize("make", VECTORS.values(), ids=VECTORS)
def test_probabilities_and_offsets(make):
    chances, offset = make([0.5, 0.5]), make([0.0, 0.0])
    m = held([1], losses=LOSSES, confidence=0, probabilities=chances, offset=offset)
    clone, stored = m.clone(), pickle.dumps(m)
    overwrite(chances, [0.1, 0.9])
    assert clone.risk.risk() == close(19)
    overwrite(offset, [10.0, 0.0])
    assert pickle.loads(pickle.dumps(m)).risk.risk() == m.risk.risk() == close(20)
    assert pickle.loads(stored).risk.risk() == close(55)
    overwrite(chances, [0.1, 0.1])
    with pytest.raises(InputError, match=r"cannot follow.*sum to 0\.2"):
        m.risk.risk()


def test_a_lazy_vector_whose_file_is_rewritten(tmp_path):
    def write(chances):
        pd.DataFrame({"p": chances}).to_csv(tmp_path / "p.csv", index=False)

    write([0.5, 0.5])
    chances = dd.read_csv(tmp_path / "p.csv")["p"]
    m = held([1], losses=LOSSES, confidence=0, probabilities=chances)
    write([0.1, 0.9])
    assert m.risk.risk() == close(19)


def test_a_benchmark_paths_and_a_measure():
    benchmark, paths, mix = np.array([100.0, 10]), [0, 0], {2: 1.0}
    m = held([1], losses=LOSSES, return_period=mix)
    data = {"positions": m.x, "losses": LOSSES}
    m.beats = cc.DominanceConstraint(**data, benchmark=benchmark)
    m.fall = cc.CDaRConstraint(**data, paths=paths, return_period=2)
    assert [block.risk() for block in (m.risk, m.beats, m.fall)] == [100, 0, 110]
    benchmark -= 4
    paths[1], mix[1] = 1, 2.0
    assert m.risk.risk(losses=LOSSES) == 210
    assert [block.risk() for block in (m.risk, m.beats, m.fall)] == [210, 4, 100]


def test_a_solve_follows_and_keeps_its_price_until_an_edit():
    m = BOOK.model(offset=(offset := np.full(120, -0.01)))
    solve(m)
    offset[:] = -0.01
    assert (
        pickle.loads(pickle.dumps(m)).risk.shadow_price() == m.risk.shadow_price() > 0
    )
    offset[:] = 0  # So the cuts from before would exclude the optimum.
    with pytest.raises(InputError, match="no shadow price"):
        m.risk.shadow_price()
    assert solve(m).objective == close(BOOK.best())


def test_an_edit_by_a_callback():
    m = BOOK.model(offset=(offset := np.full(120, 0.01)))
    result = solve(m, callback=lambda progress: offset.fill(0))
    assert result.objective == close(BOOK.best())


def test_an_offset_is_followed_after_profits_replace_losses():
    m = held([1], losses=LOSSES, confidence=0, offset=(offset := np.zeros(2)))
    for sign, name in [(-1, "profits"), (1, "losses")]:
        m.risk.set_scenarios(**{name: sign * LOSSES})
        offset += 1
        assert m.risk.risk() == 55 + offset[0]


def test_rows_that_come_with_their_probabilities():
    losses, chances = pd.DataFrame(LOSSES), pd.Series([0.5, 0.5])
    m = held([1], losses=losses, confidence=0, probabilities=chances)
    losses.loc[2], chances.loc[1], chances.loc[2] = 40.0, 0.25, 0.25
    assert m.risk.risk() == close(62.5)
    losses.loc[3] = 0.0
    m.risk.set_scenarios(probabilities=[0.25] * 4)
    assert m.risk.risk() == close(37.5)


def table(weights):
    rows = pd.DataFrame({"year": [1, 2], "contract": 0, "loss": LOSSES[:, 0]})
    return cc.read_loss_table(rows.assign(PeriodWeight=weights), years=2).aggregate()


@pytest.mark.parametrize(
    "given",
    [{"losses": LOSSES, "probabilities": [0.1, 0.9]}, {"losses": table([0.1, 0.9])}],
)
def test_other_scenarios_need_probabilities_of_their_own(given):
    m = held([1], confidence=0, **given)
    with pytest.raises(InputError, match="give probabilities"):
        m.risk.risk(losses=LOSSES)
    assert m.risk.risk(losses=LOSSES, probabilities=[0.5, 0.5]) == 55
    assert m.risk.risk(losses=table([0.2, 0.8])) == close(28)


def test_a_table_without_weights_does_not_drop_given_probabilities():
    m = held([1], losses=table([0.1, 0.9]), confidence=0)
    assert m.risk.risk(losses=table([0.5, 0.5])) == 55
    m.risk.set_scenarios(probabilities=[0.2, 0.8])
    with pytest.raises(InputError, match="give probabilities"):
        m.risk.risk(losses=table([0.5, 0.5]))


def test_equal_probabilities_are_none():
    m = held([1], losses=LOSSES, confidence=0, probabilities=(chances := [0.5, 0.5]))
    assert m.risk.risk(losses=[[1], [2], [6]]) == close(3)
    overwrite(chances, [0.1, 0.9])
    with pytest.raises(InputError, match="give probabilities"):
        m.risk.risk(losses=LOSSES)


def test_new_scenarios_neither_drop_nor_overrule_a_tables_weights():
    m = held([1], losses=table([0.1, 0.9]), confidence=0)
    with pytest.raises(InputError, match="weights of its loss table"):
        m.risk.set_scenarios(losses=LOSSES)
    m.risk.set_scenarios(losses=LOSSES, probabilities=[0.5, 0.5])
    with pytest.raises(InputError, match="weights of its own"):
        m.risk.set_scenarios(losses=(view := table([0.2, 0.8])))
    m.risk.set_scenarios(losses=view, probabilities=view.probabilities)
    assert m.risk.risk() == close(28)


def test_a_column_of_probabilities_is_no_instrument():
    frame = pd.DataFrame({"A": [1, -1], "Probability": [0.1, 0.9]})
    with pytest.raises(InputError, match=r"'Probability'.*probabilities="):
        held(dict.fromkeys(frame, 1), profits=frame, confidence=0)
    frame["Probability"] *= -1
    assert held(dict.fromkeys(frame, 1), profits=frame, confidence=0).risk.risk() > 0


def test_an_instance_follows_what_its_abstract_model_was_given():
    m, offset = pyo.AbstractModel(), np.zeros(2)
    m.x = pyo.Var([0], initialize=1)
    m.risk = cc.CVaRConstraint(
        positions=m.x, losses=LOSSES, offset=offset, confidence=0
    )
    instance = m.create_instance()
    offset += 1
    assert instance.risk.risk() == 56


def test_a_rule_may_fill_one_buffer_for_all_members():
    m, buffer = held([1], losses=LOSSES, confidence=0), np.zeros(2)
    m.each = cc.CVaRConstraint(
        [1, 2],
        positions=m.x,
        losses=LOSSES,
        offset=lambda m, k: buffer.fill(k) or buffer,
        confidence=0,
    )
    assert [member.risk() for member in m.each.values()] == [56, 57]


def test_an_entry_that_is_replaced_in_a_dict_by_index():
    m, offsets = held([1], losses=LOSSES, confidence=0), {"a": 1.0, "b": np.zeros(2)}
    m.each = cc.CVaRConstraint(
        ["a", "b"], positions=m.x, losses=LOSSES, offset=offsets, confidence=0
    )
    offsets["b"] += 2
    offsets["a"] = 3.0
    assert m.each["b"].risk() == 57
    with pytest.raises(InputError, match=r"dict of offset.*set_scenarios"):
        m.each["a"].risk()
    m.each["a"].set_scenarios(offset=3)
    assert m.each["a"].risk() == 58


def test_a_limit_that_is_replaced_in_a_dict_by_index():
    m, limits = held([1], losses=LOSSES, confidence=0), {"a": 1, "b": 2}
    m.each = cc.CVaRConstraint(
        ["a", "b"], positions=m.x, losses=LOSSES, limit=limits, confidence=0
    )
    limits["a"] = 99
    with pytest.raises(InputError, match=r"dict of limit.*mutable Param"):
        m.each["a"].risk()


def test_a_loop_goes_on_after_an_edit_has_outdated_its_cuts():
    m = BOOK.model(offset=(offset := np.full(120, -0.01)))
    solve(m)
    with m.risk.relaxed():
        offset[:] = 0
        while pyo.SolverFactory("appsi_highs").solve(m) and m.risk.separate():
            pass
    assert m.gain() == close(BOOK.best())
