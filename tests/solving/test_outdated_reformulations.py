"""A reformulated model means what the block means, or no solver takes it."""

import pickle

import numpy as np
import polars as pl
import pyomo.environ as pyo
import pytest
from models import close
from pyomo.opt import WriterFactory

import pyomo_cvarcut as cc
from pyomo_cvarcut import InputError, solve

PROFITS = np.random.default_rng(0).normal(
    [0.02, 0.04, 0.07], [0.03, 0.08, 0.15], (20, 3)
)
reformulate = pyo.TransformationFactory("cvarcut.reformulate")


def plain_solve(m):
    pyo.SolverFactory("appsi_highs").solve(m)


def model(kind=cc.VaRConstraint, upper=0.3, **keywords):
    m = pyo.ConcreteModel()
    m.upper, m.size = (pyo.Param(initialize=v, mutable=True) for v in (upper, 1))
    m.x = pyo.Var(range(3), bounds=(0, m.upper))
    m.gain = pyo.Objective(expr=sum((i + 1) * m.x[i] for i in m.x), sense=pyo.maximize)
    positions = [m.size * m.x[i] for i in m.x]
    keywords = {"profits": PROFITS, "confidence": 0.9, "limit": 0.02} | keywords
    m.risk = kind(positions=positions, **keywords)
    return m


WIDENINGS = {
    "bound": lambda m: m.x[2].setub(3),
    "no bound": lambda m: m.x[2].setlb(None),
    "Param in a bound": lambda m: m.upper.set_value(3),
    "Param in a position": lambda m: m.size.set_value(2),
    "freed": lambda m: m.x[0].unfix(),
}


@pytest.mark.parametrize("use", [solve, plain_solve])
@pytest.mark.parametrize("widen", WIDENINGS.values(), ids=WIDENINGS)
def test_a_big_m_does_not_outlive_its_bounds(widen, use):
    m = model()
    m.x[0].fix(0.1)
    m = pickle.loads(pickle.dumps(reformulate.create_using(m)))
    use(m)
    widen(m)
    with pytest.raises(InputError, match=r"big M of risk.*Reformulate a fresh copy"):
        use(m)


def test_a_big_m_holds_within_narrower_bounds():
    m = reformulate.create_using(model(upper=3))
    m.upper = 0.3
    assert solve(m).objective == close(solve(model()).objective, 1e-4)


@pytest.mark.parametrize("edited", ["profits", "offset"])
def test_no_solver_or_writer_takes_old_data(edited, tmp_path):
    data = {"profits": PROFITS.copy(), "offset": np.zeros(20)}
    m = reformulate.create_using(model(cc.CVaRConstraint, **data))
    persistent = pyo.SolverFactory("appsi_highs")
    persistent.solve(m)
    data[edited] -= 0.01
    arrays = WriterFactory("compile_standard_form").write
    for use in (
        solve,
        persistent.solve,
        arrays,
        lambda m: m.write(str(tmp_path / "a.lp")),
    ):
        with pytest.raises(InputError, match="since it was reformulated"):
            use(m)


def test_files_that_are_rewritten_behind_a_lazy_matrix(tmp_path):
    pl.DataFrame(PROFITS).write_parquet(path := tmp_path / "a.parquet")
    m = reformulate.create_using(
        model(cc.CVaRConstraint, profits=pl.scan_parquet(path))
    )
    assert solve(m).objective == close(solve(model(cc.CVaRConstraint)).objective)
    pl.DataFrame(2 * PROFITS).write_parquet(path)
    with pytest.raises(InputError, match="since it was reformulated"):
        solve(m)


def test_a_scaled_copy_is_not_out_of_date():
    m = reformulate.create_using(model())
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x] = 10
    scaled = pyo.TransformationFactory("core.scale_model").create_using(m)
    plain_solve(scaled)
    assert scaled.scaled_gain() == close(solve(m).objective, 1e-4)


MISUSES = {
    "floor": lambda m: m.add_component("c", pyo.Constraint(expr=m.risk.body >= 5)),
    "reward": lambda m: m.gain.set_value(m.gain.expr + m.risk.body),
    "fixed": lambda m: m.risk.body.fix(5),
    "limit": lambda m: m.add_component(
        "other", cc.CVaRConstraint(losses=[m.x[0]], confidence=0, limit=m.risk.body)
    ),
}


def with_body():
    m = model(cc.CVaRConstraint, limit=None)
    m.cap = pyo.Constraint(expr=m.risk.body <= 10)
    return m


@pytest.mark.parametrize("misuse", MISUSES.values(), ids=MISUSES)
def test_a_body_is_only_capped_or_minimised(misuse):
    before, after = with_body(), reformulate.create_using(with_body())
    for m, use in [(before, reformulate.apply_to), (after, solve)]:
        misuse(m)
        with pytest.raises(InputError, match=r"risk\.body"):
            use(m)
    assert before.risk.component("reformulation") is None


def test_the_body_of_an_inactive_block_is_refused():
    m = with_body()
    m.risk.deactivate()
    with pytest.raises(InputError, match="not an active part"):
        reformulate.apply_to(m)


def test_the_body_equals_the_risk_under_a_slack_cap():
    m = reformulate.create_using(with_body())
    solve(m)
    assert m.risk.body.value == close(m.risk.risk())
