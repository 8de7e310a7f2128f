"""`calibrate`: the working limits, the solve under them, and how it can fail."""

import itertools
import pickle
from functools import cache
from statistics import NormalDist

import numpy as np
import oracle
import pyomo.environ as pyo
import pytest
from models import (
    assign,
    cardinality,
    close,
    long_only,
    long_short,
    single,
    state,
    values,
)

from pyomo_cvarcut import (
    CDaRConstraint,
    DominanceConstraint,
    EVaRConstraint,
    InputError,
    SolveError,
    VaRConstraint,
    calibrate,
    cross_validate,
    solve,
)
from pyomo_cvarcut._analysis.validation.preconditions import refuse_rigid_caps
from pyomo_cvarcut._solve.reading.translation import Translation

BOOK = long_short(400, 20)
BOOK.limit *= 1.5


def quietly(model, folds=5, **keywords):
    return calibrate(model, folds=folds, progress=False, **keywords)


def assured(table, assurance=0.5):
    errors = NormalDist().inv_cdf(assurance)
    return table["new_risk"] + errors * table["standard_error"]


@pytest.mark.parametrize("assurance", [0.3, 0.5, 0.9])
def test_it_solves_under_a_working_limit_that_meets_the_stated_one(assurance):
    m = BOOK.model()
    before, result = state(m), quietly(m, assurance=assurance, verify=True)
    table, row = result.validation, result.validation.loc["risk"]
    assert table.columns[-1] == "working_limit" and row["limit"] == BOOK.limit
    assert 0.98 * BOOK.limit < assured(table, assurance).item() < 1.00001 * BOOK.limit
    best = BOOK.best(limit=row["working_limit"])
    assert result.status == "optimal" and result.objective == close(best)
    assert [pyo.value(m.gain), result.certificate.bound] == close([best, best])
    assert [m.risk.risk(), row["risk"]] == close([row["working_limit"]] * 2)
    assert f"working limit is {row['working_limit']:.6g} for risk" in result.message
    assert state(m) == before

    m.cap.value = row["working_limit"]
    again = cross_validate(m, folds=5, progress=False)
    assert again.iloc[0, 1:].tolist() == close(row.iloc[1:4].tolist(), 1e-4)


def test_the_model_is_as_after_any_solve():
    m = BOOK.model()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    working = quietly(m).validation["working_limit"].item()
    slope = (BOOK.best(limit=working + 1e-7) - BOOK.best(limit=working)) / 1e-7
    assert m.risk.shadow_price() == close(slope, 1e-2) and m.budget in m.dual
    result = solve(m)
    assert result.objective == close(BOOK.best()) and result.validation is None


def test_the_limit_then_holds_on_new_scenarios():
    truths = []
    for seed in range(6):
        book = long_short(20_600, 30, seed)
        new, book.profits, book.limit = book.profits[600:], book.profits[:600], 0.03
        truths.append([])
        for tool in solve, quietly:
            tool(m := book.model())
            truths[-1].append(oracle.tail_mean(-new @ values(m.x), {0.1: 1}) / 0.03)
    before, after = np.mean(truths, axis=0)
    assert before > 1.12 and after == close(1, 0.06)


def test_several_limits_of_which_one_has_room():
    m = BOOK.model()
    m.wide = BOOK.block(m, confidence=0.5, limit=0.42 * BOOK.limit)
    m.loose = BOOK.block(m, limit=5 * BOOK.limit)
    table = quietly(m, assurance=0.8).validation
    assert (assured(table, 0.8) <= 1.00001 * table["limit"]).all()
    assert (assured(table, 0.8) / table["limit"]).max() > 0.97
    assert table["working_limit"]["loose"] == table["limit"]["loose"]
    working = table["working_limit"]
    risks = [
        BOOK.risk(limit=working["risk"]),
        BOOK.risk(tails={0.5: 1}, limit=working["wide"]),
    ]
    assert pyo.value(m.gain) == close(BOOK.optimum(*risks).objective)


