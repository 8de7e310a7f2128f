"""The shapes on which other methods were published, drawn as their papers describe.

- Luxenberg, Pérez-Piñeiro, Diamond and Boyd, arXiv:2504.10814: `covariance_portfolio`
  and `quantile_regression`.
- Roth and Cui, arXiv:2405.07965: the `gaussian_*` families.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from benchmarks.models.case import Array, tail_mean


class CVaRTerm(NamedTuple):
    """The CVaR of `losses @ x + offset`. Without a limit, a term of the objective."""

    losses: Array
    offset: Array
    limit: float | None


@dataclass(frozen=True)
class Programme:
    """Minimise `cost @ x + x @ hessian @ x / 2`. A vector is a diagonal `hessian`."""

    cost: Array
    risks: list[CVaRTerm]
    return_period: int
    lower: float = -np.inf
    upper: float = np.inf
    budget: float | None = None
    hessian: Array | None = None

    @property
    def confidence(self) -> float:
        return 1 - 1 / self.return_period

    def value_of(self, risk: CVaRTerm, x: Array) -> float:
        losses = risk.losses @ x + risk.offset
        return tail_mean(losses, len(losses) / self.return_period)

    def objective(self, x: Array) -> float:
        total = self.cost @ x + x @ self.full_hessian() @ x / 2
        unlimited = (risk for risk in self.risks if risk.limit is None)
        return float(total + sum(self.value_of(risk, x) for risk in unlimited))

    def full_hessian(self) -> Array:
        hessian = np.zeros_like(self.cost) if self.hessian is None else self.hessian
        return hessian if hessian.ndim == 2 else np.diag(hessian)


def covariance_portfolio(scenarios: int, assets: int, seed: int) -> Programme:
    """Mean less variance, long-only. A fifth of the scenarios are stressed."""
    rng = np.random.default_rng(seed)
    losses = rng.standard_normal((scenarios, assets))
    is_stressed = rng.random((scenarios, 1)) < 0.2
    losses *= np.where(is_stressed, 2.0, 1.0)
    losses += np.where(is_stressed, 0.2, -0.2)
    risk = CVaRTerm(losses, np.zeros(scenarios), 0.3)
    return Programme(
        losses.mean(axis=0), [risk], 20, lower=0, budget=1, hessian=np.cov(losses.T)
    )


def quantile_regression(samples: int, features: int, seed: int) -> Programme:
    """At the 0.9 quantile: the least CVaR of the residual, less its mean."""
    rng = np.random.default_rng(seed)
    inputs = rng.standard_normal((samples, features))
    truth = rng.standard_normal(features) / np.sqrt(1 + np.arange(features))
    outputs = inputs @ truth + 0.1 * rng.standard_t(5, samples)
    return Programme(inputs.mean(axis=0), [CVaRTerm(-inputs, outputs, None)], 10)


def gaussian_linear(scenarios: int, variables: int, seed: int) -> Programme:
    return _gaussian(scenarios, variables, seed, limits=1, is_quadratic=False)


def gaussian_quadratic(scenarios: int, variables: int, seed: int) -> Programme:
    return _gaussian(scenarios, variables, seed, limits=1, is_quadratic=True)


def gaussian_ten_limits(scenarios: int, variables: int, seed: int) -> Programme:
    return _gaussian(scenarios, variables, seed, limits=10, is_quadratic=False)


def _gaussian(
    scenarios: int, variables: int, seed: int, limits: int, is_quadratic: bool
) -> Programme:
    """Matrices with no structure. Each limit is the risk of one random point."""
    rng = np.random.default_rng(seed)
    cost, curvature = rng.standard_normal((2, variables))
    hessian = abs(curvature) if is_quadratic else None
    programme = Programme(cost, [], 100, lower=-1, upper=1, hessian=hessian)
    feasible = rng.uniform(-1, 1, variables)
    for _ in range(limits):
        losses = rng.standard_normal((scenarios, variables))
        losses /= abs(losses).max(axis=0)
        risk = CVaRTerm(losses, rng.standard_normal(scenarios), None)
        programme.risks.append(risk._replace(limit=programme.value_of(risk, feasible)))
    return programme
