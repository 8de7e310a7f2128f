"""A temporary box around free variables.

An unbounded master says nothing about the model, because the cuts that bound it may be
missing. Inside a box the master has a point at which to find them.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.status import Status, Stop

FIRST_SIZE = 1e3
GROWTH = 1e3
LARGEST_SIZE = 1e15


@dataclass(frozen=True, eq=False)
class Box:
    """The real bounds, and the size of the last box that was put around them."""

    lower: Vector
    upper: Vector
    size: float = 0.0
    is_on: bool = False

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        """For the master."""
        if not self.is_on:
            return self.lower, self.upper
        centre = np.clip(0.0, self.lower, self.upper)
        return (
            np.where(np.isinf(self.lower), centre - self.size, self.lower),
            np.where(np.isinf(self.upper), centre + self.size, self.upper),
        )

    @property
    def is_first(self) -> bool:
        return self.size == FIRST_SIZE

    def lifted(self) -> "Box":
        return replace(self, is_on=False)

    def grown(self) -> "Box":
        """The next box, after an unbounded solve."""
        size = max(FIRST_SIZE, self.size * GROWTH)
        if self.is_on or size > LARGEST_SIZE:
            raise Stop(
                Status.error,
                "The master problem stays unbounded, but no unbounded direction was "
                "found. Give the variables bounds.",
            )
        return replace(self, size=size, is_on=True)

    def touches(self, z: Vector) -> bool:
        """Whether the point lies on a side that is not a real bound."""
        (lower, upper), margin = self.bounds, 1e-3 * self.size
        at_lower = np.isinf(self.lower) & (z < lower + margin)
        return bool((at_lower | (np.isinf(self.upper) & (z > upper - margin))).any())
