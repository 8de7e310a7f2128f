"""A block's risk at the variables' current values, and what it is made of."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._blocks.arguments.definition import Definition
from pyomo_cvarcut._blocks.reports.group_sums import summed_by
from pyomo_cvarcut._blocks.reports.offset_slopes import offset_slopes
from pyomo_cvarcut._blocks.reports.prices import DualTail
from pyomo_cvarcut._blocks.reports.what_if import moved
from pyomo_cvarcut._data.alignment import unused_label
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.linear import current_value, dot
from pyomo_cvarcut._risk.function import Cut
from pyomo_cvarcut._risk.measure import Support

#: Duals count if their cut is within this share of its terms from the risk.
TIGHT = 1e-5
#: An interior point leaves less than this share of the largest weight outside the tail.
STRAY_WEIGHT = 1e-6


class RiskReport:
    """One pass over all scenarios, taken when this is made.

    Any values that are given for ``positions`` take the place of the variables'.
    """

    def __init__(
        self,
        definition: Definition,
        name: str,
        positions: Any = None,
        dual_tail: Callable[[], DualTail | None] = lambda: None,
    ) -> None:
        self._definition, self._dual_tail = definition, dual_tail
        snapshot, self._name = definition.snapshot(), name
        self._risk, self._positions = snapshot.risk, snapshot.positions
        self._is_curved = bool(snapshot.curved or self._risk.curve)
        self.probabilities = self._risk.probabilities
        self.measure, self.loss_map = self._risk.measure, self._risk.loss_map
        terms, shift = self._positions, definition.shift_of_risk
        if positions is not None:
            terms, shift = moved(definition, terms, positions)
        self._x = np.array([current_value(term, name) for term in terms])
        self._shift = current_value(shift, name)
        self._evaluation = self._risk.evaluate(self._x)
        self._is_outside = self._risk.breach(self._evaluation) is not None

    @cached_property
    def position_labels(self) -> pd.Index:
        return self._definition.position_labels(self._positions)

    def total(self) -> float:
        risk = self._evaluation.support.risk + self.measure.shift_rate * self._shift
        return np.inf if self._is_outside else risk

    def value_at_risk(self) -> float:
        form = self._risk.hinge_form
        each = form.thresholds(self._losses, self.probabilities)
        return float(np.average(each, weights=form.weights)) + self._shift

    def losses(self) -> pd.Series:
        labels = self._risk.source.row_labels(self._definition.scenario_labels)
        return pd.Series(self._losses + self._shift, labels, name="loss")

    @cached_property
    def _losses(self) -> Vector:
        """They are infinite outside the function's domain."""
        row_losses, losses, _ = self._evaluation
        if (curve := self._risk.curve) is None:
            return losses
        return curve.function.values(curve.groups.losses(row_losses))

    def weighted_scenarios(self) -> pd.DataFrame:
        scenarios, weights = self._dual_weights() or self._even_support()[:2]
        frame = self.losses().iloc[scenarios].to_frame()
        return frame.assign(probability=self.probabilities[scenarios], weight=weights)

    def marginal_risks(self) -> pd.Series:
        if self._is_outside:
            raise InputError(
                f"{self._name} has no marginal risks here: a scenario is outside the "
                "domain of its function. Solve the model first."
            )
        count = len(labels := self.position_labels)
        slopes, of_rest = np.split(self._cut().gradient, [count])
        rest = dot(of_rest, self._positions[count:]) if of_rest.any() else 0.0
        rest += self.measure.shift_rate * self._definition.shift_of_risk
        slopes = slopes + offset_slopes(rest, self._positions[:count])
        return pd.Series(slopes + 0.0, labels, name="marginal risk")

    def contributions(self, by: Any = None) -> pd.Series:
        amounts, offset = self.contributions_and_offset(by)
        if offset.empty:
            return amounts
        labels = [*amounts.index, *offset.index]
        index = pd.Index(labels, object, name=amounts.index.name, tupleize_cols=False)
        return pd.Series(np.append(amounts, offset), index, name=amounts.name)

    def contributions_and_offset(self, by: Any) -> tuple[pd.Series, pd.Series]:
        """The second has the offset's row, if there is one."""
        if self._is_curved:
            raise InputError(
                f"The losses of {self._name} are not in proportion to its positions, "
                "so contributions would not add up to its risk. Use marginal_risks() "
                "for the rate at which the risk changes with each position."
            )
        definition, risk, cut = self._definition, self._risk, self._cut()
        labels = self.position_labels
        own, of_shift = np.split(cut.gradient * self._x + 0.0, [len(labels)])
        amounts = pd.DataFrame({"contribution": own}, labels)
        amounts = amounts if by is None else summed_by(amounts, by)
        offset = cut.constant + risk.measure.shift_rate * self._shift + of_shift.sum()
        has_offset = definition.has_shift or risk.offsets is not None or cut.intercept
        name = [unused_label("offset", amounts.index)] if has_offset else []
        return amounts["contribution"], pd.Series(offset, name, float)

    def _cut(self) -> Cut:
        """One that equals the risk here."""
        if (cut := self._dual_cut) is None:
            even = self._evaluation._replace(support=self._even_support())
            return self._risk.cut(even)
        if self._is_curved:
            return cut
        # The duals are only as exact as the solve, and contributions have to add up.
        sizes = abs(cut.gradient) * abs(self._x)
        short = self._evaluation.support.risk - cut.at(self._x)
        shares = abs(cut.gradient) * np.sign(self._x) / (sizes.sum() or 1.0)
        return replace(cut, gradient=cut.gradient + short * shares)

    @cached_property
    def _dual_cut(self) -> Cut | None:
        """That of the last solve's duals, if the positions are those of its answer.

        At an optimum many scenarios tie, and only the duals say what each is worth.
        """
        x, risk, tail = self._x, self._risk, self._dual_tail()
        if tail is None or tail.fingerprint != risk.fingerprint:
            return None
        if len(x) != len(tail.positions):
            return None
        solved = self._definition.for_solving(risk)
        last_row = max(cut.rows.max(initial=0) for _, cut in tail.shares)
        if last_row >= solved.source.shape[0]:
            return None
        if self._is_tight(cut := solved.read_afresh(tail.shares), tail):
            if solved is risk or (needed := risk.needed_scenarios()) is None:
                return cut
            return replace(cut, rows=risk.groups.rows_of(needed)[0][cut.rows])
        # A lazy matrix may give the same rows in other places at each read.
        (_, cut), *others = tail.shares
        is_usable = risk.source.lazy and not others and self._is_tight(cut, tail)
        return cut.without_rows(x) if is_usable else None

    def _is_tight(self, cut: Cut, tail: DualTail) -> bool:
        x, slopes = self._x, abs(cut.gradient)
        moved = slopes @ abs(x - tail.positions)
        short = abs(self._evaluation.support.risk - cut.at(x))
        return bool(max(moved, short) <= TIGHT * (slopes @ abs(x) + abs(cut.constant)))

    def _dual_weights(self) -> tuple[Indices, Vector] | None:
        """The scenarios of that cut, worst first."""
        cut = None if self._risk.curve else self._dual_cut
        if cut is None or cut.made_at is not None:
            return None
        losses, total = self._evaluation.losses, self._evaluation.support.weights.sum()
        weights = self.loss_map.scenario_weights(cut.rows, cut.weights, losses)
        order = np.flatnonzero(weights > STRAY_WEIGHT * weights.max())
        order = order[np.argsort(-losses[order], kind="stable")]
        return order, weights[order] * total / weights[order].sum()

    def _even_support(self) -> Support:
        losses = self._evaluation.losses
        return self._risk.measure.even_support(losses, self.probabilities)
