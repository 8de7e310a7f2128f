"""A block's risk at the variables' current values, and what it is made of."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._component.definition import Definition
from pyomo_cvarcut._component.linear import current_value
from pyomo_cvarcut._component.offset_slopes import offset_slopes
from pyomo_cvarcut._component.state import Carriers
from pyomo_cvarcut._component.what_if import moved
from pyomo_cvarcut._risk.function import Cut
from pyomo_cvarcut._risk.measure import Support
from pyomo_cvarcut._scenarios.labels import unused_label


class RiskReport:
    """One pass over all scenarios, taken when this is made.

    Any values that are given for ``positions`` take the place of the variables'.
    """

    def __init__(
        self, definition: Definition, name: str, positions: Any = None
    ) -> None:
        self._definition = definition
        self._snapshot = definition.snapshot()
        self._risk, self._positions, _ = self._snapshot
        self.probabilities = self._risk.probabilities
        self.measure, self.loss_map = self._risk.measure, self._risk.loss_map
        terms, shift = self._positions, definition.shift_of_risk
        if positions is not None:
            terms, shift = moved(definition, terms, positions)
        self._x = np.array([current_value(term, name) for term in terms])
        self._shift = current_value(shift, name)
        self._evaluation = self._risk.evaluate(self._x)

    @cached_property
    def position_labels(self) -> pd.Index:
        return self._definition.position_labels(self._positions)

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

    def marginal_risks(self, carriers: Carriers | None) -> pd.Series:
        labels, slopes = self.position_labels, self._even_cut().gradient
        if carriers and not self._x.all() and (priced := self._as_priced(carriers)):
            slopes = np.where(self._x == 0, priced.gradient, slopes)
        definition, count = self._definition, len(labels)
        # Along periods, the offset is one more position.
        rate = definition.sign * slopes[count:].sum()
        rate = rate if definition.measure.is_sequential else self.measure.shift_rate
        of_offset = rate * offset_slopes(definition.shift, self._positions[:count])
        return pd.Series(slopes[:count] + of_offset + 0.0, labels, name="marginal risk")

    def _as_priced(self, carriers: Carriers) -> Cut | None:
        """The cut of the last solve's duals, if that solve still stands.

        At an optimum many scenarios tie, and only its duals say how a new position
        would weigh them.
        """
        x, risk = self._x, self._definition.for_solving(self._risk)
        is_same = carriers.key == self._snapshot.key and np.allclose(
            carriers.positions, x, 1e-12, 0
        )
        rows = max(cut.rows.max(initial=0) for _, cut in carriers.shares)
        if not is_same or rows >= risk.source.shape[0]:
            return None
        cut = risk.read_afresh(carriers.shares)
        size = abs(cut.gradient) @ abs(x) + abs(cut.constant)
        return (
            cut
            if abs(cut.at(x) - self._evaluation.support.risk) <= 1e-5 * size
            else None
        )

    def contributions(self) -> pd.Series:
        definition, risk, cut = self._definition, self._risk, self._even_cut()
        labels = self.position_labels
        amounts, of_shift = np.split(cut.gradient * self._x + 0.0, [len(labels)])
        if definition.has_shift or risk.offsets is not None or cut.intercept:
            offset = (
                cut.constant + risk.measure.shift_rate * self._shift + of_shift.sum()
            )
            amounts = np.append(amounts, offset)
            name = unused_label("offset", labels)
            labels = pd.Index([*labels, name], dtype=object, tupleize_cols=False)
        return pd.Series(amounts, labels, name="contribution")

    def _even_cut(self) -> Cut:
        return self._risk.cut(self._evaluation._replace(support=self._even_support()))

    def _even_support(self) -> Support:
        losses = self._evaluation.losses
        return self._risk.measure.even_support(losses, self.probabilities)
