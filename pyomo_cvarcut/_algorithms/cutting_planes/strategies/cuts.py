"""Plain cuts, with which every limit starts."""

from collections.abc import Sequence

from pyomo_cvarcut._algorithms.cutting_planes.starting_estimate import StartingEstimate
from pyomo_cvarcut._algorithms.cutting_planes.strategies.base import Strategy
from pyomo_cvarcut._backends.cost_model import Budget
from pyomo_cvarcut._risk.limit import Limit


class Cuts(Strategy):
    """No size says how many rounds they need, so they promise nothing.

    They are judged by their progress alone, from the first rounds on.
    """

    name = "cuts"

    def applies(self, limit: Limit) -> bool:
        """A band already falls back on cuts wherever it has no hinge to add."""
        return limit not in self._master.banded

    def estimated_cost(
        self, limits: Sequence[Limit], starting: StartingEstimate
    ) -> float:
        return 0.0

    def start(
        self, limits: Sequence[Limit], starting: StartingEstimate, budget: Budget
    ) -> bool:
        return True
