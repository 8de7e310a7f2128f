"""`cross_validate`, against folds that the oracle solves on copies of the rows."""

import itertools
import os
import signal
from dataclasses import replace

import numpy as np
import oracle
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import (
    METHODS,
    allocations,
    assign,
    close,
    dot,
    long_only,
    long_short,
    need,
    single,
    state,
    values,
)
from scipy import sparse

from pyomo_cvarcut import (
    CDaRConstraint,
    CVaRConstraint,
    DominanceConstraint,
    EVaRConstraint,
    FactorScenarios,
    InputError,
    SolveError,
    VaRConstraint,
    cross_validate,
    solve,
    summary,
)

BOOK = long_short(300, 12)
FOLDS = 4
OF_ROW = np.arange(300) * FOLDS // 300
CHANCES = np.random.default_rng(0).dirichlet(np.full(300, 8))
OFFSETS = np.random.default_rng(1).normal(0, 0.001, 300)
short_tails = pytest.mark.filterwarnings("ignore:Too few scenarios")


def in_order(model, folds=FOLDS, **keywords):
    return cross_validate(model, folds=folds, shuffle=False, progress=False, **keywords)


def on_rows(risk, rows):
    """The oracle's risk, on copies of some of its scenarios."""
    chances = risk.probabilities[rows]
    parts = {
        "losses": risk.losses[rows],
        "offsets": np.broadcast_to(risk.offsets, len(rows))[rows],
        "probabilities": chances / chances.sum(),
        "owners": None,
    }
    if isinstance(risk, oracle.Dominance):
        parts["benchmark"] = risk.benchmark[rows]
    return replace(risk, **parts)


def for_all_rows(own, pooled):
    """The gap between the two risks, scaled from the rows that a fold has to all."""
    return own + (pooled - own) * (1 - 1 / FOLDS) ** 0.5


def by_hand(risks, optimum, of_row=OF_ROW):
    """The new risks, given how to find the optimum under some risks."""
    pooled = np.zeros((len(risks), len(of_row)))
    for fold in np.unique(of_row):
        z = optimum(*(on_rows(risk, of_row != fold) for risk in risks)).z
        for losses, risk in zip(pooled, risks, strict=True):
            losses[of_row == fold] = risk.scenario_losses(z)[of_row == fold]
    estimates, z = [], optimum(*risks).z
    for losses, risk in zip(pooled, risks, strict=True):
        weights, constant = risk.weigh(losses)
        estimates.append(for_all_rows(risk.value(z), weights @ losses + constant))
    return estimates


(NEW_RISK,) = by_hand([BOOK.risk()], BOOK.optimum)


@pytest.mark.parametrize("method", METHODS)
def test_the_table(method):
    table = in_order(BOOK.model(), method=method)
    assert table.columns.tolist() == ["limit", "risk", "new_risk", "standard_error"]
    assert table.index.tolist() == ["risk"]
    assert table.iloc[0, :3].tolist() == close([BOOK.limit, BOOK.limit, NEW_RISK], 1e-3)
    assert 1.02 * BOOK.limit < NEW_RISK


@pytest.mark.parametrize(
    "ours, theirs",
    [
        ({"probabilities": CHANCES}, {"probabilities": CHANCES}),
        ({"offset": OFFSETS}, {"offsets": -OFFSETS}),
        ({"offset": 0.002}, {"offsets": -0.002}),
        ({"confidence": {0.9: 0.5, 0.5: 0.7}}, {"tails": {0.1: 0.5, 0.5: 0.7}}),
        ({"spectrum": [1 / 30] * 30}, {}),
    ],
    ids=["probabilities", "offsets", "shift", "mix", "spectrum"],
)
def test_keywords_of_the_block(ours, theirs):
    expected = by_hand([BOOK.risk(**theirs)], BOOK.optimum)
    assert in_order(BOOK.model(**ours))["new_risk"].tolist() == close(expected)


def test_an_offset_that_follows_the_positions():
    m, premiums = BOOK.bare(), np.linspace(0, 0.004, 12)
    m.risk = BOOK.block(m, offset=dot(premiums, m.x))
    expected = by_hand([BOOK.risk(losses=-BOOK.profits - premiums)], BOOK.optimum)
    assert in_order(m)["new_risk"].tolist() == close(expected)


