"""No scaling, idle bound or edit in place changes the answer, on any solver."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from agreement import assert_agrees, seeded
from hypothesis import assume, given
from hypothesis import strategies as st
from models import need
from recipes import Instance, recipes
from sizes import CHANGES, SOLVERS, Spelling, Written, assert_same_optimum, drawn

from pyomo_cvarcut import frontier

PAIRS = [(solver, kind) for solver, kinds in SOLVERS.items() for kind in kinds]
#: The others get only all changes at once.
TAKE_EACH_CHANGE = "appsi_highs", "glpk"


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("solver, kind", [p for p in PAIRS if p[0] in TAKE_EACH_CHANGE])
def test_one_change(solver, kind, change):
    seed = 100 * PAIRS.index((solver, kind)) + 10 * CHANGES.index(change)
    assert_same_optimum(drawn(seed, kind, [change]), need(solver))


@pytest.mark.parametrize("seed", range(2000, 2002))
@pytest.mark.parametrize("solver, kind", PAIRS)
def test_all_changes_at_once(solver, kind, seed):
    assert_same_optimum(drawn(seed, kind, CHANGES), need(solver))


FOUND = {
    "an idle limit is all that suggests a size": Spelling(
        202895, "nonlinear", (("idle limit", 1e26),)
    ),
    "and the optimum is the empty book": Spelling(
        203093, "nonlinear", (("positions", 1e-4), ("idle limit", 1e12))
    ),
    "and the model is linear": Spelling(
        210991, "linear",
        (("variable", 1e-8), ("idle limit", 1e16), ("idle variable", 1e11),
            ("edit in place", 1e-3)),
    ),
    "tangents stand in for cones beside cuts, and their solutions tie": Spelling(
        721499, "nonlinear",
        (("row", 1e-3), ("positions", 1e6), ("idle limit", 1e14),
            ("idle variable", 1e10), ("edit in place", 1e6)),
    ),
    "positions as small as noise, inside logarithms": Spelling(
        807594, "nonlinear",
        (("positions", 1e-6), ("losses", 0.1), ("idle limit", 1e9),
            ("idle variable", 1e19)),
    ),
}  # fmt: skip


@pytest.mark.parametrize("spelling", FOUND.values(), ids=FOUND)
def test_spellings_that_once_failed(spelling):
    assert_same_optimum(spelling, "appsi_highs")


@seeded(30)
@given(
    st.integers(0, 10**6),
    st.sampled_from(SOLVERS["appsi_highs"]),
    st.lists(st.sampled_from(CHANGES), min_size=2, max_size=5, unique=True),
)
def test_some_changes(seed, kind, changes):
    assert_same_optimum(drawn(seed, kind, changes), "appsi_highs")


@pytest.mark.parametrize("seed", range(3000, 3006))
@pytest.mark.parametrize("kind", ["linear", "quadratic"])
def test_a_frontier(kind, seed):
    def traced(spelling):
        m, rate = Written(spelling, traces=True).model, spelling.size("losses")
        table = frontier(m, m.risk, upper=0.5 * rate, points=3, progress=False).table
        assert set(table["status"]) == {"optimal"}
        return table["limit"][0] / rate, table["objective"] / spelling.size("objective")

    spelling = drawn(seed, kind, [name for name in CHANGES if name != "idle limit"])
    (least, objectives), expected = map(
        traced, (spelling, replace(spelling, changes=()))
    )
    assert least == pytest.approx(expected[0], rel=1e-4, abs=1e-7)
    # At the least risk the frontier is steep.
    assert objectives[1:].tolist() == pytest.approx(expected[1][1:].tolist(), rel=1e-4)


@seeded(15)
@given(recipes, st.integers(6, 30))
def test_idle_bounds_and_rows_beside_every_other_feature(recipe, digits):
    instance = Instance(recipe)
    expected = instance.optimum()
    assume(expected.status == "optimal" and abs(expected.z).max() < 1e3)
    m, far = instance.model, 10.0**digits
    for variable in m.component_data_objects(pyo.Var):
        size = far * max(1.0, recipe.unit)
        variable.setlb(-size if variable.lb is None else variable.lb)
        variable.setub(size if variable.ub is None else variable.ub)
    weights = np.random.default_rng(digits).normal(size=instance.n)
    m.idle = pyo.Constraint(expr=instance._dot(weights) <= far)
    assert_agrees(instance)
