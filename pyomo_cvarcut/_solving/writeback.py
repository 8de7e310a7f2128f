"""All that a solve writes to the user's model: values, suffixes, cuts and prices."""

from typing import Any

from pyomo_cvarcut._risk import Cut
from pyomo_cvarcut._solving.certificate import lagrangian
from pyomo_cvarcut._solving.loop import Lessons, Loop
from pyomo_cvarcut._solving.outcome import Duals, Outcome
from pyomo_cvarcut._solving.status import Status
from pyomo_cvarcut._solving.translation import Translation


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


def recall(translation: Translation) -> list[Lessons | None]:
    """What earlier solves left on each block, where it still holds."""
    stored = [block._recall() or (None, None) for block in translation.blocks]
    pairs = zip(stored, translation.keys, strict=True)
    return [lessons if old == key else None for (old, lessons), key in pairs]


def remember(translation: Translation, loop: Loop, outcome: Outcome | None) -> None:
    """Leave on each block what the next solve can start from."""
    for i, block in enumerate(translation.blocks):
        block._scratch.content = (
            translation.keys[i],
            loop.lessons(i, outcome.multipliers(i) if outcome else []),
        )


def publish(translation: Translation, loop: Loop, outcome: Outcome) -> None:
    """Write the outcome to the model."""
    remember(translation, loop, outcome)
    reason = why_no_prices(translation, outcome)
    for i, block in enumerate(translation.blocks):
        block._replace_cuts(
            _cuts_to_show(loop, outcome, i), loop.problem.limits[i].risk
        )
        block._price = reason or shadow_price(translation, outcome, i)
    if outcome.point is not None:
        _write_suffixes(translation, None if reason else outcome.duals)
        translation.load(outcome.point, final=True)


def why_no_prices(translation: Translation, outcome: Outcome) -> str | None:
    if outcome.status is not Status.optimal:
        return f"the last solve ended with status {outcome.status}"
    if translation.problem.program.integer.any():
        return (
            "the model has integer variables, so its optimum moves in jumps. Fix them "
            "and solve again for the price at those values"
        )
    return "the solver gave no duals" if outcome.duals is None else None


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


def _write_suffixes(translation: Translation, duals: Duals | None) -> None:
    dual, reduced = translation.suffix("dual"), translation.suffix("rc")
    for suffix in (dual, reduced):
        if suffix is not None:
            suffix.clear()
    if duals is not None and dual is not None:
        dual.update(translation.duals(duals.rows, duals.nonlinear))
        for block in translation.blocks:
            # The guard stands for the limit, which makes the cuts redundant.
            dual[block.guard] = block._price
            dual.update((block.cuts[index], 0.0) for index in block._own_rows)
    if (
        duals is not None
        and reduced is not None
        and not translation.problem.program.nonlinear
    ):
        costs = lagrangian(translation.problem, duals).coefficients
        reduced.update(translation.reduced_costs(costs))
