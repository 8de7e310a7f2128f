"""All that a solve writes to the user's model: values, suffixes, cuts and prices."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.staleflag import StaleFlagManager

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._component.base import set_body_to_risk
from pyomo_cvarcut._component.state import BlockState, Carriers
from pyomo_cvarcut._engine.answer import Answer
from pyomo_cvarcut._engine.status import SOLVED
from pyomo_cvarcut._engine.warm_start import LimitStart
from pyomo_cvarcut._reductions.scales import Scales
from pyomo_cvarcut._solving.proving.inquiry import Verified
from pyomo_cvarcut._solving.translate.convex.exact import within_domains
from pyomo_cvarcut._solving.translate.translation import Translation, assign

NO_LIMIT = "it has no limit"
NO_DUALS = "the solver gave no duals that can be used"


class EarlierValues:
    """The variables' values from before the solve, by id."""

    def __init__(self) -> None:
        self.values: dict[int, float | None] = {}
        self._variables: list[Any] = []
        self._were_stale: list[bool] = []

    def note(self, variables: list[Any]) -> None:
        new = [variable for variable in variables if id(variable) not in self.values]
        self.values.update((id(variable), variable.value) for variable in new)
        self._variables += new
        self._were_stale += [variable.stale for variable in new]

    def restore(self) -> None:
        earlier = self._variables, self.values.values(), self._were_stale
        for variable, value, was_stale in zip(*earlier, strict=True):
            # A callback that fixed a variable meant its value to stay.
            if variable.value is not value and not variable.fixed:
                variable.set_value(value, skip_validation=True)
                variable.stale = was_stale


@dataclass(frozen=True, eq=False)
class Values:
    """A point in the user's terms: components, each with its number."""

    variables: list[tuple[Any, float]]
    #: Those whose body the solve has not set to the risk: it is unused or reformulated.
    idle_blocks: list[Any]
    #: These two are called only if they are wanted, which is seldom.
    duals: Callable[[], list[tuple[Any, float]]] = list
    reduced_costs: Callable[[], list[tuple[Any, float]]] = list

    def load_suffixes(self, model: Any) -> None:
        """Any other that only imports would go on showing another solver's answer."""
        for suffix in model.component_objects(pyo.Suffix, active=True):
            if suffix.direction == pyo.Suffix.IMPORT:
                suffix.clear()
        for name, pairs in (("dual", self.duals), ("rc", self.reduced_costs)):
            if (suffix := import_suffix(model, name)) is not None:
                suffix.clear()
                suffix.update(pairs())

    def load(self, model: Any) -> None:
        self.load_suffixes(model)
        StaleFlagManager.mark_all_as_stale()
        assign(self.variables)
        for block in self.idle_blocks:
            set_body_to_risk(block)
        StaleFlagManager.mark_all_as_stale(delayed=True)


def import_suffix(model: Any, name: str) -> Any:
    """The model's import suffix of this name, or None."""
    suffix = model.component(name)
    is_in_use = isinstance(suffix, pyo.Suffix) and suffix.active
    return suffix if is_in_use and suffix.import_enabled() else None


def recall(translation: Translation) -> list[LimitStart | None]:
    """What earlier solves left on each block, where it still holds."""
    starts = []
    each = zip(translation.arrays.blocks, translation.problem.limits, strict=True)
    for entry, limit in each:
        start, is_same = (
            entry.state.warm_start,
            entry.state.start_key == entry.snapshot.key,
        )
        if start and not (is_same and start.agrees_with(limit)):
            start = start.for_new_scenarios()
        starts.append(start)
    return starts


def remember(
    translation: Translation, scales: Scales, starts: list[LimitStart | None]
) -> None:
    """Leave on each block what the next solve can start from."""
    blocks, problem = translation.arrays.blocks, translation.problem
    units = scales.units[: problem.program.width]
    for entry, limit, start in zip(blocks, problem.limits, starts, strict=True):
        loss_unit = float((limit.column_sizes * units).max())
        entry.state.remember(start, entry.snapshot.key, loss_unit)


def publish(translation: Translation, result: Verified) -> Values | None:
    """Leave cuts and prices on the blocks. Returns the rest, if there is a point."""
    remember(translation, result.scales, result.starts)
    problem, duals, reason = result.problem, result.duals, why_no_prices(result)
    for state in translation.arrays.idle_bodies:
        state.price = NO_LIMIT
    places: dict[BlockState, list[int]] = {
        s: [] for s in translation.arrays.idle_bodies
    }
    for i, state in enumerate(translation.states):
        places.setdefault(state, []).append(i)
    for state, own in places.items():
        state.charges = reason or _charges(translation, result, state, own)
    # A block with both is listed for its body, and later for its limit.
    for i, entry in enumerate(translation.arrays.blocks):
        state = entry.state
        state.replace_cuts(result.cuts[i], problem.limits[i].risk, entry.cap)
        why_none = NO_LIMIT if entry.is_term else reason
        state.price = why_none or shadow_price(translation, result, i)
        state.carriers = None if reason else _carriers(translation, result, i)
    if result.point is None:
        return None
    variables = translation.values(within_domains(problem.program, result.point))
    idle = [state.block for state in translation.arrays.idle_bodies]
    idle += [body.parent_block() for body in translation.arrays.plain_bodies]
    if reason or duals is None:
        return Values(variables, idle)
    of_blocks = []
    for state in dict.fromkeys(translation.states):
        # The guard stands for the limit, which makes the cuts redundant.
        price = state.price if isinstance(state.price, float) else 0.0
        of_blocks.append((state.block.guard, price))
        of_blocks += [(cut, 0.0) for cut in state.own_cuts()]
    values = Values(variables, idle, lambda: translation.duals(duals) + of_blocks)
    if problem.program.nonlinear is not None or not duals.are_complete:
        return values
    return replace(
        values,
        reduced_costs=lambda: translation.values(
            translation.arrays.sense * duals.lagrangian(problem).coefficients
        ),
    )


def _carriers(translation: Translation, result: Answer, limit: int) -> Carriers | None:
    assert result.duals is not None
    price, pairs = result.duals.price(limit), result.duals.cuts[limit]
    shares = [(rate / price, cut) for rate, cut in pairs if cut is not None]
    if not shares or len(shares) < len(pairs):
        return None
    key = translation.arrays.blocks[limit].snapshot.key
    return Carriers(key, result.checks[limit].positions, shares)


def _charges(
    translation: Translation, result: Answer, state: BlockState, places: list[int]
) -> Vector | str:
    """Those of the limits in these places, which are the block's own and its body."""
    assert result.duals is not None
    definition = state.definition
    charges = np.zeros(len(definition.terms) + 2)
    for i in places:
        entry = translation.arrays.blocks[i]
        for rate, cut in result.duals.cuts[i]:
            if cut is None:
                return NO_DUALS
            of_limit = 0.0 if entry.is_term else -1.0
            charges += rate * np.append(definition.slopes(cut, entry.risk), of_limit)
    return charges


def why_no_prices(result: Answer) -> str | None:
    if result.status not in SOLVED:
        return f"the last solve ended with status {result.status}"
    if result.problem.program.integer.any():
        return (
            "the model has integer variables, so its optimum moves in jumps. Fix them "
            "and solve again for the price at those values"
        )
    if result.duals is None or result.duals.are_wrong:
        return NO_DUALS
    return None


def shadow_price(translation: Translation, result: Answer, limit: int) -> float:
    assert result.duals is not None
    return translation.objective(-result.duals.price(limit))