def test_several_limits_in_an_indexed_block():
    tails, limits = [0.1, 0.4], [BOOK.limit, 0.5 * BOOK.limit]
    m = BOOK.bare()
    m.risk = CVaRConstraint(
        [0, 1],
        positions=m.x,
        profits=BOOK.profits,
        confidence=lambda m, i: 1 - tails[i],
        limit=lambda m, i: limits[i],
    )
    m.off = BOOK.block(m, limit=-1)
    m.off.deactivate()
    risks = [
        BOOK.risk(tails={t: 1}, limit=c) for t, c in zip(tails, limits, strict=True)
    ]
    table = in_order(m)
    assert table.index.tolist() == ["risk[0]", "risk[1]"]
    assert table["new_risk"].tolist() == close(by_hand(risks, BOOK.optimum))


def lazy(matrix):
    return pytest.importorskip("dask.array").from_array(matrix, chunks=(70, -1))


def lazy_frame(matrix):
    return pytest.importorskip("dask.dataframe").from_pandas(pd.DataFrame(matrix), 3)


def polars_plan(matrix):
    return pytest.importorskip("polars").DataFrame(matrix).lazy()


def factors(matrix):
    return FactorScenarios(matrix / 2, 2 * np.eye(12))


@pytest.mark.parametrize(
    "container",
    [pd.DataFrame, sparse.csc_array, factors, lazy, lazy_frame, polars_plan],
)
@pytest.mark.parametrize("memory", [None, 0])
def test_every_source(container, memory):
    m = BOOK.model(profits=container(BOOK.profits))
    assert in_order(m, working_memory=memory)["new_risk"].item() == close(NEW_RISK)


def test_scenarios_as_expressions():
    m = BOOK.bare()
    profits = [dot(row, m.x) for row in BOOK.profits]
    m.risk = CVaRConstraint(profits=profits, confidence=0.9, limit=m.cap)
    assert in_order(m)["new_risk"].item() == close(NEW_RISK)


@pytest.mark.parametrize("method", METHODS)
def test_variables_that_equalities_define_are_no_recourse(method):
    m = BOOK.bare()
    m.profit = pyo.Var(range(300))
    m.defined = pyo.Constraint(
        range(300), rule=lambda m, j: m.profit[j] == dot(BOOK.profits[j], m.x)
    )
    m.risk = CVaRConstraint(profits=m.profit, confidence=0.9, limit=m.cap)
    assert in_order(m, method=method)["new_risk"].item() == close(NEW_RISK, 1e-3)


def test_rare_losses():
    """Most years have none, and a solve leaves most of those out."""
    rng = np.random.default_rng(0)
    losses = rng.pareto(3, (1000, 8)) * (rng.random((1000, 8)) < 0.02)
    gain, risk = rng.uniform(1, 2, 8), oracle.Risk(losses, {0.04: 1}, limit=0.5)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), bounds=(0, 1))
    m.gain = pyo.Objective(expr=dot(gain, m.x), sense=pyo.maximize)
    m.risk = CVaRConstraint(
        positions=m.x, losses=sparse.csr_array(losses), return_period=25, limit=0.5
    )
    expected = by_hand(
        [risk], lambda *r: oracle.maximise(gain, r, 0, 1), np.arange(1000) // 250
    )
    assert in_order(m)["new_risk"].tolist() == close(expected)


@short_tails
def test_entropic_value_at_risk():
    book = long_only(300, 5)
    m, limit = book.bare(), 1.4 * book.limit
    m.risk = EVaRConstraint(
        positions=m.x, profits=book.profits, confidence=0.9, limit=limit
    )
    risk = oracle.Entropic(-book.profits, {0.1: 1}, limit)
    assert in_order(m)["new_risk"].tolist() == close(
        by_hand([risk], book.optimum), 1e-3
    )


