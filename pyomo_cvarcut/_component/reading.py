"""A block's risk at the variables' current values, and what it is made of."""

import numpy as np
import pandas as pd

from pyomo_cvarcut._component.definition import Definition
from pyomo_cvarcut._component.linear import current_value
from pyomo_cvarcut._measures import Tail
from pyomo_cvarcut._risk import Cut, tolerance_scale


class Reading:
    """One pass over all scenarios, taken when this is made."""

    def __init__(self, definition: Definition, name: str) -> None:
        self._definition = definition
        self.risk, self._positions, _ = definition.snapshot()
        self._x = np.array([current_value(term, name) for term in self._positions])
        self._shift = current_value(definition.shift, name)
        self._evaluation = self.risk.evaluate(self._x)

    def cvar(self) -> float:
        return self._evaluation.tail.risk + self.risk.measure.total_weight * self._shift

    def value_at_risk(self) -> float:
        measure = self.risk.measure
        each = measure.values_at_risk(self._evaluation.losses, self.risk.probabilities)
        return float(np.average(each, weights=measure.weights)) + self._shift

    def cut(self) -> Cut:
        return self.risk.cut(self._evaluation)

    def scale(self, limit: float) -> float:
        """What a relative tolerance on ``limit`` is relative to."""
        survey = self.risk.survey()
        unit = min(survey.column_sizes[survey.column_sizes > 0], default=0.0)
        return tolerance_scale(limit, survey.gross(self._x) + abs(self._shift), unit)

    def losses(self) -> pd.Series:
        losses = self._evaluation.losses + self._shift
        labels = self.risk.source.row_labels(self._definition.scenario_labels)
        return pd.Series(losses, labels, name="loss")

    def tail(self) -> pd.DataFrame:
        scenarios, weights, _ = self._shared_tail()
        frame = self.losses().iloc[scenarios].to_frame()
        return frame.assign(
            probability=self.risk.probabilities[scenarios], weight=weights
        )

    def contributions(self) -> pd.Series:
        definition = self._definition
        cut = self.risk.cut(self._evaluation._replace(tail=self._shared_tail()))
        amounts = cut.gradient * self._x + 0.0
        labels = definition.position_labels(self._positions)
        has_shift = not (isinstance(definition.shift, float) and definition.shift == 0)
        if has_shift or self.risk.offsets is not None:
            offset = cut.constant + self.risk.measure.total_weight * self._shift
            amounts = np.append(amounts, offset)
            name = "offset"
            while name in labels:
                name += "_"
            labels = pd.Index([*labels, name], dtype=object, tupleize_cols=False)
        return pd.Series(amounts, labels, name="contribution")

    def _shared_tail(self) -> Tail:
        losses = self._evaluation.losses
        return self.risk.measure.shared_tail(losses, self.risk.probabilities)
