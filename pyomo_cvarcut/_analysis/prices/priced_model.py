"""Reads a solved model with a column for each position to price, fixed ones too."""

from collections.abc import Container, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_cvarcut._blocks.base import active_blocks, state_of
from pyomo_cvarcut._data.alignment import as_index
from pyomo_cvarcut._data.storage.meter import Meter, metering
from pyomo_cvarcut._errors import InputError, show
from pyomo_cvarcut._expressions.components import check_model
from pyomo_cvarcut._parallel import single_threaded_blas
from pyomo_cvarcut._reductions.scaling.scales import Scales
from pyomo_cvarcut._sensitivity.active_set import ActiveSet
from pyomo_cvarcut._sensitivity.marginal_costs import MarginalCosts
from pyomo_cvarcut._solve.compiled import CompiledModel
from pyomo_cvarcut._solve.pricing.last_solve import (
    NO_DUALS,
    OTHER_MODEL,
    LastSolve,
    why_no_duals,
)
from pyomo_cvarcut._solve.pricing.rest import solve_rest
from pyomo_cvarcut._solve.pricing.unstamped import UnstampedSolve


class PricedModel:
    """Its ``columns`` and ``costs`` are of the positions that the model uses."""

    def __init__(self, last: LastSolve, members: dict[Any, Any], freed: list) -> None:
        self._last, self.labels = last, as_index(members)
        compiled = self.read()
        self.translation = translation = compiled.translation
        numbers = translation.arrays.columns.numbers
        columns = np.array([numbers.get(id(v), -1) for v in members.values()], np.intp)
        self.is_used = columns >= 0
        self.columns = columns[self.is_used]
        held = [numbers.get(id(variable), -1) for variable in freed]
        self._is_held = np.isin(np.arange(translation.problem.program.width), held)
        self._rest = rest = solve_rest(compiled, last.margins, self._is_held)
        if why_no_duals(rest) or not (rest.duals and rest.duals.has_cuts):
            raise InputError(f"The model has no prices: {NO_DUALS}. {rest.message}")
        #: Those that some block has no scenarios for.
        self.is_unknown = np.array([v.fixed for v in members.values()], bool)

    def costs(self, rules: Container[int] = ()) -> MarginalCosts:
        """``rules`` has the ids of constraints with a price, which are never bounds."""
        translation, rest = self.translation, self._rest
        problem, definitions = translation.problem, translation.definitions
        assert rest.point is not None
        is_rule = np.array(
            [id(row) in rules for row in problem.program.row_labels], bool
        )
        # A placeholder in a rule says nothing of the sizes of its columns.
        without_rules = replace(problem, program=problem.program.without_rows(is_rule))
        units = Scales.at(without_rules, rest.point).units
        active = ActiveSet(problem, rest, units, self.columns, self._is_held, is_rule)
        return MarginalCosts(active, definitions)

    def read(self) -> CompiledModel:
        """The model as it is now."""
        try:
            return self._last.read()
        except InputError as error:
            raise InputError(
                f"The positions cannot be priced, since they cannot vary: {error}"
            ) from None


def members_of(model: Any, positions: Any) -> dict[Any, Any]:
    """Those of a Var of the model, by index."""
    check_model(model)
    if getattr(positions, "ctype", None) is not pyo.Var:
        raise InputError(f"positions is {show(positions)}; expected a Var.")
    if positions.model() is not model.model():
        raise InputError(f"{positions.name} is not a variable of this model.")
    is_component = hasattr(positions, "items")
    return dict(positions.items()) if is_component else {positions.index(): positions}


@contextmanager
def read_for_pricing(model: Any, members: dict[Any, Any]) -> Iterator[PricedModel]:
    """The fixed positions are free within the context, so that they have columns."""
    with metering(Meter()), single_threaded_blas():
        last = _last_solve(model)
        definitions = (state_of(block).definition for block in active_blocks(model))
        unknown = {id(v) for each in definitions for v in each.without_scenarios()}
        freed = [v for v in members.values() if v.fixed and id(v) not in unknown]
        try:
            for variable in freed:
                variable.fixed = False
            yield PricedModel(last, members, freed)
        finally:
            for variable in freed:
                variable.fixed = True


def _last_solve(model: Any) -> LastSolve:
    """Raises ``InputError`` unless the model stands as that left it."""
    states = list(map(state_of, active_blocks(model)))
    if not states:
        raise InputError("The model has no prices: it has no active block.")
    for state in states:
        state.current()
        if isinstance(state.last_solve, str):
            raise InputError(f"{state.name} has no prices: {state.last_solve}.")
    if isinstance(stored := states[0].last_solve, UnstampedSolve):
        _refuse(stored.confirm())
    last = states[0].last_solve
    assert isinstance(last, LastSolve)
    is_shared = all(state.last_solve is last for state in states)
    _refuse(last.what_changed() if is_shared else OTHER_MODEL)
    return last


def _refuse(reason: str | None) -> None:
    if reason is not None:
        raise InputError(f"The model has no prices: {reason}.")
