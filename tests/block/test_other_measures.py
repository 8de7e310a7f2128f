"""Drawdown, entropic and dominance limits: values, optima, and what they refuse."""

import pickle

import clarabel
import numpy as np
import oracle
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import (
    METHODS,
    assign,
    attempt,
    close,
    dot,
    long_only,
    long_short,
    need,
    values,
)
from scipy import sparse

from pyomo_cvarcut import (
    CDaRConstraint,
    DominanceConstraint,
    EVaRConstraint,
    InputError,
    frontier,
    read_loss_table,
    solve,
)
from pyomo_cvarcut._algorithms.tuning import Tuning

BOOK = long_only(48, 5)
PATHS = np.repeat([0, 1, 2], [20, 12, 16])
BENCHMARK = BOOK.profits.mean(axis=1)
KINDS = {
    "cdar": (
        CDaRConstraint,
        {"confidence": 0.8, "paths": PATHS},
        oracle.drawdown(oracle.Risk(-BOOK.profits, {0.2: 1}), PATHS),
    ),
    "evar": (
        EVaRConstraint,
        {"return_period": 5},
        oracle.Entropic(-BOOK.profits, {0.2: 1}),
    ),
    "dominance": (
        DominanceConstraint,
        {"benchmark": BENCHMARK},
        oracle.Dominance(-BOOK.profits, {}, benchmark=-BENCHMARK),
    ),
}
every_kind = pytest.mark.parametrize("name", KINDS)


def alone(kind, losses, **keywords):
    """The block on one unit of one position."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0], initialize=1)
    column = losses.to_frame(0) if isinstance(losses, pd.Series) else np.c_[losses]
    m.risk = kind(positions=m.x, losses=column, **{"limit": 0} | keywords)
    return m


def limited(name, **more):
    """The model, at a limit that binds, and the oracle's optimum at any limit."""
    kind, keywords, risk = KINDS[name]
    m = BOOK.bare()
    m.cap = risk.value(np.full(5, 0.2)) + 0.002
    given = {"positions": m.x, "profits": BOOK.profits, "limit": m.cap} | keywords
    m.risk = kind(**given | more)

    def best(limit):
        return BOOK.optimum(type(risk)(**vars(risk) | {"limit": limit})).objective

    return m, best


@every_kind
@pytest.mark.parametrize("method", METHODS)
def test_optimum_certificate_contributions_and_price(name, method):
    m, best = limited(name)
    result, limit = solve(m, method=method, verify=True), m.cap.value
    assert (
        result.objective == close(best(limit), 1e-4) and result.certificate.gap < 1e-5
    )
    assert (
        m.risk.risk() == close(KINDS[name][2].value(values(m.x)), 1e-7) == close(limit)
    )
    assert m.risk.contributions().sum() == close(limit)
    shares = m.risk.marginal_risks() * values(m.x)
    assert shares.tolist() == pytest.approx(m.risk.contributions().tolist()[:5])
    step = 5e-4
    left, right = (
        abs(best(limit + d) - result.objective) / step for d in (-step, step)
    )
    assert 0.98 * right <= m.risk.shadow_price() <= 1.02 * left


@every_kind
def test_frontier_clone_and_pickle(name):
    m, best = limited(name)
    solve(m)
    m = pickle.loads(pickle.dumps(m.clone()))
    table = frontier(m, m.risk, points=4, progress=False).table[1:]
    assert table["objective"].tolist() == close(list(map(best, table["limit"])), 1e-3)


@every_kind
@pytest.mark.parametrize("solver", ["glpk", "gurobi_direct"])
def test_other_solvers(name, solver):
    m, best = limited(name)
    assert solve(m, solver=need(solver)).objective == close(best(m.cap.value), 1e-4)


@every_kind
def test_indexed_blocks_and_the_guard(name):
    kind, keywords, _ = KINDS[name]
    m, best = limited(name)
    m.risk.deactivate()
    limits = {"tight": m.cap.value, "loose": 1}
    m.both = kind(
        list(limits), positions=m.x, profits=BOOK.profits, limit=limits, **keywords
    )
    assert solve(m).objective == close(best(m.cap.value), 1e-4)
    assert m.both["loose"].shadow_price() == 0
    with pytest.raises(InputError, match=f"{kind.__name__} both"):
        pyo.SolverFactory("appsi_highs").solve(m)


