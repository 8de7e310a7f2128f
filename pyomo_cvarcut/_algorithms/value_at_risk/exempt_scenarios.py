"""Which scenarios may exceed a limit on value-at-risk, and limits on the others."""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._arrays import Indices, Mask, Vector
from pyomo_cvarcut._risk.cvar import CVaR
from pyomo_cvarcut._risk.limit import Limit
from pyomo_cvarcut._risk.quantile import VaR, worst_case
from pyomo_cvarcut._risk.worst_scenarios import worst_first


def allowance(limit: Limit) -> float:
    """The most probability that may be exempt."""
    assert isinstance(limit.risk.measure, VaR)
    return limit.risk.measure.allowance


def worst_within(limit: Limit, losses: Vector, mass: float) -> Indices:
    """The worst scenarios in order, as many as have at most this probability."""
    order, cumulative = worst_first(losses, limit.risk.probabilities, mass)
    return order[cumulative <= mass]


def cvar_on_rest(limit: Limit, exempt: Indices) -> Limit:
    """The CVaR of the tail without these scenarios. That is at least the quantile."""
    chances = limit.risk.probabilities
    level = allowance(limit) - chances[exempt].sum()
    if len(exempt):
        chances = chances.copy()
        chances[exempt] = 0.0
    measure = CVaR(np.array([max(level, 1e-3 * allowance(limit))]), np.ones(1))
    return replace(
        limit, risk=replace(limit.risk, measure=measure, probabilities=chances)
    )


def without_worst(limit: Limit, losses: Vector) -> Limit:
    """The same cap on each scenario, but for as many of the worst as may be exempt."""
    is_held = limit.risk.probabilities > 0
    is_held[worst_within(limit, losses, allowance(limit))] = False
    return worst_among(limit, is_held)


def worst_among(limit: Limit, is_held: Mask) -> Limit:
    """The same cap on each of these scenarios."""
    return replace(limit, risk=worst_case(limit.risk, is_held))
