"""A temporary box around free variables.

An unbounded master says nothing about the model, because the cuts that bound it may be
missing. Inside a box the master has a point at which to find them.
"""

from collections.abc import Callable

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._solving.master.master import Master
from pyomo_cvarcut._solving.status import Status, Stop

FIRST_SIZE = 1e3
GROWTH = 1e3
LARGEST_SIZE = 1e15


class Box:
    """``has_ray()`` says whether the whole problem has a direction of endless gain."""

    def __init__(self, master: Master, has_ray: Callable[[], bool]) -> None:
        self._master, self._has_ray = master, has_ray
        self._lower, self._upper = master.lower, master.upper
        self._size, self._is_on = 0.0, False

    @property
    def is_on(self) -> bool:
        return self._is_on

    def recover(self, status: Status | None) -> bool:
        """Change the box after a solve with no optimum. False if the status stands."""
        if status is Status.infeasible and self._is_on:
            self.lift()
            return True
        if status is not Status.unbounded or (
            self._size == FIRST_SIZE and self._has_ray()
        ):
            return False
        self._size = max(FIRST_SIZE, self._size * GROWTH)
        if self._is_on or self._size > LARGEST_SIZE:
            raise Stop(
                Status.error,
                "The master problem stays unbounded, but no unbounded direction was "
                "found. Give the variables bounds.",
            )
        centre = np.clip(0.0, self._lower, self._upper)
        self._master.set_bounds(
            np.where(np.isinf(self._lower), centre - self._size, self._lower),
            np.where(np.isinf(self._upper), centre + self._size, self._upper),
        )
        self._is_on = True
        return True

    def matters(self, z: Vector) -> bool:
        """Whether the master's optimum z may be one only because of the box."""
        master = self._master
        if not self._is_on or master.is_integer or master.program.nonlinear is not None:
            return self._is_on
        margin = 1e-3 * self._size
        at_lower = np.isinf(self._lower) & (z < master.lower + margin)
        return bool(
            (at_lower | (np.isinf(self._upper) & (z > master.upper - margin))).any()
        )

    def lift(self) -> None:
        self.replace_bounds(self._lower, self._upper)

    def replace_bounds(self, lower: Vector, upper: Vector) -> None:
        """Lift the box, and from now on take these as the real bounds."""
        self._lower, self._upper, self._is_on = lower, upper, False
        self._master.set_bounds(lower, upper)