@short_tails
def test_dominance_over_the_benchmark_of_the_same_scenarios():
    book = long_only(60, 5)
    m, benchmark = book.bare(), book.profits.mean(axis=1)
    m.risk = DominanceConstraint(
        positions=m.x, profits=book.profits, benchmark=benchmark
    )
    risk = oracle.Dominance(-book.profits, {}, benchmark=-benchmark)
    expected = by_hand([risk], book.optimum, np.arange(60) // 15)
    assert in_order(m)["new_risk"].tolist() == close(expected, 1e-3)


@short_tails
def test_value_at_risk():
    book = long_only(16, 4, seed=1)
    m, limit = book.bare(), 0.7 * book.limit
    m.risk = VaRConstraint(
        positions=m.x, profits=book.profits, confidence=0.9, limit=limit
    )
    risk = oracle.Quantile(-book.profits, {0.1: 1}, limit)
    expected = by_hand([risk], book.optimum, np.arange(16) // 4)
    assert in_order(m)["new_risk"].tolist() == close(expected, 1e-4)


@short_tails
@pytest.mark.parametrize("length", [10, 80], ids=["paths", "one path"])
def test_drawdowns(length):
    """The stretches of one path are joined again, for the solves and for the risk."""
    book, paths, of_row = long_only(80, 4), np.arange(80) // length, np.arange(80) // 20
    risk = oracle.drawdown(book.risk(), paths)
    limit = 1.5 * risk.value(np.full(4, 0.25))
    m = book.bare()
    m.risk = CDaRConstraint(
        positions=m.x, profits=book.profits, paths=paths, confidence=0.9, limit=limit
    )
    pooled = np.zeros(80)
    for is_out in of_row == np.arange(4)[:, None]:
        rest = book.risk(losses=-book.profits[~is_out], limit=limit)
        x = book.optimum(oracle.drawdown(rest, paths[~is_out])).z
        pooled[is_out] = -book.profits[is_out] @ x
    expected = oracle.drawdown(book.risk(losses=pooled[:, None]), paths).value([1])
    own = risk.value(book.optimum(replace(risk, limit=limit)).z)
    assert in_order(m)["new_risk"].item() == close(for_all_rows(own, expected))


def test_integers_whatever_the_variables_hold():
    rng = np.random.default_rng(0)
    losses, gain = rng.lognormal(size=(300, 10)), rng.uniform(1, 2, 10)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(10), domain=pyo.Binary)
    m.gain = pyo.Objective(expr=dot(gain, m.x), sense=pyo.maximize)
    m.risk = CVaRConstraint(positions=m.x, losses=losses, confidence=0.9, limit=17)
    expected = by_hand(
        [oracle.Risk(losses, {0.1: 1}, 17)],
        lambda *risks: oracle.maximise(gain, risks, 0, 1, (), True),
    )
    assert in_order(m)["new_risk"].tolist() == close(expected)
    cold = in_order(m, rel_gap=0.5).loc["risk"]
    solve(m)
    warm = in_order(m, rel_gap=0.5).loc["risk"]
    # The solve on all scenarios may start from the values, but no fold's does.
    moved = for_all_rows(warm["risk"] - cold["risk"], 0)
    assert warm["new_risk"] == close(cold["new_risk"] + moved, 1e-9)


@pytest.mark.parametrize("solver", ["glpk", "cbc"])
def test_other_solvers(solver):
    table = in_order(BOOK.model(), solver=need(solver))
    assert table["new_risk"].item() == close(NEW_RISK, 1e-3)


@pytest.mark.parametrize("spelling", ["body", "variable"])
def test_a_risk_in_the_objective(spelling):
    m = BOOK.bare()
    m.level = pyo.Var()
    m.risk = BOOK.block(m, limit=None if spelling == "body" else m.level)
    m.gain.set_value(m.gain.expr - (m.risk.body if spelling == "body" else m.level))
    free = np.eye(13)[-1]
    risk = BOOK.risk(losses=np.pad(-BOOK.profits, [(0, 0), (0, 1)]), limit=0)
    risk.limit_terms, bound = free, np.where(free, np.inf, 0.5)

    def optimum(*risks):
        rows = [(1, 1 - free, 1)]
        return oracle.maximise(np.append(BOOK.gain, -1), risks, -bound, bound, rows)

    row, least = in_order(m).loc["risk"], optimum(risk).z[-1]
    assert [row["risk"], row["new_risk"]] == close([least, *by_hand([risk], optimum)])
    assert (
        np.isnan(row["limit"]) if spelling == "body" else row["limit"] == close(least)
    )


def test_a_body_that_nothing_uses_has_its_row():
    m = BOOK.model()
    m.watched = BOOK.block(m, limit=None)
    m.gain.set_value(m.gain.expr - 0 * m.watched.body)
    assert in_order(m)["new_risk"].to_dict() == close(
        {"risk": NEW_RISK, "watched": NEW_RISK}
    )


def test_a_mean_as_a_block_is_refitted():
    m = BOOK.model()
    m.mean = BOOK.block(m, confidence=0, limit=None)
    m.gain.set_value(-m.mean.body)

    def optimum(risk):
        return replace(BOOK, gain=-risk.losses.mean(axis=0)).optimum(risk)

    assert [in_order(m)["new_risk"]["risk"]] == close(by_hand([BOOK.risk()], optimum))


def test_positions_that_cannot_move_have_no_bias():
    losses = np.random.default_rng(0).normal(size=500)
    m = single(losses, (0, 1), confidence=0.9, limit=9)
    row = cross_validate(m, progress=False).loc["risk"]
    assert row["new_risk"] == close(row["risk"], 1e-12)
    assert row["risk"] == close(oracle.tail_mean(losses, {0.1: 1}), 1e-12)


@pytest.mark.parametrize("kind", [CVaRConstraint, VaRConstraint, EVaRConstraint])
def test_the_standard_error_is_the_spread_over_samples(kind):
    rows = []
    for losses in np.random.default_rng(0).uniform(size=(60, 600, 1)) ** 3:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(1, 1))
        m.risk = kind(positions=[m.x], losses=losses, confidence=0.8, limit=9)
        rows.append(cross_validate(m, folds=2, progress=False))
    table = pd.concat(rows)
    assert table["standard_error"].mean() == close(table["new_risk"].std(), 0.2)


