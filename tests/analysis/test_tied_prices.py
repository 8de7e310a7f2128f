"""Where the duals are not unique, hurdle prices against the oracle's slope."""

from dataclasses import replace

import numpy as np
import oracle
import pandas as pd
import pytest
from models import values
from pytest import approx
from scipy import sparse

import pyomo_cvarcut as cc
from benchmarks.models.positions import holdings
from pyomo_cvarcut._sensitivity.null_space import left_null_space

STEP = 1e-3


def exhausted_layers(seed, years):
    """Most years that have a loss exhaust the first three. The last is on offer."""
    rng = np.random.default_rng(seed)
    gross = 6 * rng.pareto(1.0, (years, 1)) * rng.lognormal(0, 0.5, (years, 5))
    losses = np.clip(np.round(gross) - [0, 1, 2, 6, 9], 0, [2, 2, 3, 9, 9])
    return losses, losses.mean(axis=0) * [1, 0.8, 0.7, 0.02, 0]


def last_on_offer(gains):
    m = holdings(gains, 0, 1)
    m.x[len(gains) - 1].fix(0)
    return m


def kind_of(kind, m, losses):
    """The block, and the same limit for the oracle."""
    given, risk = {"positions": m.x, "limit": 3}, oracle.Risk(losses, {0.1: 1}, 3)
    if kind == "mix":
        block = cc.CVaRConstraint(**given, losses=losses, return_period={10: 1, 4: 0.2})
        return block, replace(risk, tails={0.1: 1, 0.25: 0.2})
    if kind == "events":
        years = np.arange(len(losses)) // 3
        rows = pd.DataFrame(losses).assign(year=years + 1, event=range(len(losses)))
        rows = rows.melt(["year", "event"], var_name="contract", value_name="loss")
        view = cc.read_loss_table(rows, years=years[-1] + 1).occurrence()
        block = cc.CVaRConstraint(**given, losses=view, return_period=4)
        return block, oracle.Risk(losses, {0.25: 1}, 3, owners=years)
    if kind == "drawdown":
        net = losses - [2, 2, 2, 0, 1] * (np.arange(len(losses)) % 2)[:, None] * 2
        block = cc.CDaRConstraint(**given, losses=net, return_period=10)
        return block, oracle.drawdown(replace(risk, losses=net), np.zeros(len(net)))
    if kind == "dominance":
        theirs = losses[:, 0] + losses[:, 1] / 2
        block = cc.DominanceConstraint(positions=m.x, losses=losses, benchmark=theirs)
        return block, oracle.Dominance(losses, {}, benchmark=theirs)
    if kind == "entropic":
        block = cc.EVaRConstraint(**given, losses=losses, return_period=10)
        return block, oracle.Entropic(losses, {0.1: 1}, 3)
    if kind == "quantile":
        block = cc.VaRConstraint(**given, losses=losses, return_period=4)
        return block, oracle.Quantile(losses, {0.25: 1}, 3)
    return cc.CVaRConstraint(**given, losses=losses, return_period=10), risk


KINDS = ["cvar", "mix", "events", "drawdown", "dominance", "entropic", "quantile"]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_a_position_at_zero_is_charged_what_a_little_costs(kind, seed):
    losses, gains = exhausted_layers(seed, 8 if kind == "quantile" else 36)
    m, upper = last_on_offer(gains), np.array([1, 1, 1, 1, 0.0])
    m.tail, risk = kind_of(kind, m, losses)
    best, step = (
        cc.solve(m, tolerance=1e-9).objective,
        STEP * (20 if kind == "entropic" else 1),
    )
    hurdles = cc.hurdle_prices(m, m.x)["total"]
    for j in [3, 4]:
        lower = step * np.eye(5)[j]
        forced = oracle.maximise(gains, [risk], lower, np.maximum(upper, lower))
        assert m.x[j].value == approx(0, abs=1e-7)
        assert hurdles[j] - gains[j] == approx((best - forced.objective) / step, 2e-3)


