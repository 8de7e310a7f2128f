"""Each kind of limit as plain Pyomo rows, of which ``limit`` has its shadow price."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

from pyomo_cvarcut._arrays import Indices, Vector, power_of_two
from pyomo_cvarcut._blocks.arguments.definition import Snapshot
from pyomo_cvarcut._blocks.block_arrays import read_positions
from pyomo_cvarcut._blocks.guard import ReformulatedLimit
from pyomo_cvarcut._blocks.reformulate.convex_rows import ConvexRows
from pyomo_cvarcut._blocks.state import BlockState
from pyomo_cvarcut._data.storage.base import row_blocks
from pyomo_cvarcut._data.storage.dense import to_csr
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.convex.parts import PartReader
from pyomo_cvarcut._expressions.linear import dot, is_linear, is_pyomo_number, row_dot
from pyomo_cvarcut._expressions.stand_ins import by_condition, in_plain_nodes
from pyomo_cvarcut._expressions.trees import variables_in
from pyomo_cvarcut._risk.cvar import Mean
from pyomo_cvarcut._risk.dominance import Dominance
from pyomo_cvarcut._risk.drawdown import Drawdown
from pyomo_cvarcut._risk.evar import EVaR
from pyomo_cvarcut._risk.loss_maps import Identity
from pyomo_cvarcut._risk.quantile import VaR
from pyomo_cvarcut._risk.survey import survey_of


class Form(ABC):
    """Its variables are in ``unit``, so that solvers keep every coefficient."""

    #: Whether it holds only within the bounds that the variables have now.
    rests_on_bounds = False

    def __init__(self, state: BlockState, snapshot: Snapshot) -> None:
        self._name, self._definition = state.name, state.definition
        self._caps = state.caps
        self._risk = snapshot.losses
        self._is_curved = bool(snapshot.curved or self._definition.formula)
        #: 1 if a part of the outcome may be convex, and -1 if it may be concave.
        self._side = int(self._definition.sign) * self._definition.direction
        self._survey = survey_of(self._risk)
        size = self._survey.column_sizes.max(initial=0.0)
        is_extreme = size and not (self._is_curved or 1e-4 < size < 1e4)
        self._unit = float(power_of_two(size)) if is_extreme else 1.0
        self._scenarios = np.flatnonzero(self._risk.probabilities)

    @abstractmethod
    def size(self) -> tuple[float, float]:
        """About how many rows and terms it has."""

    @abstractmethod
    def _add_risk(self, form: Any) -> Any:
        """Add rows to the block, and give what they hold at or above the risk."""

    def build(self) -> Any:
        form, definition = pyo.Block(concrete=True), self._definition
        self._form, self._reader = form, PartReader(keeps_abs=True)
        risk = self._add_risk(form)
        shift = self._risk.measure.shift_rate * definition.shift_of_risk
        for name, cap in zip(("limit", "within_body"), self._caps, strict=False):
            form.add_component(name, row := ReformulatedLimit())
            row.hold(risk + in_plain_nodes(shift - cap, by_condition) / self._unit <= 0)
        return form

    def price_advice(self) -> str:
        return f"read the dual of {self._name}.reformulation.limit from your solver" + (
            "" if self._unit == 1 else f", and divide it by {self._unit!r}"
        )

    def _scenario_losses(self) -> Iterable[tuple[Any, int]]:
        """Each row's loss, with the scenario that loses at least that.

        Under a function there is one for each scenario.
        """
        rows, owners = self._risk.groups.rows_of(self._scenarios)
        pairs = zip(self._losses(rows), self._scenarios[owners].tolist(), strict=True)
        if (formula := self._definition.formula) is None:
            return pairs
        function = self._reader.side(formula.expression, 1, "function")
        losses = self._as_variables(pairs).items()
        return [(self._convex.of_loss(function, loss), j) for j, loss in losses]

    def _as_variables(self, pairs: Iterable[tuple[Any, int]]) -> Any:
        """One for each scenario, at or above its losses. It equals an only one."""
        form, is_only = self._form, isinstance(self._risk.loss_map, Identity)
        form.loss = pyo.Var(self._scenarios.tolist())
        form.outcome = pyo.ConstraintList()
        for loss, j in pairs:
            form.outcome.add(loss == form.loss[j] if is_only else loss <= form.loss[j])
        return form.loss

    @cached_property
    def _convex(self) -> ConvexRows:
        return ConvexRows(self._form)

    def _linear(self, expression: Any, name: str) -> Any:
        """A part of the loss, or a linear expression that is no better."""
        if is_linear(expression):
            return expression
        if not self._is_curved:
            return in_plain_nodes(expression, by_condition)
        return self._convex.linear(self._reader.side(expression, self._side, name))

    def _losses(self, rows: Indices) -> list[Any]:
        """An expression for the loss of each of the rows."""
        definition, unit = self._definition, self._unit
        last = [self._linear(each, "offset") for each in definition.shift_as_position]
        if definition.table is None:
            offsets = definition.scenario_offsets()
            offsets = np.zeros(len(definition.terms)) if offsets is None else offsets
            name, factor = definition.scenario_name, definition.sign / unit
            return [
                factor * (self._linear(definition.terms[j], name(j)) + sum(last))
                + float(offsets[j] / unit)
                for j in rows
            ]
        losses, positions = [], definition.terms + last
        for part in row_blocks(len(rows), self._risk.source.shape[1], 2**22):
            matrix, constants = self._risk.fetch(rows[part])
            scaled = to_csr(matrix) * (1 / unit)
            for i, constant in enumerate((constants / unit).tolist()):
                losses.append(row_dot(scaled, i, positions) + constant)
        return losses


class RockafellarUryasev(Form):
    """For each level a, with a threshold v and an excess u for each scenario::

    CVaR = min { v + sum_j p_j u_j / a :  u_j >= loss_j - v,  u_j >= 0 }
    """

    def size(self) -> tuple[float, float]:
        rows = self._risk.source.shape[0] * len(self._risk.hinge_form.levels)
        return rows, rows * (self._survey.nonzeros_per_row + 3)

    def _add_risk(self, form: Any) -> Any:
        return self._add_hinges(form, self._scenario_losses())

    def _add_hinges(self, form: Any, losses: Iterable[tuple[Any, int]]) -> Any:
        measure, scenarios = self._risk.hinge_form, self._scenarios
        levels = range(len(measure.levels))
        form.threshold = pyo.Var(levels)
        form.excess = pyo.Var(levels, scenarios.tolist(), bounds=(0, None))
        form.hinge = pyo.ConstraintList()
        for loss, scenario in losses:
            for k in levels:
                form.hinge.add(loss - form.threshold[k] - form.excess[k, scenario] <= 0)
        rates = measure.weights / measure.levels
        weights = np.outer(rates, self._risk.probabilities[scenarios])
        total = dot(measure.weights, list(form.threshold.values()))
        return total + dot(weights.ravel(), list(form.excess.values()))


class MeanForm(RockafellarUryasev):
    """It needs no threshold."""

    def _add_risk(self, form: Any) -> Any:
        pairs = self._scenario_losses()
        if self._definition.formula is None:
            terms = list(self._as_variables(pairs).values())
        else:
            terms = [term for term, _ in pairs]
        return dot(self._risk.probabilities[self._scenarios], terms)


class DrawdownForm(RockafellarUryasev):
    """The same on variables ``d[t] >= d[t - 1] + loss[t]`` that are not negative."""

    def size(self) -> tuple[float, float]:
        periods, levels = self._risk.source.shape[0], len(self._risk.hinge_form.levels)
        entries_per_period = self._survey.nonzeros_per_row + 4 * levels
        return periods * (1 + levels), periods * entries_per_period

    def _add_risk(self, form: Any) -> Any:
        assert isinstance(self._risk.loss_map, Drawdown)
        periods = self._scenarios.tolist()
        previous = self._risk.loss_map.previous.tolist()
        form.drawdown = pyo.Var(periods, bounds=(0, None))
        form.step = pyo.ConstraintList()
        for t, loss in zip(periods, self._losses(self._scenarios), strict=True):
            before = form.drawdown[previous[t]] if previous[t] >= 0 else 0
            form.step.add(before + loss - form.drawdown[t] <= 0)
        return self._add_hinges(form, ((form.drawdown[t], t) for t in periods))


class ShortfallForm(Form):
    """The form of Dentcheva and Ruszczynski, with a row for each pair of scenarios.

    Less the ``margin``, the losses may exceed no loss of the benchmark by more, on
    average, than the benchmark's own losses do.
    """

    def size(self) -> tuple[float, float]:
        rows = self._risk.source.shape[0]
        pairs = len(self._scenarios) * len(self._targets())
        return rows + pairs, rows * self._survey.nonzeros_per_row + 4.0 * pairs

    def _add_risk(self, form: Any) -> Any:
        scenarios, targets = self._scenarios.tolist(), self._targets()
        benchmark = self._risk.measure
        assert isinstance(benchmark, Dominance)
        form.margin, form.loss = pyo.Var(), pyo.Var(scenarios)
        form.excess = pyo.Var(range(len(targets)), scenarios, bounds=(0, None))
        form.outcome, form.hinge, form.shortfall = (
            pyo.ConstraintList() for _ in range(3)
        )
        for loss, j in self._scenario_losses():
            form.outcome.add(loss - form.margin - form.loss[j] <= 0)
        chances = self._risk.probabilities[self._scenarios]
        theirs = np.diff(benchmark.levels, prepend=0)
        for k, target in enumerate(targets.tolist()):
            excesses = [form.excess[k, j] for j in scenarios]
            for j, excess in zip(scenarios, excesses, strict=True):
                form.hinge.add(form.loss[j] - excess <= target / self._unit)
            allowed = theirs @ np.maximum(benchmark.losses - target, 0) / self._unit
            form.shortfall.add(
                dot(chances * len(chances), excesses) <= allowed * len(chances)
            )
        return form.margin

    def _targets(self) -> Vector:
        assert isinstance(self._risk.measure, Dominance)
        return np.unique(self._risk.measure.losses)


class BigMForm(Form):
    """A binary for each scenario lets it exceed the limit, by all that it can.

    No limit can be below the quantile of the least losses that the bounds allow. So M
    reaches from there to the scenario's largest loss, whatever the limit comes to be.
    """

    rests_on_bounds = True

    def size(self) -> tuple[float, float]:
        rows = self._risk.source.shape[0]
        return rows, rows * (self._survey.nonzeros_per_row + 3)

    def price_advice(self) -> str:
        return "it has integer variables"

    def _add_risk(self, form: Any) -> Any:
        risk, scenarios = self._risk, self._scenarios.tolist()
        if self._is_curved:
            raise InputError(
                f"The big-M form of {self._name} needs a linear expression for each "
                "scenario. Use pyomo_cvarcut.solve(), which takes convex ones."
            )
        assert isinstance(risk.measure, VaR)
        pairs = list(self._scenario_losses())
        ends = np.array([self._range(loss) for loss, _ in pairs])
        least = np.full(risk.scenario_count, -np.inf)
        np.maximum.at(least, [j for _, j in pairs], ends[:, 0])
        floor = max(
            risk.measure.support(least, risk.probabilities).risk, self._fixed_room()
        )
        form.quantile = pyo.Var(bounds=(floor, None))
        form.is_over = pyo.Var(scenarios, domain=pyo.Binary)
        form.switch = pyo.ConstraintList()
        for (loss, j), most in zip(pairs, ends[:, 1].tolist(), strict=True):
            form.switch.add(
                loss - form.quantile - max(most - floor, 0.0) * form.is_over[j] <= 0
            )
        chances = risk.probabilities[self._scenarios] * len(scenarios)
        allowed = min(
            risk.measure.allowance * len(scenarios), chances.sum() - chances.min()
        )
        form.count = pyo.Constraint(
            expr=dot(chances, list(form.is_over.values())) <= allowed
        )
        return form.quantile

    def _fixed_room(self) -> float:
        """What the limit leaves for the quantile, if nothing can change that."""
        room = self._caps[-1] - self._definition.shift
        return room / self._unit if isinstance(room, float) else -np.inf

    def _range(self, loss: Any) -> tuple[float, float]:
        low, high = (
            compute_bounds_on_expr(loss) if is_pyomo_number(loss) else (loss, loss)
        )
        if low is None or high is None:
            name = next(
                v.name for v in variables_in(loss) if None in v.bounds and not v.fixed
            )
            raise InputError(
                f"The big-M form of {self._name} needs both bounds of {name}. Give it "
                "bounds, or use pyomo_cvarcut.solve(), which needs none."
            )
        return low, high


def form_of(state: BlockState) -> Form:
    snapshot = state.current().snapshot()
    read_positions(state, snapshot)  # For what it refuses.
    risk = snapshot.losses
    if isinstance(risk.measure, Mean):
        return MeanForm(state, snapshot)
    if risk.has_hinges:
        return RockafellarUryasev(state, snapshot)
    if isinstance(risk.loss_map, Drawdown):
        return DrawdownForm(state, snapshot)
    if isinstance(risk.measure, Dominance):
        return ShortfallForm(state, snapshot)
    if isinstance(risk.measure, VaR):
        return BigMForm(state, snapshot)
    reason = ""
    if isinstance(risk.measure, EVaR):
        reason = (
            " Its exact form is an exponential cone for each scenario, and as plain "
            "exp() terms those overflow wherever the risk nears the worst loss. Solve "
            "with pyomo_cvarcut.solve(model, solver=...), which takes any solver."
        )
    raise InputError(f"The {state.kind} {state.name} has no linear form.{reason}")