@pytest.mark.parametrize("name", ["cdar", "dominance"])
@pytest.mark.parametrize("as_expressions", [False, True])
def test_the_reformulation_agrees(name, as_expressions):
    m, _ = limited(name)
    kind, keywords, _ = KINDS[name]
    m.del_component("risk")
    data = {"positions": m.x, "profits": BOOK.profits}
    if as_expressions:
        data = {"profits": [dot(row, m.x) for row in BOOK.profits]}
    m.risk = kind(**data, limit=m.cap, offset=0.002 * m.x[0] - 2e-4, **keywords)
    plain = pyo.TransformationFactory("cvarcut.reformulate").create_using(m)
    pyo.SolverFactory("appsi_highs").solve(plain)
    assert solve(m).objective == close(plain.gain()) and m.risk.shadow_price() > 0
    with m.risk.relaxed():
        pyo.SolverFactory("appsi_highs").solve(m)
    assert m.gain() == close(plain.gain())


def test_what_has_no_reformulation_says_why():
    with pytest.raises(InputError, match="exponential cone"):
        pyo.TransformationFactory("cvarcut.reformulate").apply_to(limited("evar")[0])
    many = np.arange(200_000.0)
    with pytest.raises(InputError, match="GB of memory"):
        m = alone(DominanceConstraint, many, benchmark=many)
        pyo.TransformationFactory("cvarcut.reformulate").apply_to(m)


@every_kind
def test_cuts_that_keep_only_their_point(name):
    m, best = limited(name)
    for _ in range(2):
        result = solve(m, verify=True, _tuning=Tuning(max_stored_cut_rows=0))
        assert result.objective == close(best(m.cap.value), 1e-4)
        assert result.certificate.gap < 1e-5


# Drawdown

LOSSES = [2.0, -1, 3, -9, 1, 1]


@pytest.mark.parametrize(
    "keywords, drawdowns, risk",
    [
        ({"confidence": 0}, [2, 1, 4, 0, 1, 2], 10 / 6),
        ({"return_period": 6}, [2, 1, 4, 0, 1, 2], 4),
        ({"spectrum": [0.5, 0.5]}, [2, 1, 4, 0, 1, 2], 3),
        ({"confidence": 0, "offset": 1}, [3, 3, 7, 0, 2, 4], 19 / 6),
        ({"confidence": 0, "paths": list("aabbbb")}, [2, 1, 3, 0, 1, 2], 1.5),
        ({"confidence": 0, "paths": list("ababab")}, [2, 0, 5, 0, 6, 1], 14 / 6),
        (
            {"confidence": 0, "paths": list("bbbbba"), "probabilities": [1, 0]},
            [2, 1, 4, 0, 1, 1],
            1.6,
        ),
        (
            {
                "confidence": 0,
                "paths": list("bbbbba"),
                "probabilities": {"a": 1, "b": 0},
            },
            [2, 1, 4, 0, 1, 1],
            1,
        ),
    ],
)
def test_known_drawdowns(keywords, drawdowns, risk):
    block = (m := alone(CDaRConstraint, LOSSES, **keywords)).risk
    assert block.scenario_losses().tolist() == drawdowns
    assert block.risk() == pytest.approx(risk) == m.risk.contributions().sum()


DAYS = pd.date_range("2020-01-01", periods=6)


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.to_period(),
        DAYS.date,
        DAYS.astype(str),
        pd.MultiIndex.from_product([["a"], DAYS]),
    ],
    ids=["timestamps", "periods", "dates", "text", "levels"],
)
def test_dates_out_of_order_are_refused(index):
    losses = pd.Series(LOSSES, index)
    m = alone(CDaRConstraint, losses, return_period=6)
    with pytest.raises(InputError, match=r"not in time order.*sort_index"):
        alone(CDaRConstraint, losses[::-1], return_period=6)
    with pytest.raises(InputError, match="not in time order"):
        m.risk.set_scenarios(losses=losses.iloc[[0, 2, 1]].to_frame(0))
    assert m.risk.risk() == 4


def test_dates_may_start_again_on_each_path():
    losses = pd.Series(LOSSES, [*DAYS[:3], *DAYS[:3]])
    paths = pd.Series(list("aaabbb"), losses.index)
    assert alone(
        CDaRConstraint, losses, confidence=0, paths=paths
    ).risk.risk() == close(10 / 6)
    with pytest.raises(InputError, match="give paths"):
        alone(CDaRConstraint, losses, confidence=0)


