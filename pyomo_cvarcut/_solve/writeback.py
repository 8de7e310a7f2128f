"""All that a solve writes to the user's model: values, suffixes, cuts and prices."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pyomo.environ as pyo
from pyomo.core.staleflag import StaleFlagManager

from pyomo_cvarcut._blocks.base import set_body_to_risk
from pyomo_cvarcut._solve.margins import Margins
from pyomo_cvarcut._solve.options import Options
from pyomo_cvarcut._solve.pipeline.verifier import Verified
from pyomo_cvarcut._solve.pricing.last_solve import leave_prices, why_no_duals
from pyomo_cvarcut._solve.reading.exact import within_domains
from pyomo_cvarcut._solve.reading.translation import Translation, assign
from pyomo_cvarcut._solve.warm_starts import remember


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


def publish(
    translation: Translation, result: Verified, options: Options, margins: Margins = ()
) -> Values | None:
    """Leave cuts and prices on the blocks. Returns the rest, if there is a point."""
    remember(translation, result.scales, result.starts)
    problem, duals = result.problem, result.duals
    for i, entry in enumerate(translation.arrays.blocks):
        if not entry.is_root:  # Its cuts would not be linear in the body.
            entry.state.replace_cuts(result.cuts[i], problem.limits[i].risk, entry.cap)
    point = result.point
    point = None if point is None else within_domains(problem.program, point)
    leave_prices(translation, result, point, options, margins)
    if point is None:
        return None
    variables = translation.values(point)
    idle = [state.block for state in translation.arrays.idle_bodies]
    idle += [body.parent_block() for body in translation.arrays.plain_bodies]
    if duals is None or why_no_duals(result):
        return Values(variables, idle)
    of_blocks = []
    for state in dict.fromkeys(translation.states):
        # The guard stands for the limit, which makes the cuts redundant.
        of_blocks.append((state.block.guard, state.price))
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
