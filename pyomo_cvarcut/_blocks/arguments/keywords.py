"""The keywords that are a kind of block's own, and the measure that they make."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import pandas as pd

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._blocks.arguments.watch import own_copy
from pyomo_cvarcut._data.containers.labelled_scenarios import LabelledScenarios
from pyomo_cvarcut._risk.loss_maps import Identity, LargestEvent, LossMap
from pyomo_cvarcut._risk.measure import Measure
from pyomo_cvarcut._risk.probabilities import make_probabilities

LEVELS = ("confidence", "return_period", "spectrum")


class ScenarioData(NamedTuple):
    """A block's scenarios, with what was given for each at the Params' values."""

    table: LabelledScenarios
    size: int
    labels: pd.Index | None
    #: 1 for losses and -1 for profits.
    sign: float
    given: dict[str, Any]


class MeasureKeywords(ABC):
    """A measure as the user gave it. Its Params are read anew for each use."""

    #: More keywords that go with the scenarios, and those with the sign of the matrix.
    by_scenario: ClassVar[tuple[str, ...]] = ()
    signed: ClassVar[tuple[str, ...]] = ()
    #: Whether the risk is a loss of the book, which rises with a sure loss.
    is_a_loss: ClassVar[bool] = True
    #: Whether the rows are periods, so that an offset adds up along them.
    is_sequential: ClassVar[bool] = False

    def __init__(self, given: dict[str, Any]) -> None:
        self.given = {
            name: own_copy(item)
            for name, item in given.items()
            if name not in self.by_scenario
        }

    @abstractmethod
    def build(
        self, data: ScenarioData, probabilities: Vector, **numbers: Any
    ) -> Measure:
        """The measure for these values of the keywords."""

    def arrange(self, data: ScenarioData) -> tuple[LossMap, Vector]:
        """How rows make scenarios, and the probability of each of those."""
        table, given = data.table, data.given["probabilities"]
        given = table.probabilities if given is None else given
        loss_map = Identity() if table.starts is None else LargestEvent(table.starts)
        return loss_map, make_probabilities(given, data.labels, data.size)

    def for_other_scenarios(self, count: int, **numbers: Any) -> "MeasureKeywords":
        """Keywords that mean on any number of scenarios what these do on ``count``."""
        return self


class FixedMeasure(MeasureKeywords):
    """For a measure that depends on neither Params nor scenarios."""

    def __init__(self, measure: Measure) -> None:
        super().__init__({})
        self._measure = measure

    def build(
        self, data: ScenarioData, probabilities: Vector, **numbers: Any
    ) -> Measure:
        return self._measure
