"""A *stall*: the solver returns a point that a cut should have excluded.

The cut was violated by less than the solver's own tolerance.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.status import Status, Stop
from pyomo_cvarcut._risk.limit import Limit, LimitCheck

#: After so many in a row, a cut's numbers are as large as they can usefully be.
MOST_STALLS = 4


class Stalls:
    """``noise`` is by how much two solves of one program may differ in a column."""

    def __init__(self, limits: Sequence[Limit], noise: float) -> None:
        self._limits, self._noise = limits, noise
        self._cut_off: Vector | None = None
        #: In a row.
        self.count = 0

    @property
    def emphasis(self) -> float:
        """What to multiply a cut by. A solver heeds a row with larger numbers more."""
        return float(100.0**self.count)

    def note_cut(self, z: Vector) -> None:
        """Hinges may move only a threshold, but a cut has to move the point."""
        self._cut_off = z

    def note_violation(self, z: Vector, checks: Sequence[LimitCheck]) -> None:
        last, self._cut_off = self._cut_off, None
        # Columns that no limit depends on may wander for ever.
        has_stalled = last is not None and all(
            limit.distance(z, last) <= self._noise for limit in self._limits
        )
        self.count = self.count + 1 if has_stalled else 0
        if self.count > MOST_STALLS:
            worst = int(np.argmax([check.violation for check in checks]))
            raise Stop(
                Status.error,
                f"The solver keeps returning a point that exceeds the limit of "
                f"{self._limits[worst].name} by {checks[worst].violation:.1e} "
                "(relative). It cannot work to this tolerance; try a larger one.",
            )

    def is_noise(self, z: Vector, moved: Vector) -> bool:
        """Whether there is a stall, and the solver cannot tell these points apart."""
        noise = self._noise + 1e-14 * abs(z).max()
        return bool(self.count and 0 < abs(moved - z).max() <= noise)
