"""Remarks on a model that solved as written, but may not say what its author meant."""

from typing import Any

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._blocks.state import BlockState
from pyomo_cvarcut._data.containers.vectors import has_labels
from pyomo_cvarcut._expressions.trees import variables_in
from pyomo_cvarcut._problem.status import SOLVED, Status
from pyomo_cvarcut._risk.limit import LimitCheck
from pyomo_cvarcut._solve.reading.translation import Translation

SIGN = (
    "Mind the sign: risk is a loss, even with profits=, and a limit caps it. For a "
    "floor under the mean profit of the tail, write limit=-floor."
)
#: A limit with this much room, relatively, is not what holds its variable up.
SLACK = 1e-3


def hints(translation: Translation, result: Answer) -> list[str]:
    """Sentences for the result's message."""
    return _on_the_result(translation, result) + _confidences_as_tails(translation)


def _on_the_result(translation: Translation, result: Answer) -> list[str]:
    limits, blocks = translation.problem.limits, translation.states
    if result.status is Status.unbounded:
        return _rewarded_limits(translation) or _short_histories(translation)
    if result.status is Status.infeasible:
        return [SIGN] * any(
            _holds_profits(block) and limit.cap.constant < 0
            for block, limit in zip(blocks, limits, strict=True)
            if limit.name in result.least_risks
        )
    if result.status not in SOLVED:
        return []
    pairs = list(zip(blocks, result.checks, strict=True))
    return [
        *_constant_objective(translation.arrays.objective, blocks),
        *_variables_above_risk(pairs),
        *_floors_taken_as_caps(pairs),
    ]


def _rewarded_limits(translation: Translation) -> list[str]:
    cost = translation.problem.program.cost
    for limit, block in zip(
        translation.problem.limits, translation.states, strict=True
    ):
        if (cost * limit.cap.coefficients)[limit.cap_columns].min(initial=0.0) < 0:
            reward = (
                f"The objective rewards a higher limit of {limit.name}, which only "
                "loosens it."
            )
            return [reward] + [SIGN] * block.definition.measure.is_a_loss
    return []


def _short_histories(translation: Translation) -> list[str]:
    program = translation.problem.program
    is_open = np.isinf(program.lower) | np.isinf(program.upper)
    return [
        f"{limit.name} has only {rows:,} scenarios for {count:,} variables that lack a "
        "bound, so some mix of those may show no risk. Give them bounds, or use more "
        "scenarios."
        for limit in translation.problem.limits
        for rows, count in [(limit.risk.scenario_count, is_open[limit.columns].sum())]
        if rows < count and not limit.has_recourse
    ][:1]


def _constant_objective(objective: Any, blocks: list[BlockState]) -> list[str]:
    if objective is None or next(variables_in(objective), None) is not None:
        return []
    return [
        f"The objective {objective.name} is a constant, so any feasible point is "
        "optimal."
    ] + [
        f"To optimise a risk, write {block.name}.body: risk() and cvar() give numbers."
        for block in blocks[:1]
    ]


def _confidences_as_tails(translation: Translation) -> list[str]:
    """A confidence of 0 is the mean, and a mix may have a low one beside a high one."""
    for block in translation.states:
        given = block.definition.measure_numbers().get("confidence")
        if given is None:
            continue
        level = max(given.keys()) if has_labels(given) else given
        if 0 < level < 0.5:
            return [
                f"The confidence of {block.name} is {level:g}, so its tail is the "
                f"worst {100 * (1 - level):g}% of outcomes. For the worst "
                f"{100 * level:g}%, write confidence={1 - level:g}."
            ]
    return []


def _holds_profits(block: BlockState) -> bool:
    """Whether its author may have taken its risk for a profit."""
    definition = block.definition
    is_a_loss = definition.measure.is_a_loss and definition.formula is None
    return definition.sign < 0 and is_a_loss


def _variables_above_risk(pairs: list[tuple[BlockState, LimitCheck]]) -> list[str]:
    """A Var that several blocks share needs to equal only the largest risk."""
    tight = {
        id(b.definition.limit) for b, c in pairs if c.cap - c.risk <= SLACK * c.scale
    }
    return [
        f"{limit.name} is {check.cap:.6g}, but the risk of {block.name} is only "
        f"{check.risk:.6g}: a limit caps the risk, and nothing that holds the limit up "
        f"holds the risk up. Read the risk from {block.name}.risk()."
        for block, check in pairs
        for limit in [block.definition.limit]
        if isinstance(limit, VarData) and not limit.fixed and id(limit) not in tight
    ][:1]


def _floors_taken_as_caps(pairs: list[tuple[BlockState, LimitCheck]]) -> list[str]:
    return [
        f"The limit of {block.name} allows a loss of {check.cap:.6g}, while its tail "
        f"gains {-check.risk:.6g}. {SIGN}"
        for block, check in pairs
        if _holds_profits(block) and check.risk < 0 < check.cap
    ][:1]
