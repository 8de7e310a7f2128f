"""Portfolios that can be traded: few names, least sizes, whole lots and tickets.

Each model has `round_by_hand`. Called at the optimum of the relaxation, that fixes the
integers as a user would. Where that may break a limit, the Param `room` scales it.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from benchmarks.models import treaties
from benchmarks.models.case import Array
from benchmarks.models.convex import FactorMarket
from benchmarks.models.expressions import dot, fast_dot
from benchmarks.models.positions import holdings, with_few_names
from benchmarks.models.pyomo_cases import values
from benchmarks.models.scenarios import market, treaty_losses
from pyomo_cvarcut import CVaRConstraint, VaRConstraint, cvar

#: Relaxed values below this count as 0.
TRACE = 1e-7


def index_tracking(scenarios: int, assets: int, seed: int, names: int = 25) -> Any:
    """The least CVaR of the shortfall against an index, with few of its names."""
    rng = np.random.default_rng(seed)
    returns, index = market(scenarios, assets, rng), rng.dirichlet([0.7] * assets)
    m = with_few_names(holdings(np.zeros(assets), 0, 0.2, budget=1), names)
    m.risk = CVaRConstraint(
        positions=m.x, profits=returns, offset=-returns @ index, confidence=0.95
    )
    m.gain.set_value(-m.risk.body)
    m.round_by_hand = lambda: _fix(m.on, _largest(values(m.x), names))
    return m


def long_short_names(scenarios: int, assets: int, seed: int, names: int = 12) -> Any:
    """So many names on each side, none of under 2%, in a book without net exposure."""
    returns = market(scenarios, assets, np.random.default_rng(seed))
    m = holdings(returns.mean(axis=0), -0.15, 0.15, budget=0)
    m.long, m.short = (pyo.Var(range(assets), domain=pyo.Binary) for _ in range(2))
    m.rules = pyo.ConstraintList()
    for x, long, short in zip(
        *(v.values() for v in (m.x, m.long, m.short)), strict=True
    ):
        m.rules.add(x <= 0.15 * long - 0.02 * short)
        m.rules.add(x >= 0.02 * long - 0.15 * short)
        m.rules.add(long + short <= 1)
    for side in m.long, m.short:
        m.rules.add(sum(side.values()) <= names)
    m.risk = CVaRConstraint(positions=m.x, profits=returns, confidence=0.95, limit=4e-3)

    def round_by_hand() -> None:
        _fix(m.long, _largest(values(m.x), names))
        _fix(m.short, _largest(-values(m.x), names))

    m.round_by_hand = round_by_hand
    return m


def tax_lots(scenarios: int, assets: int, seed: int, lots: int = 4) -> Any:
    """Sell whole lots to harvest losses, and buy others, within a tracking risk."""
    rng = np.random.default_rng(seed)
    returns = market(scenarios, assets, rng)
    sizes = 1e7 * rng.dirichlet([2] * assets * lots).reshape(assets, lots)
    taxes = 0.3 * sizes * rng.normal(0.03, 0.2, sizes.shape).clip(-0.5, 0.9)
    m = pyo.ConcreteModel()
    m.room = pyo.Param(initialize=1.0, mutable=True)
    m.sold = pyo.Var(range(assets), range(lots), domain=pyo.Binary)
    m.bought = pyo.Var(range(assets), bounds=(0, 3e7 / assets))
    m.buys = pyo.Var(range(assets), domain=pyo.Binary)
    sales = [sum(sizes[i, k] * m.sold[i, k] for k in range(lots)) for i in m.buys]
    m.ticket = pyo.Constraint(
        m.buys.index_set(), rule=lambda m, i: m.bought[i] <= m.bought[i].ub * m.buys[i]
    )
    m.no_wash_sale = pyo.Constraint(
        m.sold.index_set(), rule=lambda m, i, k: m.sold[i, k] + m.buys[i] <= 1
    )
    trades = [m.bought[i] - sales[i] for i in range(assets)]
    m.cash = pyo.Constraint(expr=sum(trades) == 0)
    m.risk = CVaRConstraint(
        positions=trades,
        profits=returns,
        confidence=0.95,
        limit=m.room * 1e5 / assets**0.5,
    )
    costs = fast_dot((taxes + 1e-3 * sizes).ravel(), m.sold.values())
    m.gain = pyo.Objective(expr=-costs, sense=pyo.maximize)

    def round_by_hand() -> None:
        sold = values(m.sold).reshape(sizes.shape) > 0.9
        _fix(m.sold, sold.ravel())
        _fix(m.buys, ~sold.any(axis=1))

    m.round_by_hand = round_by_hand
    return m


def whole_tickets(years: int, count: int, seed: int) -> Any:
    """Up to four tickets of each treaty."""
    m = treaties.by_peril(years, count, seed, share=1.5)
    m.x.domain = pyo.NonNegativeIntegers
    m.x.setub(4)
    m.round_by_hand = lambda: _fix(m.x, np.floor(values(m.x) + TRACE))
    return m


def lots_under_tracking_error(scenarios: int, assets: int, seed: int) -> Any:
    """A fund of whole lots, which pays for market impact."""
    drawn = FactorMarket.drawn(scenarios, assets, seed, factors=5)
    shares = np.random.default_rng(seed).lognormal(np.log(0.03 / assets), 0.7, assets)
    m = pyo.ConcreteModel()
    m.room = pyo.Param(initialize=1.0, mutable=True)
    m.lots = pyo.Var(range(assets), domain=pyo.NonNegativeIntegers, bounds=(0, 1000))
    x = shares * np.array(list(m.lots.values()))
    active = x - 1 / assets
    m.budget = pyo.Constraint(expr=(0.999, x.sum(), 1))
    variance = ((drawn.loadings @ active) ** 2).sum() + drawn.specific**2 @ active**2
    m.tracking = pyo.Constraint(expr=variance <= (m.room * 0.015) ** 2 / assets)
    limit = drawn.limit * (1 + m.room / 9)
    m.risk = CVaRConstraint(
        positions=list(x), profits=drawn.returns, confidence=0.95, limit=limit
    )
    impact = 1e-3 * (abs(active) ** 1.5).sum()
    m.gain = pyo.Objective(expr=drawn.means @ x - impact, sense=pyo.maximize)

    def round_by_hand() -> None:
        """Down, and then up by the largest remainders while the cash lasts."""
        lots, remainders = np.divmod(values(m.lots), 1)
        order = np.argsort(-remainders)
        lots[order[shares[order].cumsum() <= 1 - shares @ lots]] += 1
        _fix(m.lots, lots)

    m.round_by_hand = round_by_hand
    return m


def least_lines(years: int, count: int, seed: int, pml: float | None = None) -> Any:
    """The best return on capital with no line under 25%, and perhaps zonal limits.

    `pml` is each zone's 1-in-250 loss, as a share of the capital for all treaties.
    """
    rng = np.random.default_rng(seed)
    zones = rng.integers(0, treaties.ZONES, count)
    losses = treaty_losses(years, zones, rng)
    m = treaties.shares(losses, 1, rng)
    m.on = pyo.Var(range(count), domain=pyo.Binary)
    m.most = pyo.Constraint(range(count), rule=lambda m, i: m.x[i] <= m.on[i])
    m.least = pyo.Constraint(range(count), rule=lambda m, i: m.x[i] >= m.on[i] / 4)
    expected = losses.mean(axis=0)
    m.volume = pyo.Constraint(expr=dot(expected / expected.sum(), m.x) >= 0.4)
    m.capital = CVaRConstraint(positions=m.x, losses=losses, return_period=200)
    m.gain.set_value(m.gain.expr / m.capital.body)
    if pml is not None:
        own = [np.flatnonzero(zones == zone) for zone in np.unique(zones)]
        m.pml = VaRConstraint(
            range(len(own)),
            positions=lambda m, zone: [m.x[i] for i in own[zone].tolist()],
            losses=lambda m, zone: losses[:, own[zone]],
            return_period=250,
            limit=pml * cvar(losses.sum(axis=1), return_period=200),
        )
    m.round_by_hand = lambda: _fix(m.on, values(m.x) > 1 / 8)
    return m


def _largest(numbers: Array, count: int) -> Array:
    return (numbers >= np.sort(numbers)[-count]) & (numbers > TRACE)


def _fix(variables: Any, numbers: Array) -> None:
    for variable, number in zip(variables.values(), numbers.tolist(), strict=True):
        variable.fix(float(number))
