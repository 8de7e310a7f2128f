"""The interface between the controller and a strategy, and the plainest strategy."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from pyomo_cvarcut._algorithms.cutting_planes.starting_estimate import StartingEstimate
from pyomo_cvarcut._algorithms.cutting_planes.workspace import CheckedPoint, Workspace
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._backends.base import MasterSolution
from pyomo_cvarcut._backends.cost_model import Budget
from pyomo_cvarcut._risk.limit import Limit


class Strategy(ABC):
    """A way to bring the master closer to some limits.

    It may add only rows that hold at every feasible point. So it can be slow or fail,
    but it cannot make an answer wrong.
    """

    #: For ``Tuning.strategies`` and the log.
    name: ClassVar[str]
    #: Whether it has rounds check points of its own choice.
    has_trials: ClassVar[bool] = False

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._master = workspace, workspace.master
        self._tuning = workspace.tuning
        #: What each round at one of its trial points costs on top of the loop's work.
        self.trial_cost = 0.0

    @abstractmethod
    def applies(self, limit: Limit) -> bool:
        """Whether it can take the limit."""

    @abstractmethod
    def estimated_cost(
        self, limits: Sequence[Limit], starting: StartingEstimate
    ) -> float:
        """Of its start and all its rounds. Infinite if it does not suit them."""

    @abstractmethod
    def start(
        self, limits: Sequence[Limit], starting: StartingEstimate, budget: Budget
    ) -> bool:
        """Take the limits over. If it fails or overruns, the master is as it was."""

    def trial(self, solution: MasterSolution) -> Vector | None:
        """A point to check in place of the master's."""
        return None

    def step(self, limits: Sequence[Limit], checked: CheckedPoint) -> None:
        """Add to the master what the round has shown. By default, cuts."""
        self._workspace.add_cuts(limits, checked)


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
