"""The recipe for a case: small enough to send to the process that builds it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from benchmarks.models.families import long_only, long_short
from benchmarks.models.published import covariance_portfolio

Family = Callable[[int, int, int], Any]


@dataclass(frozen=True)
class SeededCase:
    family: Family
    scenarios: int
    instruments: int
    seed: int

    def __str__(self) -> str:
        return f"{self.family_name} {self.size}"

    @property
    def family_name(self) -> str:
        return self.family.__name__.replace("_", "-")

    @property
    def size(self) -> str:
        return f"{self.scenarios:,} x {self.instruments:,}"

    def build(self) -> Any:
        return self.family(self.scenarios, self.instruments, self.seed)

    def warm_up(self) -> "SeededCase":
        # So few instruments cannot reach the limits of these two.
        if self.family is covariance_portfolio:
            return SeededCase(self.family, 200, 200, 0)
        family = long_only if self.family is long_short else self.family
        return SeededCase(family, 200, 15, 0)
