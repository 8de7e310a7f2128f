"""Models as they are typed with NumPy, each in several ways that mean the same."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

import pyomo_cvarcut as cvarcut
from benchmarks.models import portfolios
from benchmarks.models.case import Array
from benchmarks.models.positions import holdings


class RiskModel(NamedTuple):
    """Monthly returns, and the factor model that they were drawn from."""

    returns: Array
    means: Array
    #: A row for each asset.
    loadings: Array
    covariance: Array
    specific: Array

    @classmethod
    def drawn(
        cls, months: int, assets: int, seed: int, factors: int = 30
    ) -> "RiskModel":
        rng = np.random.default_rng(seed)
        loadings = rng.normal(0, 0.5, (assets, factors))
        loadings[:, 0] = rng.uniform(0.5, 1.5, assets)
        mixing = 0.02 * (np.eye(factors) + rng.normal(0, 0.1, (factors, factors)))
        mixing[0] *= 2
        deviations, means = (
            rng.uniform(0.03, 0.1, assets),
            rng.normal(5, 4, assets) / 1e3,
        )
        common = rng.standard_t(6, (months, factors)) @ mixing.T @ loadings.T
        own = rng.standard_t(6, (months, assets)) * deviations
        returns = means + (common + own) / 1.5**0.5
        return cls(returns, means, loadings, mixing @ mixing.T, deviations**2)


#: Takes the model, the active weights and the risk model. Gives the factors' variance.
Variance = Callable[[Any, Array, RiskModel], Any]


def _with_variables(m: Any, active: Array, risk: RiskModel) -> Any:
    exposures = active @ risk.loadings
    m.exposure = pyo.Var(range(len(exposures)))
    m.loads = pyo.Constraint(
        range(len(exposures)), rule=lambda m, k: m.exposure[k] == exposures[k]
    )
    return np.array(m.exposure) @ risk.covariance @ np.array(m.exposure)


def _on_paper(m: Any, active: Array, risk: RiskModel) -> Any:
    exposures = active @ risk.loadings
    return exposures @ risk.covariance @ exposures


def _in_one_line(m: Any, active: Array, risk: RiskModel) -> Any:
    return active @ risk.loadings @ risk.covariance @ risk.loadings.T @ active


def _by_a_root(m: Any, active: Array, risk: RiskModel) -> Any:
    return ((active @ risk.loadings @ np.linalg.cholesky(risk.covariance)) ** 2).sum()


def _by_pairs(m: Any, active: Array, risk: RiskModel) -> Any:
    exposures, cells = active @ risk.loadings, np.ndenumerate(risk.covariance)
    return sum(cell * exposures[j] * exposures[k] for (j, k), cell in cells)


def _by_quad_form(m: Any, active: Array, risk: RiskModel) -> Any:
    return cvarcut.quad_form(active @ risk.loadings, risk.covariance)


def _multiplied_out(m: Any, active: Array, risk: RiskModel) -> Any:
    return cvarcut.quad_form(active, risk.loadings @ risk.covariance @ risk.loadings.T)


VARIANCES: dict[str, Variance] = {
    "with variables": _with_variables,
    "on paper": _on_paper,
    "in one line": _in_one_line,
    "by a root": _by_a_root,
    "by pairs": _by_pairs,
    "by quad_form": _by_quad_form,
    "as a full matrix": _multiplied_out,
}
PLACES = "cap", "cap on its root", "objective", "root in the objective"


def tracking(*size: int, typed: str, place: str = "cap", factors: int = 30) -> Any:
    """Long-only, with the variance against equal weights in one of the `PLACES`."""
    risk, count = RiskModel.drawn(*size, factors), size[1]
    m = holdings(risk.means, 0, 50 / count, budget=1)
    active = np.array(m.x) - 1 / count
    variance = VARIANCES[typed](m, active, risk) + risk.specific @ active**2
    if place == "cap":
        m.tracking = pyo.Constraint(expr=variance <= 0.015 / count)
    elif place == "cap on its root":
        m.tracking = pyo.Constraint(expr=pyo.sqrt(variance) <= (0.015 / count) ** 0.5)
    else:
        cost = count / 10 * variance if place == "objective" else pyo.sqrt(variance)
        m.gain.set_value(m.gain.expr - cost)
    limit = cvarcut.cvar(-risk.returns.mean(axis=1), confidence=0.95)
    m.risk = cvarcut.CVaRConstraint(
        positions=m.x, profits=risk.returns, confidence=0.95, limit=limit
    )
    return m


def rebalancing(
    *size: int, wealth: float = 1.0, in_offset: bool = True, factors: int = 30
) -> Any:
    """A spread and the 3/2-power law, which count in the gain and may in the risk."""
    risk, count = RiskModel.drawn(*size, factors), size[1]
    rng = np.random.default_rng([size[2], 1])
    index, held = wealth * rng.dirichlet(np.ones(count), 2)
    held = 0.8 * index + 0.2 * held
    m = holdings(risk.means, -2 * wealth / count, None, budget=wealth)
    for variable, most in zip(m.x.values(), index + 4 * wealth / count, strict=True):
        variable.setub(most)
    x = np.array(m.x)
    trades, active = np.abs(x - held), x - index
    impact = rng.uniform(0.005, 0.03, count) / wealth**0.5
    costs = rng.uniform(2e-4, 1e-3, count) @ trades + impact @ trades**1.5
    m.gain.set_value(m.gain.expr - costs)
    m.gross = pyo.Constraint(expr=np.abs(x).sum() <= 1.6 * wealth)
    variance = _on_paper(m, active, risk) + risk.specific @ active**2
    m.tracking = pyo.Constraint(expr=variance <= 0.015 * wealth**2 / count)
    m.risk = cvarcut.CVaRConstraint(
        positions=m.x,
        profits=risk.returns,
        offset=-costs if in_offset else 0.0,
        confidence=0.95,
        limit=cvarcut.cvar(-risk.returns @ index, confidence=0.95),
    )
    return m


def capped_shares(*size: int, has_variable: bool) -> Any:
    """No position is over a share of the total, which is a variable or one sum."""
    m, count = portfolios.plain(*size, short=False, share=0.9), size[1]
    total = sum(m.x.values())
    if has_variable:
        m.total = pyo.Var()
        m.adds_up, total = pyo.Constraint(expr=m.total == total), m.total
    m.share = pyo.Constraint(
        range(count), rule=lambda m, i: m.x[i] <= 10 / count * total
    )
    return m


def many_risks(scenarios: int, count: int, seed: int, *, as_terms: bool) -> Any:
    """Small blocks on three positions: their sum in the objective, or a cap on each."""
    means = np.array([0.02, 0.04, 0.07])
    draws = np.random.default_rng(seed).normal(means, 0.1, (count, scenarios, 3))
    m = holdings(means, 0, 1, budget=1)
    m.parts = cvarcut.CVaRConstraint(
        range(count),
        positions=m.x,
        profits=lambda m, k: draws[k],
        confidence=0.95,
        limit=None if as_terms else 0.17,
    )
    if as_terms:
        m.gain.set_value(-sum(part.body for part in m.parts.values()))
    return m


def stressed_returns(scenarios: int, assets: int, seed: int) -> Array:
    """A fifth of them are lower and twice as volatile, as CVQP is timed on."""
    rng = np.random.default_rng(seed)
    is_stressed = np.arange(scenarios)[:, None] % 5 == 0
    return rng.normal(0.2 - 0.4 * is_stressed, 1 + is_stressed, (scenarios, assets))


#: The limit that goes with those.
STRESSED_LIMIT = 0.3


def mean_variance(returns: Array) -> Any:
    """Long-only, with half the sample variance as a cost."""
    m = holdings(returns.mean(axis=0), 0, None, budget=1)
    m.gain.set_value(m.gain.expr - cvarcut.quad_form(m.x, np.cov(returns.T)) / 2)
    m.risk = cvarcut.CVaRConstraint(
        positions=m.x, profits=returns, confidence=0.95, limit=STRESSED_LIMIT
    )
    return m
