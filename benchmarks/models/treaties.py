"""Books of reinsurance treaties."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from benchmarks.models.case import Array
from benchmarks.models.expressions import dot
from benchmarks.models.positions import holdings
from benchmarks.models.scenarios import treaty_losses
from pyomo_cvarcut import CVaRConstraint, VaRConstraint, cvar

PERILS, ZONES = 40, 8


def shares(losses: Any, most: float, rng: np.random.Generator) -> Any:
    """Each treaty's margin is a random multiple of its expected loss."""
    margins = losses.mean(axis=0) * rng.uniform(0.1, 1.5, losses.shape[1])
    return holdings(margins, 0, most)


def quoted(expected: Array, quotes: Any) -> Any:
    """Shares of up to 1. The `income` is from the Param `price`."""
    m = holdings(expected, 0, 1)
    m.price = pyo.Param(
        m.x.index_set(),
        initialize=dict(enumerate(map(float, quotes))),
        mutable=True,
        within=pyo.NonNegativeReals,
    )
    m.income = pyo.Expression(expr=sum(m.price[i] * m.x[i] for i in m.x))
    m.gain.set_value(m.income - dot(expected, m.x))
    return m


def by_peril(
    years: int, count: int, seed: int, zones: int = 0, share: float = 1.0
) -> Any:
    """A limit on the whole book, and one on each of so many of its perils."""
    rng = np.random.default_rng(seed)
    perils = rng.integers(0, PERILS, count)
    losses = treaty_losses(years, perils, rng)
    m = shares(losses, 2, rng)
    parts = {"all": (np.arange(count), 100, share)}
    parts |= {
        str(p): (np.flatnonzero(perils == p), 250, 1.1)
        for p in np.unique(perils)[:zones]
    }
    m.limits = pyo.Block(list(parts))
    for name, (members, period, room) in parts.items():
        own = losses[:, members]
        m.limits[name].risk = CVaRConstraint(
            positions=[m.x[i] for i in members.tolist()],
            losses=own,
            return_period=period,
            limit=room * cvar(own.sum(axis=1), return_period=period),
        )
    return m


def one_zone(years: int, count: int, seed: int) -> Any:
    """Treaties on two perils, stored dense, so most years tie at no loss."""
    rng = np.random.default_rng(seed)
    losses = treaty_losses(years, rng.integers(0, 2, count), rng).toarray()
    m = shares(losses, 2, rng)
    limit = cvar(losses.sum(axis=1), return_period=100)
    m.risk = CVaRConstraint(
        positions=m.x, losses=losses, return_period=100, limit=limit
    )
    return m


def under_value_at_risk(
    years: int, count: int, seed: int, kind: Any = VaRConstraint
) -> Any:
    """Shares from 0 to 2, within the 1-in-200 loss of shares of 1."""
    rng = np.random.default_rng(seed)
    perils = rng.integers(0, PERILS, count)
    # The recorded figures are for the first years of so many.
    drawn = 11 * years if years <= 10_000 else years
    losses, period = treaty_losses(drawn, perils, rng)[:years], min(200, years // 10)
    m = shares(losses, 2, rng)
    today = float(np.sort(losses.sum(axis=1))[-1 - years // period])
    m.risk = kind(
        positions=m.x, losses=losses, return_period=period, limit=today or 1e6
    )
    return m


def renewal(
    years: int,
    count: int,
    seed: int,
    *,
    pml: Any = None,
    least_line: float = 0.0,
    exhausted: bool = False,
) -> Any:
    """Every tenth treaty is on offer. If ``exhausted``, any loss is a total one."""
    rng = np.random.default_rng(seed)
    zones = rng.integers(0, ZONES, count)
    losses = treaty_losses(years, zones, rng)
    if exhausted:
        losses = sparse.csr_array(1e7 * (losses > 0))
    expected = losses.mean(axis=0)
    m = quoted(expected, expected * rng.uniform(1.1, 2, count))
    limit = 0.2 * cvar(losses.sum(axis=1), return_period=200)
    m.tail = CVaRConstraint(
        positions=m.x, losses=losses, offset=-m.income, return_period=200, limit=limit
    )
    if pml is not None:
        own = [np.flatnonzero(zones == zone) for zone in range(ZONES)]
        m.pml = pml(
            range(ZONES),
            positions=lambda m, zone: [m.x[i] for i in own[zone].tolist()],
            losses=lambda m, zone: losses[:, own[zone]],
            return_period=250,
            limit=0.7 * limit,
        )
    if least_line:
        m.on = pyo.Var(range(count), domain=pyo.Binary)
        m.most = pyo.Constraint(range(count), rule=lambda m, i: m.x[i] <= m.on[i])
        m.least = pyo.Constraint(
            range(count), rule=lambda m, i: m.x[i] >= least_line * m.on[i]
        )
    for i in range(0, count, 10):
        m.x[i].fix(0)
    return m