def test_paths_are_matched_by_label():
    paths = pd.Series(list("aabbbb"), DAYS)[::-1]
    m = alone(CDaRConstraint, pd.Series(LOSSES, DAYS), confidence=0, paths=paths)
    assert m.risk.scenario_losses().tolist() == [2, 1, 3, 0, 1, 2]


@pytest.mark.parametrize(
    "keywords, text",
    [
        ({"paths": [0, 1]}, "a label for each of the 6 rows"),
        ({"paths": [0, 0, None, 1, 1, 1]}, "no label for row 2"),
        ({"probabilities": [1 / 6] * 6}, "by path, and there are 1"),
    ],
)
def test_bad_paths(keywords, text):
    with pytest.raises(InputError, match=text):
        alone(CDaRConstraint, LOSSES, confidence=0.5, **keywords)


def test_the_largest_event_has_no_drawdown():
    rows = {"year": [1, 1, 2], "event": [1, 2, 3], "contract": 0, "loss": 1.0}
    m, table = pyo.ConcreteModel(), read_loss_table(pd.DataFrame(rows), years=3)
    m.x = pyo.Var([0], initialize=1)
    keywords = {"positions": m.x, "return_period": 3, "limit": 1, "offset": -0.5}
    m.fall = CDaRConstraint(losses=table.aggregate(), **keywords)
    assert m.fall.risk() == 2
    with pytest.raises(InputError, match="Give aggregate"):
        m.other = CDaRConstraint(losses=table.occurrence(), **keywords)


def test_other_scenarios_come_with_their_paths_or_benchmark():
    m = alone(CDaRConstraint, LOSSES, confidence=0, paths=list("aabbbb"))
    assert m.risk.risk(losses=[[1], [1]], paths=[0, 1]) == 1
    with pytest.raises(InputError, match="give paths"):
        m.risk.risk(losses=[[1], [1]])
    with pytest.raises(InputError, match="Give paths too"):
        m.risk.set_scenarios(losses=[[1], [1]])
    m = alone(DominanceConstraint, [1, 3], benchmark=[0, 1])
    m.risk.set_scenarios(profits=[[-1], [-4]])
    assert m.risk.risk() == 3
    m.risk.set_scenarios(profits=[[-5]], benchmark=[-1])
    assert m.risk.risk() == 4
    with pytest.raises(TypeError, match="paths"):
        m.risk.set_scenarios(paths=[0])


# EVaR


@pytest.mark.parametrize("unit", [1e-150, 1e-9, 1, 1e12, 1e150])
@pytest.mark.parametrize("tail", [1, 0.999999, 0.5, 0.05, 0.0101, 0.01, 1e-9])
def test_evar_in_any_units(unit, tail):
    losses = np.random.default_rng(0).standard_t(2, 100) + 50
    expected = oracle.Entropic(losses[:, None], {tail: 1}).value(np.ones(1))
    m = alone(EVaRConstraint, unit * losses, return_period=1 / tail)
    assert m.risk.risk() == close(unit * expected, 1e-7)


def test_evar_is_the_worst_loss_where_that_fills_the_tail():
    chances = [0.5, 0.2, 0.2, 0.1, 0]
    for losses, worst in ([1, 7, 7, 2, 99], 7), ([3] * 5, 3), ([0] * 5, 0):
        m = alone(EVaRConstraint, losses, confidence=0.6, probabilities=chances)
        assert m.risk.risk() == worst


def test_evar_takes_one_level():
    with pytest.raises(InputError, match="not a mix"):
        alone(EVaRConstraint, LOSSES, confidence={0.9: 1})
    with pytest.raises(InputError, match="exactly one"):
        alone(EVaRConstraint, LOSSES)


def least_evar_on_cones(losses, tail, lower, upper):
    """Over x, t, z and u: the least t with sum(u) <= z and a cone for each scenario."""
    count, n = losses.shape
    x, t, z, u = np.split(np.eye(n + 2 + count), [n, n + 1, n + 2])
    cones = np.stack(
        [losses @ x - t + z * np.log(1 / (count * tail)), z + 0 * u, u], axis=1
    )
    rows = np.vstack(
        [x.sum(axis=0), u.sum(axis=0) - z, x, -x, -cones.reshape(3 * count, -1)]
    )
    right = np.r_[1, 0, np.full(n, upper), np.full(n, -lower), np.zeros(3 * count)]
    kinds = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(2 * n + 1)]
    kinds += [clarabel.ExponentialConeT()] * count
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    nothing = sparse.csc_matrix((len(t[0]), len(t[0])))
    return (
        clarabel.DefaultSolver(
            nothing, t[0], sparse.csc_matrix(rows), right, kinds, settings
        )
        .solve()
        .obj_val
    )


