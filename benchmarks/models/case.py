"""A portfolio problem as plain data, and its risk computed without the library."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True)
class FactoredMatrix:
    """The matrix `factors @ loadings`, never multiplied out."""

    factors: Array
    loadings: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.factors), self.loadings.shape[1]

    def __matmul__(self, positions: Array) -> Array:
        return self.factors @ (self.loadings @ positions)


@dataclass(frozen=True)
class PortfolioCase:
    """Maximise `profit @ x` with CVaR(`losses @ x - premium @ x`) at most `limit`.

    With no limit, minimise that CVaR instead.
    """

    losses: Any  # scenarios x instruments: array, CSR, factors or Dask array
    profit: Array
    return_period: int
    limit: float | None
    lower: float
    upper: float
    budget: float | None = None  # what the positions sum to
    premium: Array | None = None
    max_names: int | None = None  # most non-zero positions; needs lower == 0

    @property
    def scenarios(self) -> int:
        return self.losses.shape[0]

    @property
    def instruments(self) -> int:
        return self.losses.shape[1]

    @property
    def confidence(self) -> float:
        return 1 - 1 / self.return_period

    @property
    def tail_size(self) -> float:
        return self.scenarios / self.return_period

    @property
    def income(self) -> Array:
        """The premium, or zeros where there is none."""
        return np.zeros(self.instruments) if self.premium is None else self.premium

    def net_losses(self) -> Array:
        """The losses less the premium, for peers that take no offset."""
        return self.losses if self.premium is None else self.losses - self.premium

    def scaled(
        self, unit: float | None = None, top_profit: float = 1.0
    ) -> "PortfolioCase":
        """In units that suit a solver: by default, a typical loss is 1."""
        sample = self.losses[:1000]
        unit = unit or float(abs(sample).sum() / np.count_nonzero(sample))
        return replace(
            self,
            losses=self.losses / unit,
            profit=top_profit * self.profit / abs(self.profit).max(),
            limit=None if self.limit is None else self.limit / unit,
            premium=None if self.premium is None else self.premium / unit,
        )

    def risk(self, positions: Array) -> float:
        gross = tail_mean(np.asarray(self.losses @ positions), self.tail_size)
        return gross - float(self.income @ positions)


def tail_mean(losses: Array, size: float) -> float:
    """The mean of the `size` worst losses, the last one counted fractionally."""
    weights = np.clip(size - np.arange(len(losses)), 0, 1)
    return float(weights @ np.sort(losses)[::-1] / size)
