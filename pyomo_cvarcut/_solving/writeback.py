"""All that a solve writes to the user's model: values, suffixes, cuts and prices."""

from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.core.staleflag import StaleFlagManager

from pyomo_cvarcut._risk import Cut
from pyomo_cvarcut._solving.certificate import lagrangian
from pyomo_cvarcut._solving.loop import Lessons, Loop
from pyomo_cvarcut._solving.outcome import Outcome
from pyomo_cvarcut._solving.status import Status
from pyomo_cvarcut._solving.translation import Translation, assign


class EarlierValues:
    """The variables' values from before the solve, by id."""

    def __init__(self) -> None:
        self.values: dict[int, float | None] = {}
        self._variables: list[tuple[Any, bool]] = []

    def note(self, variables: list[Any]) -> None:
        for variable in variables:
            if id(variable) not in self.values:
                self.values[id(variable)] = variable.value
                self._variables.append((variable, variable.stale))

    def restore(self) -> None:
        for variable, was_stale in self._variables:
            value = self.values[id(variable)]
            # A callback that fixed a variable meant its value to stay.
            if variable.value is not value and not variable.fixed:
                variable.set_value(value, skip_validation=True)
                variable.stale = was_stale


@dataclass(frozen=True, eq=False)
class Values:
    """A point in the user's terms: components, each with its number."""

    variables: list[tuple[Any, float]]
    duals: list[tuple[Any, float]] = field(default_factory=list)
    reduced_costs: list[tuple[Any, float]] = field(default_factory=list)

    def load(self, model: Any) -> None:
        for name, pairs in (("dual", self.duals), ("rc", self.reduced_costs)):
            if (suffix := import_suffix(model, name)) is not None:
                suffix.clear()
                suffix.update(pairs)
        StaleFlagManager.mark_all_as_stale()
        assign(self.variables)
        StaleFlagManager.mark_all_as_stale(delayed=True)


def import_suffix(model: Any, name: str) -> Any:
    """The model's import suffix of this name, or None."""
    suffix = model.component(name)
    is_wanted = isinstance(suffix, pyo.Suffix) and suffix.import_enabled()
    return suffix if is_wanted else None


def recall(translation: Translation) -> list[Lessons | None]:
    """What earlier solves left on each block, where it still holds."""
    found: list[Lessons | None] = []
    for i, block in enumerate(translation.blocks):
        key, lessons = block._recall() or (None, None)
        if lessons is None or key != translation.keys[i]:
            found.append(None)
            continue
        is_valid = lessons.agree_with(translation.problem.limits[i])
        found.append(lessons if is_valid else None)
    return found


def remember(translation: Translation, loop: Loop, outcome: Outcome | None) -> None:
    """Leave on each block what the next solve can start from."""
    for i, block in enumerate(translation.blocks):
        block._scratch.content = (
            translation.keys[i],
            loop.lessons(i, outcome.multipliers(i) if outcome else []),
        )


def publish(translation: Translation, loop: Loop, outcome: Outcome) -> Values | None:
    """Leave cuts and prices on the blocks. Returns the rest, if there is a point."""
    remember(translation, loop, outcome)
    reason = why_no_prices(translation, outcome)
    for i, block in enumerate(translation.blocks):
        block._replace_cuts(
            _cuts_to_show(loop, outcome, i), loop.problem.limits[i].risk
        )
        block._price = reason or shadow_price(translation, outcome, i)
    if outcome.point is None:
        return None
    variables, duals = translation.values(outcome.point), outcome.duals
    if reason or duals is None:
        return Values(variables)
    program = loop.problem.program
    of_rows = translation.duals(program, duals.rows, duals.nonlinear)
    for i, block in enumerate(translation.blocks):
        # The guard stands for the limit, which makes the cuts redundant.
        of_rows += [(block.guard, shadow_price(translation, outcome, i))]
        of_rows += [(cut, 0.0) for cut in block._own_cuts()]
    if program.nonlinear is not None or not duals.are_complete:
        return Values(variables, of_rows)
    costs = lagrangian(loop.problem, duals).coefficients
    return Values(variables, of_rows, translation.reduced_costs(costs))


def why_no_prices(translation: Translation, outcome: Outcome) -> str | None:
    if outcome.status is not Status.optimal:
        return f"the last solve ended with status {outcome.status}"
    if translation.problem.program.integer.any():
        return (
            "the model has integer variables, so its optimum moves in jumps. Fix them "
            "and solve again for the price at those values"
        )
    if outcome.duals is None or outcome.duals.are_wrong:
        return "the solver gave no duals that can be used"
    return None


def shadow_price(translation: Translation, outcome: Outcome, limit: int) -> float:
    assert outcome.duals is not None
    return translation.objective(-outcome.duals.price(limit))


def _cuts_to_show(loop: Loop, outcome: Outcome, i: int) -> list[Cut]:
    """Pyomo rows are slow to make, so only the published loop shows its idle cuts."""
    held = [held for held in loop.master.cuts if held.limit is loop.problem.limits[i]]
    if not loop.method.accelerate:
        return [entry.cut for entry in held]
    cuts = [entry.cut for entry in held if not entry.idle]
    return cuts + [cut for _, cut in outcome.multipliers(i) if cut and cut not in cuts]