@pytest.mark.parametrize("bounds", [(-0.5, 0.5), (None, None)])
@pytest.mark.parametrize("tail", [0.2, 0.001])
def test_least_evar_long_and_short_takes_few_rounds(tail, bounds):
    book = long_short(300, 25)
    m = book.bare()
    m.x.setlb(bounds[0]), m.x.setub(bounds[1])
    m.level = pyo.Var()
    m.gain.set_value(-m.level)
    m.risk = EVaRConstraint(
        positions=m.x, profits=book.profits, return_period=1 / tail, limit=m.level
    )
    result = solve(m, max_iterations=300)
    assert -result.objective == close(
        least_evar_on_cones(-100 * book.profits, tail, -0.5, 0.5) / 100
    )


def test_a_long_spectrum_takes_few_rounds():
    book, weights = long_short(3000, 30), np.exp(-np.arange(3000) / 150) / 150
    m = book.model(spectrum=weights)
    result = solve(m, max_iterations=120, verify=True)
    assert "newton" in set(result.history["phase"]) and result.certificate.gap < 1e-5
    losses = np.sort(-book.profits @ values(m.x))[::-1]
    assert weights @ losses == close(book.limit, 1.01e-6)


def test_evar_beside_a_cvar_limit_and_a_quadratic():
    book = long_short(400, 12)
    m = book.model()
    m.entropic = EVaRConstraint(
        positions=m.x, profits=book.profits, confidence=0.9, limit=1.25 * book.limit
    )
    m.spread = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= 0.2)
    result = solve(m, verify=True, max_iterations=150)
    assert result.certificate.gap < 1e-5 and book.is_feasible(m)
    assert result.objective == close(solve(m.clone(), method="paper").objective)


# Dominance


def test_dominance_is_judged_at_every_level():
    assert (
        alone(DominanceConstraint, [0, 0, 4, 4], benchmark=[0, 0, 0, 6]).risk.risk()
        == 1
    )
    assert alone(DominanceConstraint, [1, 2, 3], benchmark=[3, 1, 2]).risk.risk() == 0
    m = alone(DominanceConstraint, [1, 5], benchmark=[4, 0], probabilities=[0.75, 0.25])
    assert m.risk.risk() == 1


def test_the_benchmark_is_matched_by_label_and_may_be_a_param():
    losses, chances = pd.Series([1.0, 5], ["a", "b"]), {"a": 0.9, "b": 0.1}
    m = alone(
        DominanceConstraint, losses, benchmark={"b": 0, "a": 6}, probabilities=chances
    )
    assert m.risk.risk() == -1
    m.index_loss = pyo.Param(["b", "a"], initialize={"a": 6, "b": 0}, mutable=True)
    m.risk.set_scenarios(benchmark=m.index_loss)
    m.index_loss["a"] = 8
    assert m.risk.risk() == -3
    with pytest.raises(InputError, match="Give a benchmark"):
        alone(DominanceConstraint, losses)


def test_a_benchmark_that_cannot_be_beaten():
    m, _ = limited("dominance", benchmark=BENCHMARK + 0.05, limit=0)
    message = attempt(m).message
    assert (
        "DominanceConstraint risk is out of reach" in message and "sign" not in message
    )


@pytest.mark.parametrize(
    "kind, name", [(CDaRConstraint, "cdar"), (EVaRConstraint, "evar")]
)
def test_against_skfolio_on_real_prices(kind, name):
    skfolio = pytest.importorskip("skfolio")
    from skfolio.datasets import load_sp500_dataset
    from skfolio.optimization import MeanRisk

    returns = load_sp500_dataset().pct_change()[-400:]
    measure = skfolio.RiskMeasure[name.upper()]
    theirs = MeanRisk(risk_measure=measure).fit(100 * returns)  # For its accuracy.
    least = getattr(theirs.predict(returns), name)
    m = pyo.ConcreteModel()
    m.x, m.level = pyo.Var(list(returns.columns), bounds=(0, 1)), pyo.Var()
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.goal = pyo.Objective(expr=m.level)
    m.risk = kind(positions=m.x, profits=returns, confidence=0.95, limit=m.level)
    assign(m.x, theirs.weights_)
    assert m.risk.risk() == close(least)
    assert solve(m).objective == close(least, 1e-4)
