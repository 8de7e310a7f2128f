"""A block's risk at the variables' current values, and what it is made of."""

import numpy as np
import pandas as pd

from pyomo_cvarcut._component.definition import Definition
from pyomo_cvarcut._component.linear import current_value
from pyomo_cvarcut._risk.measure import Support


class RiskReport:
    """One pass over all scenarios, taken when this is made."""

    def __init__(self, definition: Definition, name: str) -> None:
        self._definition = definition
        self._risk, self._positions, _ = definition.snapshot()
        self.probabilities = self._risk.probabilities
        self._x = np.array([current_value(term, name) for term in self._positions])
        self._shift = current_value(definition.shift, name)
        self._evaluation = self._risk.evaluate(self._x)

    def total(self) -> float:
        rate = self._risk.measure.shift_rate
        return self._evaluation.support.risk + rate * self._shift

    def value_at_risk(self) -> float:
        form = self._risk.hinge_form
        each = form.thresholds(self._evaluation.losses, self.probabilities)
        return float(np.average(each, weights=form.weights)) + self._shift

    def losses(self) -> pd.Series:
        losses = self._evaluation.losses + self._shift
        labels = self._risk.source.row_labels(self._definition.scenario_labels)
        return pd.Series(losses, labels, name="loss")

    def weighted_scenarios(self) -> pd.DataFrame:
        scenarios, weights, *_ = self._even_support()
        frame = self.losses().iloc[scenarios].to_frame()
        return frame.assign(probability=self.probabilities[scenarios], weight=weights)

    def contributions(self) -> pd.Series:
        definition, risk = self._definition, self._risk
        cut = risk.cut(self._evaluation._replace(support=self._even_support()))
        amounts = cut.gradient * self._x + 0.0
        labels = definition.position_labels(self._positions)
        has_shift = not (isinstance(definition.shift, float) and definition.shift == 0)
        if has_shift or risk.offsets is not None or cut.intercept:
            offset = cut.constant + risk.measure.shift_rate * self._shift
            amounts = np.append(amounts, offset)
            name = "offset"
            while name in labels:
                name += "_"
            labels = pd.Index([*labels, name], dtype=object, tupleize_cols=False)
        return pd.Series(amounts, labels, name="contribution")

    def _even_support(self) -> Support:
        losses = self._evaluation.losses
        return self._risk.measure.even_support(losses, self.probabilities)
