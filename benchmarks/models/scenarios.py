"""Random scenario matrices, with a row for each scenario."""

from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.models.case import Array


def market(scenarios: int, assets: int, rng: np.random.Generator) -> Array:
    """Fat-tailed returns with a market factor and four style factors."""
    exposures = np.vstack(
        [rng.uniform(0.5, 1.5, assets), rng.normal(0, 0.4, (4, assets))]
    )
    specific = rng.uniform(0.005, 0.02, assets) * rng.standard_t(4, (scenarios, assets))
    drift = rng.uniform(0, 0.001, assets)
    return rng.standard_t(4, (scenarios, 5)) @ exposures / 100 + specific + drift


def one_factor_losses(scenarios: int, assets: int, seed: int = 0) -> Array:
    """Heavy-tailed, and of the order of 1."""
    rng = np.random.default_rng(seed)
    common = rng.standard_t(4, (scenarios, 1)) * rng.uniform(0.5, 1.5, assets)
    return common + rng.standard_t(4, (scenarios, assets)) - rng.uniform(0, 0.1, assets)


def graded_returns(scenarios: int, assets: int, seed: int) -> tuple[Array, Array]:
    """With their true means. Each asset is riskier than the last, and gains more."""
    rng = np.random.default_rng(seed)
    size = np.linspace(0.01, 0.03, assets)
    shocks = rng.standard_t(5, (scenarios, assets)) + rng.normal(0, 0.5, (scenarios, 1))
    means = size * rng.uniform(0.08, 0.12, assets)
    return size * shocks + means, means


def treaty_losses(years: int, perils: Any, rng: np.random.Generator) -> Any:
    """Each treaty pays a layer of the losses from its peril, which strikes rarely."""
    events = rng.pareto(1.5, (years, perils.max() + 1)) + 1
    events *= rng.random(events.shape) < 0.1
    year, treaty = sparse.csc_array(events)[:, perils].tocoo().coords
    gross = events[year, perils[treaty]] * rng.lognormal(0, 0.6, len(year))
    retention, cover = rng.uniform([[2], [3]], [[10], [20]], (2, len(perils)))
    paid = 1e6 * np.clip(gross - retention[treaty], 0, cover[treaty])
    losses = sparse.csr_array((paid, (year, treaty)), (years, len(perils)))
    losses.eliminate_zeros()
    return losses