def test_the_standard_error_of_a_series_allows_for_its_memory():
    losses = np.repeat(np.random.default_rng(0).normal(size=252), 10) + np.linspace(
        0, 1e-3, 2520
    )
    m = single(losses, (0, 1), confidence=0.8, limit=9)
    shuffled = cross_validate(m, progress=False)["standard_error"].item()
    assert in_order(m)["standard_error"].item() == close(10**0.5 * shuffled, 0.35)


def test_one_row_for_all_years_without_a_loss_adds_no_error():
    losses = np.random.default_rng(0).exponential(size=2000)
    chances = np.append(np.full(2000, 0.2 / 2000), 0.8)
    errors = [
        cross_validate(single(rows, (0, 1), limit=9, **keywords), progress=False)
        for rows, keywords in [
            (losses, {"return_period": 10}),
            ([*losses, 0], {"return_period": 50, "probabilities": chances}),
        ]
    ]
    assert errors[1].to_numpy() == close(errors[0].to_numpy(), 0.25)


def test_the_estimate_is_near_the_truth():
    errors, biases = [], []
    for seed in range(8):
        book = long_short(20_600, 40, seed)
        new, book.profits = book.profits[600:], book.profits[:600]
        estimate = cross_validate(m := book.model(), progress=False)["new_risk"].item()
        solve(m)
        truth = oracle.tail_mean(-new @ values(m.x), {0.1: 1})
        errors.append((estimate - truth) / book.limit)
        biases.append(truth / book.limit - 1)
    assert abs(np.mean(errors)) < 0.06 < 0.12 < np.mean(biases)


def test_the_seed_decides_the_folds():
    first, again, other = (
        cross_validate(BOOK.model(), seed=seed, progress=False) for seed in (1, 1, 2)
    )
    assert first.equals(again) and first["new_risk"].item() != other["new_risk"].item()
    assert in_order(BOOK.model(), seed=1).equals(in_order(BOOK.model(), seed=2))


def test_folds_do_not_copy_the_matrix():
    book = long_only(60_000, 60, tail=0.005)
    m = book.model()
    with allocations() as made:
        cross_validate(m, folds=3, progress=False)
    assert made.peak < book.profits.nbytes / 2


def everything(m):
    prices = summary(m)["shadow_price"].tolist()
    stale = [each.stale for each in m.x.values()]
    return state(m), values(m.x).tolist(), stale, list(m.risk.cuts.values()), prices


