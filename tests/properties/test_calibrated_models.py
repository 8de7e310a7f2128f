"""Random models under `calibrate`: it is refused, says why it fails, or is right."""

from dataclasses import replace

import pytest
from agreement import assert_feasible, seeded
from hypothesis import assume, given
from hypothesis import strategies as st
from recipes import Instance, recipes

from pyomo_cvarcut import InputError, calibrate

REFUSALS = "recourse", "split into at most", "one path", "into one fold", "copies"


def assert_calibrates(instance, **keywords):
    model, recipe = instance.model, instance.recipe
    before = [variable.value for variable in model.x.values()]
    try:
        result = calibrate(
            model,
            progress=False,
            method=recipe.method,
            raise_exception_on_nonoptimal_result=False,
            **keywords,
        )
    except InputError as error:
        assert any(reason in str(error) for reason in REFUSALS), error
        return "refused"
    if result.status != "optimal":
        assert result.status in ("infeasible", "unbounded"), result
        assert [variable.value for variable in model.x.values()] == before
        return result.status
    assert_feasible(instance)
    table, z = result.validation, instance.point()
    assert (table["working_limit"] <= table["limit"]).all()
    for name, row in table.iterrows():
        slack = 1e-5 * recipe.unit * max(1.0, abs(z).max())
        assert row["risk"] == pytest.approx(model.component(name).risk(), 1e-6, slack)
        assert row["risk"] <= row["working_limit"] + slack + 1e-5 * abs(row["risk"])
    return result.status


@pytest.mark.filterwarnings("ignore::UserWarning")
@seeded(4)
@given(recipes, st.sampled_from([None, True, False]), st.sampled_from([0.5, 0.9]))
def test_calibrated_models(recipe, shuffle, assurance):
    blocks = tuple(replace(each, scenarios=20).fitted() for each in recipe.blocks)
    instance = Instance(replace(recipe, blocks=blocks))
    assume(instance.optimum().status == "optimal")
    assert_calibrates(instance, folds=3, shuffle=shuffle, assurance=assurance)
