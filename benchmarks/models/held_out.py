"""Models that come with many more scenarios, which show their true risk."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from benchmarks.models.case import Array, tail_mean
from benchmarks.models.positions import holdings
from benchmarks.models.scenarios import market, treaty_losses
from benchmarks.models.treaties import PERILS, shares
from pyomo_cvarcut import CVaRConstraint, VaRConstraint

#: The truth comes from so many times as many scenarios as the model has.
NEW_PER_OWN = 40


class HeldOut(NamedTuple):
    model: Any
    new_losses: Any
    #: Of a vector of losses.
    measure: Callable[[Array], float]

    def true_risk(self) -> float:
        """Of the variables' values, as a multiple of the limit."""
        x = np.array([each.value for each in self.model.x.values()])
        return self.measure(self.new_losses @ x) / pyo.value(self.model.risk.limit)


def treaty_book(
    years: int, count: int, seed: int, is_quantile: bool = False
) -> HeldOut:
    """The 1-in-200 risk may be 30% of that of all treaties together."""
    rng = np.random.default_rng(seed)
    perils = rng.integers(0, PERILS, count)
    losses = treaty_losses((1 + NEW_PER_OWN) * years, perils, rng)
    m = shares(losses, 1, rng)
    measure = partial(_quantile if is_quantile else _tail_mean, 1 / 200)
    own, kind = losses[:years], VaRConstraint if is_quantile else CVaRConstraint
    limit = 0.3 * measure(own.sum(axis=1))
    m.risk = kind(positions=m.x, losses=own, return_period=200, limit=limit)
    return HeldOut(m, losses[years:], measure)


def long_short_book(days: int, count: int, seed: int, means: str = "known") -> HeldOut:
    """The means are `known`, or the `sample`'s as numbers, or as a `block`."""
    returns = market((1 + NEW_PER_OWN) * days, count, np.random.default_rng(seed))
    own, measure = returns[:days], partial(_tail_mean, 0.05)
    m = holdings(
        (returns if means == "known" else own).mean(axis=0), -0.1, 0.1, budget=1
    )
    limit = 0.55 * measure(-own.mean(axis=1))
    m.risk = CVaRConstraint(positions=m.x, profits=own, confidence=0.95, limit=limit)
    if means == "block":
        m.mean_loss = CVaRConstraint(positions=m.x, profits=own, confidence=0)
        m.gain.set_value(-m.mean_loss.body)
    return HeldOut(m, -returns[days:], measure)


def _tail_mean(tail: float, losses: Array) -> float:
    return tail_mean(losses, tail * len(losses))


def _quantile(tail: float, losses: Array) -> float:
    return float(np.sort(losses)[-1 - round(tail * len(losses))])