def test_the_model_is_left_as_it_was():
    m, seen = BOOK.model(), []
    cross_validate(m, progress=False, callback=lambda p: seen.append(values(m.x).sum()))
    assert seen == close([1] * len(seen)) and len(seen) > 10
    assert m.x[0].value is None and not len(m.risk.cuts)
    solve(m)
    before = everything(m)
    cross_validate(m, progress=False)
    assert everything(m) == before
    assert solve(m).objective == close(BOOK.best())


@pytest.mark.parametrize("after", [0, 12])
def test_ctrl_c(after):
    m, rounds = BOOK.model(), itertools.count()
    assign(m.x, 0.5)

    def interrupt(progress):
        if next(rounds) == after:
            os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        cross_validate(m, progress=False, callback=interrupt)
    assert (values(m.x) == 0.5).all() and not len(m.risk.cuts)


def test_a_callback_may_stop_it_but_not_change_the_model():
    m = BOOK.model()
    with pytest.raises(SolveError, match="callback stopped"):
        in_order(m, callback=lambda progress: True)
    with pytest.raises(InputError, match=r"cross_validate\(\) may not change"):
        in_order(m, callback=lambda progress: m.x.setub(0.4))
    assert m.x[0].value is None


def test_progress(capsys):
    cross_validate(BOOK.model(), folds=3)
    out, err = capsys.readouterr()
    assert not out and err.endswith("] 4/4\n") and "cross_validate [" in err
    cross_validate(BOOK.model(), folds=3, tee=True)
    out, err = capsys.readouterr()
    assert not err and out.count("iteration") == 4


def test_an_infeasible_model_is_explained():
    m = BOOK.model(limit=-1)
    with pytest.raises(SolveError, match="least reachable risk") as caught:
        in_order(m)
    assert caught.value.result.least_risks == {"risk": close(BOOK.least_risk())}
    assert m.risk in caught.value.result.conflict and not len(m.risk.cuts)
    with pytest.warns(UserWarning, match="status infeasible"):
        table = in_order(m, raise_exception_on_nonoptimal_result=False)
    assert table.index.tolist() == ["risk"] and table.isna().all(axis=None)


def one_position(losses, limit):
    return single(losses, (1, 2), confidence=0.5, limit=limit)


def test_a_fold_on_which_the_limit_is_out_of_reach_is_named_and_left_out():
    losses = np.linspace(1, 2, 100)  # Without its first quarter, the tail is 1.82.
    of_row, pooled = np.arange(100) // 25, []
    for fold in 2, 3:
        rest = oracle.tail_mean(losses[of_row != fold], {0.5: 1})
        pooled += [*losses[of_row == fold] * 1.79 / rest]
    with pytest.warns(UserWarning, match="out of reach on 2 of the 4 folds"):
        table = in_order(one_position(losses, 1.79))
    expected = for_all_rows(1.79, oracle.tail_mean(pooled, {0.5: 1}))
    assert table["new_risk"].item() == close(expected)


def test_too_few_folds_in_reach():
    losses = np.repeat([1, 1, 1, 5], 25)
    with pytest.raises(SolveError, match="out of reach on 3 of the 4 folds"):
        in_order(one_position(losses, 3.1))


def test_a_position_that_only_one_fold_holds_back():
    m = single([0] * 99 + [1], (0, None), confidence=0.5, limit=1)
    with pytest.raises(SolveError, match="Without fold 4 the model is unbounded"):
        in_order(m)


def test_solves_that_end_early_are_named():
    with pytest.raises(SolveError, match="time limit"):
        in_order(BOOK.model(), time_limit=0)
    m = BOOK.bare()
    m.risk = BOOK.block(m, limit=None)
    m.gain.set_value(-m.risk.body)
    with pytest.warns(UserWarning, match="5 solves ended with status iteration_limit"):
        in_order(m, max_iterations=3, method="paper")


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"folds": 1}, "folds is 1; expected a whole number from 2"),
        ({"folds": 2.5}, "folds is 2.5"),
        ({"folds": True}, "folds is True"),
        ({"folds": 301}, "scenarios of risk can be split into at most 300"),
        ({"shuffle": "no"}, "shuffle is 'no'"),
        ({"seed": -1}, "seed is -1"),
        ({"seed": "a"}, "seed is 'a'"),
        ({"tolerance": 2}, "tolerance is 2"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(InputError, match=message):
        cross_validate(BOOK.model(), **keywords)
