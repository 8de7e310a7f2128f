"""``quad_form``, beside the same quadratic typed out."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import assign, close, long_only, need, state
from scipy import sparse

from pyomo_cvarcut import InputError, frontier, quad_form, solve
from pyomo_cvarcut._solve.reading.translation import Translation

COUNT = 12
BOOK = long_only(assets=COUNT)
COVARIANCE = np.cov(BOOK.profits.T)
NAMES = [f"asset {i}" for i in range(COUNT)]
POINT = np.random.default_rng(0).random(COUNT)


def typed_out(x, matrix):
    x = np.array(list(x.values()) if hasattr(x, "values") else x)
    return x @ matrix @ x


def at_point(labels=None):
    m = BOOK.bare(labels)
    assign(m.x, POINT)
    return m


def in_objective(m, form):
    m.gain.set_value(m.gain.expr - 9 * form(m.x, COVARIANCE))


def capped(m, form):
    m.rule = pyo.Constraint(expr=form(np.array(m.x) - 1 / COUNT, COVARIANCE) <= 2e-6)


def as_norm(m, form):
    m.gain.set_value(m.gain.expr - pyo.sqrt(form(m.x, COVARIANCE)) / 9)


def capped_norm(m, form):
    m.rule = pyo.Constraint(expr=pyo.sqrt(form(m.x, COVARIANCE)) <= 0.012)


def named(m, form):
    m.variance = pyo.Expression(expr=form(m.x, COVARIANCE))
    m.gain.set_value(m.gain.expr - 9 * m.variance)


def with_fixed(m, form):
    m.x[3].fix(0.1)
    m.held = pyo.Param(range(COUNT), initialize=0.05, mutable=True)
    active = [m.x[i] - m.held[i] for i in m.x]
    m.gain.set_value(m.gain.expr - 9 * form([0.2, *active[1:]], COVARIANCE))


def difference(m, form):
    gap = form(m.x, 2 * COVARIANCE) + form(m.x, -COVARIANCE)
    m.gain.set_value(m.gain.expr - 9 * gap)


def in_offset(m, form):
    m.del_component(m.risk)
    m.risk = BOOK.block(m, offset=-9 * form(np.array(m.x) - 1 / COUNT, COVARIANCE))


def in_ratio(m, form):
    m.gain.set_value(m.gain.expr / pyo.sqrt(form(m.x, COVARIANCE)))


USES = [
    *(in_objective, capped, as_norm, capped_norm, named),
    *(with_fixed, difference, in_offset, in_ratio),
]


def built(use, form=quad_form):
    use(m := BOOK.model(), form)
    return m


@pytest.mark.parametrize("use", USES)
def test_the_optimum_is_that_of_the_products(use):
    own, expected = built(use), built(use, typed_out)
    assert solve(own).objective == close(solve(expected).objective)
    assert pyo.value(own.gain) == close(pyo.value(expected.gain))
    np.testing.assert_allclose(
        own.risk.marginal_risks(), expected.risk.marginal_risks(), atol=1e-4
    )


@pytest.mark.parametrize("use", [in_objective, capped, in_offset])
def test_on_a_named_solver(use):
    found = solve(built(use), solver=need("scip_direct"))
    assert found.objective == close(solve(built(use)).objective, 2e-4)


@pytest.mark.parametrize("use", [in_objective, capped, named, in_offset])
def test_the_reformulation_multiplies_it_out(use):
    pyo.TransformationFactory("cvarcut.reformulate").apply_to(m := built(use))
    parts = m.component_data_objects((pyo.Objective, pyo.Constraint, pyo.Expression))
    assert not any("quad_form" in str(part.expr) for part in parts)
    assert solve(m).objective == close(solve(built(use)).objective)


def test_a_named_solver_gets_its_root_multiplied_out():
    translation = Translation(built(as_norm), 1e-6, for_highs=False)
    target = pyo.ConcreteModel()
    target.z = pyo.Var(range(COUNT), initialize=1 / COUNT)
    nonlinear = translation.program.nonlinear
    _, objective = nonlinear.rewrite(target, list(target.z.values()))
    assert "quad_form" not in str(objective) and len(translation.guess.units) == COUNT
    assert pyo.value(objective) == close(nonlinear.objective_at(BOOK.even), 1e-12)


def test_a_solve_leaves_it_in_place():
    before = state(m := built(named))
    solve(m, solver=need("scip_direct"))
    assert state(m) == before and "quad_form([x[0], " in str(m.variance.expr)


@pytest.mark.parametrize(
    "copied", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))]
)
def test_copies_keep_it(copied):
    expected = solve(m := built(capped)).objective
    other = copied(m)
    assert other.risk.shadow_price() == m.risk.shadow_price()
    assert solve(other).objective == close(expected)


def test_in_a_frontier():
    tables = [
        frontier(m, m.risk, points=4, progress=False).table["objective"]
        for m in (built(in_objective), built(in_objective, typed_out))
    ]
    np.testing.assert_allclose(*tables, rtol=1e-3)


def test_a_callback_may_replace_the_matrix():
    m = built(named)

    def double(_):
        if not doubled:
            doubled.append(m.variance.set_value(quad_form(m.x, 2 * COVARIANCE)))

    doubled = []
    assert solve(m, callback=double).objective == close(pyo.value(m.gain))


FRAME = pd.DataFrame(COVARIANCE, NAMES, NAMES)
SKEW = np.triu(np.ones((COUNT, COUNT))) - np.tril(np.ones((COUNT, COUNT)))
MATRICES = {
    "lists": COVARIANCE.tolist(),
    "sparse": sparse.coo_matrix(COVARIANCE),
    "not symmetric": COVARIANCE + SKEW / 1e4,
    "labelled": FRAME,
    "rows in another order": FRAME[::-1],
    "columns in another order": FRAME[NAMES[::-1]],
    "rows that are only numbered": FRAME[::-1][NAMES[::-1]].reset_index(drop=True),
}


@pytest.mark.parametrize("kind", MATRICES)
def test_value(kind):
    term = quad_form(at_point(NAMES).x, MATRICES[kind])
    assert pyo.value(term) == close(POINT @ COVARIANCE @ POINT, 1e-12)
    assert term.polynomial_degree() == 2


def test_a_banded_matrix_stays_sparse():
    count = 20_000
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count))
    matrix = sparse.diags_array([2.0, -1.0], offsets=[0, 1], shape=(count, count))
    m.cost = pyo.Objective(expr=quad_form(m.x, matrix) - sum(m.x.values()))
    x = sparse.linalg.spsolve(sparse.csc_array(matrix + matrix.T), np.ones(count))
    assert solve(m).objective == close(-x.sum() / 2)


def test_later_edits_of_the_array_change_nothing():
    m, matrix = at_point(), COVARIANCE.copy()
    term = quad_form(m.x, matrix)
    matrix[:] = 0
    assert pyo.value(term) == close(POINT @ COVARIANCE @ POINT, 1e-12)


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (COVARIANCE[:5], "expected a square matrix"),
        (COVARIANCE[:5, :5], r"has shape \(5, 5\)"),
        (FRAME.where(SKEW < 1), "missing or infinite"),
        (FRAME.rename(index={NAMES[0]: "other"}), "Only in the rows of matrix"),
        (FRAME.rename(columns={NAMES[0]: "other"}), "'other'"),
    ],
)
def test_a_bad_matrix_is_refused(matrix, words):
    with pytest.raises(InputError, match=f"quad_form: .*{words}"):
        quad_form(at_point(NAMES).x, matrix)


def test_arguments_must_be_linear():
    with pytest.raises(InputError, match="is not linear"):
        quad_form(np.array(at_point().x) ** 2, COVARIANCE)


def test_a_position_cannot_be_one():
    m = at_point()
    with pytest.raises(InputError, match="is not linear"):
        m.risk = BOOK.block(m, positions=[quad_form(m.x, COVARIANCE)] * COUNT)


def test_an_indefinite_matrix_is_refused_by_name():
    m = BOOK.model()
    m.gain.set_value(quad_form(m.x, COVARIANCE))
    with pytest.raises(InputError, match=r"The term quad_form\(\[x\[0\].* not convex"):
        solve(m)
