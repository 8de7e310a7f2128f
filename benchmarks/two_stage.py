"""A two-stage problem whose recourse has a closed form, so answers can be checked."""

from dataclasses import dataclass, replace

import numpy as np

from benchmarks.case import Array, tail_mean


@dataclass(frozen=True)
class Newsvendor:
    """Order now at `price`, then cover each scenario's shortfall at `rush_price`.

    Minimise the expected cost, with the CVaR of the cost at most `limit`.
    """

    demand: Array  # scenarios x products
    price: Array
    rush_price: Array
    return_period: int
    limit: float

    @property
    def tail_size(self) -> float:
        return len(self.demand) / self.return_period

    def costs(self, orders: Array) -> Array:
        shortfall = np.maximum(self.demand - orders, 0)
        return self.price @ orders + shortfall @ self.rush_price

    def risk(self, orders: Array) -> float:
        return tail_mean(self.costs(orders), self.tail_size)


def newsvendor(scenarios: int, products: int, seed: int) -> Newsvendor:
    """Correlated lognormal demand."""
    rng = np.random.default_rng(seed)
    price = rng.uniform(1, 5, products)
    rush_price = price * rng.uniform(2, 3, products)
    market = rng.lognormal(0, 0.3, (scenarios, 1))
    demand = 100 * market * rng.lognormal(0, 0.3, (scenarios, products))
    case = Newsvendor(demand, price, rush_price, 20, np.inf)
    # These prices make at most the 2/3 quantile cheapest, so this limit binds.
    return replace(case, limit=case.risk(np.quantile(demand, 0.85, axis=0)))
