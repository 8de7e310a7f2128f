"""A book whose every trait is a keyword, and sequences of edits to it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo

from benchmarks.models.case import Array
from benchmarks.models.expressions import fast_dot
from benchmarks.models.scenarios import market
from pyomo_cvarcut import CVaRConstraint, cvar

EDITS = 6


def mixed(
    scenarios: int,
    assets: int,
    seed: int,
    *,
    room: float = 0.3,
    tail: float = 0.05,
    bounds: str = "long-short",
    columns: str = "returns",
    decades: float = 0.0,
    limits: int = 1,
    others: str = "levels",
    quadratic: str = "none",
) -> Any:
    """Each limit lies `room` times a deviation above its risk at a cautious portfolio.

    `bounds` is "long", "long-short" or "free". `columns` is "returns", "skewed" or
    "binary", and their units span so many `decades`. Further `limits` are on `others`:
    "levels", "desks", "benchmarks" or "matrices". `quadratic` is "none", "diagonal",
    "covariance", "tracking" or "variance".
    """
    rng = np.random.default_rng(seed)
    returns, most = _returns(scenarios, assets, columns, rng), 20 / assets
    sides = {"long": (0, most), "long-short": (-most, most), "free": (-np.inf, np.inf)}
    cautious = _cautious(returns, *sides[bounds])
    units = 10 ** rng.uniform(-decades / 2, decades / 2, assets)
    m = pyo.ConcreteModel()
    m.assets = pyo.RangeSet(0, assets - 1)
    m.x = pyo.Var(
        m.assets, bounds=lambda m, i: tuple(np.divide(sides[bounds], units[i]))
    )
    m.budget = pyo.Constraint(expr=fast_dot(units, m.x.values()) == 1)
    m.means = returns.mean(axis=0) * units
    m.mean = pyo.Param(m.assets, initialize=dict(enumerate(m.means)), mutable=True)
    m.gain = pyo.Objective(expr=pyo.sum_product(m.mean, m.x), sense=pyo.maximize)
    _add_quadratic(m, quadratic, returns, units, cautious)
    m.room = pyo.Param(initialize=room, mutable=True)
    m.limits, in_units = pyo.Block(range(limits)), returns * units
    for k, block in m.limits.items():
        kind, own = others if k else "", slice(None)
        if kind == "desks":
            own = slice((k - 1) * assets // (limits - 1), k * assets // (limits - 1))
        matrix = in_units[:, own]
        if kind == "matrices":
            matrix = _returns(scenarios, assets, columns, rng) * units
        offset = returns @ rng.dirichlet([5] * assets) if kind == "benchmarks" else None
        losses = -matrix @ (cautious / units)[own] + (0 if offset is None else offset)
        level = 1 - (tail / 1.5**k if kind == "levels" else tail)
        block.risk = CVaRConstraint(
            positions=list(m.x.values())[own],
            profits=matrix,
            offset=None if offset is None else -offset,
            confidence=level,
            limit=cvar(losses, confidence=level) + m.room * float(losses.std()),
        )
    return m


def edits(m: Any, kind: str, seed: int) -> Iterator[None]:
    """Changes the "means" a little, draws "views" anew, or moves the "limits"."""
    rng = np.random.default_rng(seed)
    for _ in range(EDITS):
        if kind == "limits":
            m.room = m.room.value * rng.lognormal(0, 0.7)
        else:
            noise = rng.normal(0, 0.03 if kind == "means" else 2.0, len(m.means))
            m.mean.store_values(dict(enumerate(m.means * (1 + noise))))
        yield


def _returns(scenarios: int, assets: int, kind: str, rng: np.random.Generator) -> Array:
    returns = market(scenarios, assets, rng)
    drift = rng.uniform(0, 0.001, assets)
    if kind == "skewed":
        returns = -np.exp(np.clip(-returns / returns.std(axis=0), None, 6)) / 100
    elif kind == "binary":
        returns = -0.05 * (returns < -rng.uniform(0, 2.5, assets) * returns.std(axis=0))
    return returns - returns.mean(axis=0) + drift


def _cautious(returns: Array, lower: float, upper: float) -> Array:
    """From equal weights towards the least variance, as far as the bounds allow."""
    count, covariance = returns.shape[1], np.cov(returns.T)
    ridge = 0.01 * np.trace(covariance) / count * np.eye(count)
    least = np.linalg.solve(covariance + ridge, np.ones(count))
    move = least / least.sum() - 1 / count
    steps = (np.where(move > 0, upper, lower) - 1 / count) / move
    return 1 / count + min(1.0, steps.min()) * move


def _add_quadratic(
    m: Any, kind: str, returns: Array, units: Array, cautious: Array
) -> None:
    weights = [float(unit) * x for unit, x in zip(units, m.x.values(), strict=True)]
    if kind in ("diagonal", "tracking"):
        distance = sum(
            (w - float(c)) ** 2 for w, c in zip(weights, cautious, strict=True)
        )
        if kind == "tracking":
            m.tracking = pyo.Constraint(expr=distance <= 4 / len(weights))
        else:
            m.gain.set_value(m.gain.expr - 2e-5 * len(weights) * distance)
    elif kind != "none":
        covariance = np.cov(returns.T)
        rows = zip(weights, covariance * units, strict=True)
        variance = sum(w * fast_dot(row, m.x.values()) for w, row in rows)
        if kind == "variance":
            m.cap = pyo.Constraint(expr=variance <= 1.3 * np.var(returns @ cautious))
        else:
            m.gain.set_value(m.gain.expr - 2 * variance)