@pytest.mark.parametrize("seed", [21, 25, 41, 57])
@pytest.mark.parametrize("rarest", [1, 1e-12])
def test_dominance_counts_each_order_of_tied_years_of_unequal_chance(seed, rarest):
    rng, (losses, gains) = np.random.default_rng([seed, 1]), exhausted_layers(seed, 12)
    losses[:, 3:], gains[3:] = rng.integers(-3, 4, (12, 2)), -1
    chances = rng.dirichlet(np.ones(12)) * np.repeat([rarest, 1], [2, 10])
    theirs = losses[:, 0] + losses[:, 1] / 2
    given = {"benchmark": theirs, "probabilities": chances / chances.sum()}
    m, upper = last_on_offer(gains), np.array([1, 1, 1, 1, STEP])
    m.tail = cc.DominanceConstraint(positions=m.x, losses=losses, **given)
    best = cc.solve(m, tolerance=1e-9).objective
    risk = oracle.Dominance(losses, {}, **given)
    forced = oracle.maximise(gains, [risk], STEP * np.eye(5)[4], upper)
    hurdle = cc.hurdle_prices(m, m.x)["total"][4]
    assert hurdle - gains[4] == approx((best - forced.objective) / STEP, 2e-3)


@pytest.mark.parametrize(("years_hit", "charged"), [(2, 0), (4, 0), (5, 5), (7, 7)])
def test_a_pml_lets_go_of_as_many_years_as_its_tail_has_room_for(years_hit, charged):
    """Twelve years exhaust the held layer, and four of them may exceed the limit."""
    losses = np.zeros((100, 2))
    losses[:12, 0], losses[:years_hit, 1] = 10, np.arange(5, 5 + years_hit)
    for order in np.random.default_rng(0).permuted(np.tile(range(100), (2, 1)), axis=1):
        m = last_on_offer([2, 0])
        m.pml = cc.VaRConstraint(
            positions=m.x, losses=losses[order], return_period=25, limit=5
        )
        cc.solve(m)
        assert cc.hurdle_prices(m, m.x)["total"].tolist() == approx([2, charged / 5])


def test_two_layers_share_the_room_in_the_tail():
    """The offered treaty hits two years of each, and only two years can be let go."""
    losses = np.zeros((50, 3))
    losses[:5, 0], losses[5:10, 1], losses[[0, 1, 5, 6], 2] = 10, 10, [9, 8, 3, 2]
    m = last_on_offer([1, 6, 0])
    m.pml = cc.VaRConstraint(positions=m.x, losses=losses, return_period=25, limit=5)
    cc.solve(m)
    assert values(m.x) == approx([0.5, 0.5, 0])
    assert cc.hurdle_prices(m, m.x)["total"][2] == approx(9 * 0.1)


def test_a_limit_that_has_no_room_to_give_charges_without_end():
    m = last_on_offer([1, 0])
    m.x[0].setlb(0.5)
    m.tail = cc.CVaRConstraint(
        positions=m.x, losses=[[2, 1], [0, 0]], confidence=0.5, limit=1
    )
    cc.solve(m)
    assert cc.hurdle_prices(m, m.x)["total"][1] == np.inf


def test_a_closed_zone_leaves_the_others_their_prices():
    losses, gains = exhausted_layers(0, 200)
    m = last_on_offer(gains)
    m.tail, _ = kind_of("cvar", m, losses)
    m.x[3].fix(0)
    cc.solve(m)
    others = cc.hurdle_prices(m, m.x)["total"][:3].tolist()
    zone = {"positions": [m.x[3], m.x[4]], "losses": losses[:, 3:]}
    m.closed = cc.CVaRConstraint(**zone, return_period=10, limit=0)
    cc.solve(m)
    assert cc.hurdle_prices(m, m.x)["total"].tolist() == approx(
        [*others, np.inf, np.inf]
    )


def test_too_many_ties_are_refused(monkeypatch):
    monkeypatch.setattr("pyomo_cvarcut._risk.loss_maps.MOST_TIED_CELLS", 20)
    losses, gains = exhausted_layers(0, 36)
    m = last_on_offer(gains)
    m.tail, _ = kind_of("cvar", m, losses)
    cc.solve(m)
    with pytest.raises(cc.InputError, match="many scenarios tie"):
        cc.hurdle_prices(m, m.x)
    assert m.x[4].fixed


@pytest.mark.parametrize("shape", [(30, 20), (20, 30), (500, 450)])
def test_the_null_space_is_whole(shape):
    rng = np.random.default_rng(0)
    matrix = rng.uniform(0.5, 1, shape) * (rng.random(shape) < 3 / shape[1])
    matrix[1] = matrix[0] - matrix[2]
    basis = left_null_space(sparse.csr_array(matrix)).toarray()
    assert abs(basis.T @ matrix).max() < 1e-9
    assert basis.shape[1] == len(matrix) - np.linalg.matrix_rank(matrix)
    assert np.linalg.matrix_rank(basis) == basis.shape[1]