def test_no_limit_is_ever_raised():
    result = quietly(BOOK.model(), assurance=1e-6)
    assert result.validation["working_limit"].item() == BOOK.limit
    assert result.objective == close(BOOK.best())
    assert "no limit had to be lowered" in result.message


def test_a_limit_below_zero():
    m = BOOK.model(offset=1, limit=BOOK.limit - 1)
    expected = quietly(BOOK.model()).validation["working_limit"].item()
    assert quietly(m).validation["working_limit"].item() + 1 == close(expected, 1e-3)


def test_a_limit_that_is_a_share_of_a_variable():
    m = BOOK.bare()
    m.total = pyo.Var()
    m.wealth = pyo.Constraint(expr=m.total == sum(m.x.values()))
    m.risk = BOOK.block(m, limit=BOOK.limit * m.total)
    m.gain.set_value(m.gain.expr + m.total - 1)
    assert quietly(m).objective == close(quietly(BOOK.model()).objective, 1e-4)


@pytest.mark.filterwarnings("ignore:Too few scenarios")
@pytest.mark.parametrize(
    "kind, keywords, limit",
    [
        (EVaRConstraint, {"confidence": 0.7}, 0.04),
        (VaRConstraint, {"confidence": 0.99}, 0.05),
        (CDaRConstraint, {"confidence": 0.8, "paths": np.arange(120) // 4}, 0.04),
        (DominanceConstraint, {"benchmark": np.linspace(-0.06, 0.06, 120)}, 0.025),
    ],
)
def test_each_kind_of_block(kind, keywords, limit):
    book = long_short(120, 6)
    m = book.bare()
    m.risk = kind(positions=m.x, profits=book.profits, limit=limit, **keywords)
    row = quietly(m, folds=3, assurance=0.7).validation.loc["risk"]
    assert m.risk.risk() == pytest.approx(row["risk"])
    assert row["risk"] - 1e-7 <= row["working_limit"] < limit
    assert assured(row, 0.7) <= limit + 1e-7


def test_integers():
    book = long_only(300, 8)
    book.limit *= 1.4
    m, _ = cardinality(book, 3)
    result = quietly(m, assurance=0.9)
    assert assured(result.validation, 0.9).item() <= 1.00001 * book.limit
    book.limit = result.validation["working_limit"].item()
    assert result.objective == close(cardinality(book, 3)[1].objective, 1e-4)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("spelling", ["body", "body in a ratio", "variable", "bounded"])
def test_a_risk_in_the_objective_is_not_corrected(spelling):
    m = BOOK.bare()
    m.level = pyo.Var(bounds=(0, 9 if spelling == "bounded" else None))
    m.risk = BOOK.block(m, limit=None if "body" in spelling else m.level)
    term = m.risk.body if "body" in spelling else m.level
    if spelling == "body in a ratio":
        m.gain.set_value(m.gain.expr / term)
    else:
        m.gain.set_value(m.gain.expr - term)
    plain, result = solve(m.clone()), quietly(m, assurance=0.9)
    row = result.validation.loc["risk"]
    assert result.objective == close(plain.objective) and row["new_risk"] > row["risk"]
    assert row["working_limit"] == pytest.approx(row["limit"], nan_ok=True)


def test_a_variable_limit_that_its_bound_holds_down_is_corrected():
    m = BOOK.bare()
    m.level = pyo.Var(bounds=(0, BOOK.limit))
    m.risk = BOOK.block(m, limit=m.level)
    m.gain.set_value(m.gain.expr - 1e-3 * m.level)
    assert quietly(m).validation["new_risk"].item() == close(BOOK.limit, 0.02)


@pytest.mark.parametrize("spelling", ["concave limit", "norm of the level"])
def test_a_limit_that_a_convex_term_holds_down_is_corrected(spelling):
    m = BOOK.bare()
    m.level = pyo.Var()
    if spelling == "concave limit":
        m.risk = BOOK.block(m, limit=BOOK.limit - abs(m.x[0]) / 1000)
    else:
        m.risk = BOOK.block(m, limit=m.level)
        m.capital = pyo.Constraint(expr=abs(m.level) + abs(m.x[0]) / 1000 <= BOOK.limit)
    row = quietly(m).validation.loc["risk"]
    assert row["risk"] < 0.95 * BOOK.limit and row["new_risk"] == close(
        BOOK.limit, 0.04
    )


def test_a_block_with_a_limit_and_a_body():
    m = BOOK.model()
    m.gain.set_value(m.gain.expr - 1e-3 * m.risk.body)
    row = quietly(m).validation.loc["risk"]
    assert row["new_risk"] == close(BOOK.limit, 0.02)
    assert m.risk.body.value == close(row["working_limit"])


@cache
def under_a_limit():
    return quietly(BOOK.model(), folds=3, assurance=0.8)


@pytest.mark.parametrize(
    "capped",
    [
        lambda body: body <= BOOK.limit,
        lambda body: 5 - 200 * body >= 5 - 200 * BOOK.limit,
        lambda body: (None, body / BOOK.limit, 1),
    ],
    ids=["plain", "reversed", "share"],
)
def test_a_plain_cap_on_a_body_is_a_limit(capped):
    m = BOOK.model(limit=None)
    m.capped = pyo.Constraint(expr=capped(m.risk.body))
    before, result = state(m), quietly(m, folds=3, assurance=0.8)
    assert result.validation.to_numpy() == close(under_a_limit().validation.to_numpy())
    assert result.objective == close(under_a_limit().objective) and state(m) == before


def test_a_bound_on_a_body_is_a_limit():
    m = BOOK.model(limit=9)
    m.risk.body.setub(BOOK.limit)
    table = quietly(m, folds=3, assurance=0.8).validation
    assert table.to_numpy() == close(under_a_limit().validation.to_numpy(), 1e-4)
    assert m.risk.body.ub == BOOK.limit


@pytest.mark.parametrize("spelling", ["sum", "curved", "variable", "limit", "offset"])
def test_other_constraints_on_bodies_are_tightened(spelling):
    """Each spelling says the same, so two risks that err together count as such."""
    m = BOOK.model(limit=None)
    body, cap = m.risk.body, BOOK.limit
    if spelling == "sum":
        m.twin = BOOK.block(m, limit=None)
        m.capped = pyo.Constraint(expr=body + m.twin.body <= 2 * cap)
    elif spelling == "curved":
        m.capped = pyo.Constraint(expr=pyo.exp(body) <= np.exp(cap))
    elif spelling == "variable":
        m.capital = pyo.Var(bounds=(0, cap))
        m.capped = pyo.Constraint(expr=body <= m.capital)
    elif spelling == "limit":
        m.twin = BOOK.block(m, limit=2 * cap - body)
    else:
        m.twin = BOOK.block(m, offset=-body, limit=2 * cap)
    table = quietly(m, folds=3, assurance=0.8).validation
    assert assured(table, 0.8)["risk"] <= 1.00001 * cap
    assert m.risk.risk() == close(under_a_limit().validation["risk"].item(), 0.01)


def test_constraints_that_only_measure_the_worst_risk_stay():
    m = BOOK.model(limit=None)
    m.wide, m.worst = BOOK.block(m, confidence=0.5, limit=None), pyo.Var()
    bodies = m.risk.body, 2.2 * m.wide.body
    m.above = pyo.Constraint([0, 1], rule=lambda m, i: bodies[i] <= m.worst)
    m.gain.set_value(m.gain.expr - m.worst)
    assert quietly(m, folds=3).objective == close(solve(m).objective)


def test_a_constraint_that_is_out_of_reach_is_named():
    m = single(np.linspace(0, 1, 200), (1, 1), confidence=0.5)
    m.capped = pyo.Constraint(expr=pyo.exp(m.risk.body) <= np.exp(0.78))
    result = quietly(m, 2, assurance=0.999, raise_exception_on_nonoptimal_result=False)
    assert result.status == "infeasible" and result.least_risks["capped"] > np.exp(0.78)


def test_a_body_under_a_root_is_refused_only_in_a_constraint():
    m = BOOK.model(limit=None)
    m.gain.set_value(m.gain.expr + pyo.sqrt(1 - m.risk.body))
    assert quietly(m, folds=2).objective == close(solve(m).objective)
    m.capped = pyo.Constraint(expr=pyo.sqrt(BOOK.limit - m.risk.body) >= 0)
    with pytest.raises(InputError, match=r"the term sqrt.* may have no value"):
        quietly(m)


def test_a_body_in_the_offset_of_drawdowns_is_refused():
    m = BOOK.model(limit=None)
    m.path = CDaRConstraint(
        positions=m.x, profits=BOOK.profits, offset=-m.risk.body, confidence=0, limit=9
    )
    with pytest.raises(InputError, match="offset of path holds a block's body"):
        quietly(m)


def test_a_constraint_that_only_a_named_solver_reads_is_refused():
    m = BOOK.model(limit=None)
    m.capped = pyo.Constraint(expr=pyo.exp(m.risk.body) <= 2)
    with pytest.raises(InputError, match="capped holds a block's body"):
        refuse_rigid_caps(Translation(m, 1e-6, for_highs=False))


@pytest.mark.filterwarnings("ignore:A limit is out of reach on")
def test_a_limit_that_is_out_of_reach_at_that_assurance():
    limit = 1.1 * BOOK.least_risk()
    m = BOOK.model(limit=limit)
    with pytest.raises(
        SolveError, match=r"assurance of 0\.99, a limit is out"
    ) as caught:
        quietly(m, assurance=0.99)
    result = caught.value.result
    assert (result.status, result.variables) == ("infeasible", "unchanged")
    assert result.least_risks == close(assured(result.validation, 0.99).to_dict())
    assert result.least_risks["risk"] > limit
    assert m.x[0].value is None and not len(m.risk.cuts)


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_a_working_limit_just_short_of_where_folds_go_out_of_reach(seed):
    book, keywords = long_only(500, 8, seed), {"folds": 5, "shuffle": False}
    lowered = book.model(limit=1.03 * book.least_risk())
    known = assured(cross_validate(lowered, progress=False, **keywords), 0.9).item()
    result = quietly(book.model(limit=1.01 * known), assurance=0.9, **keywords)
    assert assured(result.validation, 0.9).item() <= 1.01 * known


def test_a_risk_that_no_position_can_lower():
    losses = np.linspace(0, 1, 200)
    m = single(losses, (1, 1), confidence=0.5, limit=0.78)
    assert quietly(m).status == "optimal"
    result = quietly(m, assurance=0.999, raise_exception_on_nonoptimal_result=False)
    assert result.status == "infeasible"


def test_an_infeasible_model_ends_as_a_solve_does():
    result = quietly(BOOK.model(limit=-1), raise_exception_on_nonoptimal_result=False)
    assert result.least_risks == {"risk": close(BOOK.least_risk())}
    assert result.conflict and result.validation is None


def test_ctrl_c_in_any_round_leaves_the_model():
    m, rounds = BOOK.model(), []
    quietly(m.clone(), callback=rounds.append)
    assign(m.x, 0.5)
    for last in 0, len(rounds) // 2, len(rounds) - 1:
        count = itertools.count()

        def interrupt(progress, count=count, last=last):
            if next(count) == last:
                raise KeyboardInterrupt

        with pytest.raises(SolveError, match="interrupted") as caught:
            quietly(m, callback=interrupt)
        assert caught.value.result.variables == "unchanged"
        assert (values(m.x) == 0.5).all() and not len(m.risk.cuts)


def test_progress(capsys):
    calibrate(BOOK.model(), folds=3)
    out, err = capsys.readouterr()
    assert not out and "calibrate, trial 2 [" in err and err.endswith("] 4/4\n")


def test_the_result_pickles():
    result = quietly(BOOK.model())
    assert pickle.loads(pickle.dumps(result)).validation.equals(result.validation)


@pytest.mark.parametrize("assurance", [0, 1, 90, np.nan, "high", None, True])
def test_a_bad_assurance(assurance):
    with pytest.raises(InputError, match="expected a probability between 0 and 1"):
        calibrate(BOOK.model(), assurance=assurance)
