"""The prices in a model that was stored without a stamp, as formats 1 and 2 were."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.environ import value

from pyomo_cvarcut._algorithms.settings import USUAL_GAP
from pyomo_cvarcut._data.storage.meter import Meter, metering
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._parallel import single_threaded_blas
from pyomo_cvarcut._solve.compiled import CompiledModel
from pyomo_cvarcut._solve.options import Options
from pyomo_cvarcut._solve.pricing.last_solve import (
    OTHER_MODEL,
    OTHER_VALUES,
    leave_prices,
    why_no_duals,
)
from pyomo_cvarcut._solve.pricing.rest import solve_rest


@dataclass(eq=False)
class UnstampedSolve:
    """Its prices count if the variables hold an optimum, under unedited limits."""

    block: Any
    #: The value of the block's limit as it was loaded, if that was known by then.
    limit: float | None = None
    is_priced: bool = False

    def confirm(self) -> str | None:
        try:
            with metering(Meter()), single_threaded_blas():
                return self._price(CompiledModel(self.block.model(), Options()))
        except InputError:
            return OTHER_MODEL

    def _price(self, compiled: CompiledModel) -> str | None:
        translation = compiled.translation
        problem = translation.problem
        if (z := problem.program.known_start) is None:
            return OTHER_VALUES
        checks = [limit.check(z) for limit in problem.limits]
        # A limit with a price was met, but it may be a working limit of calibrate's.
        margins, looseness = [], 0.0
        for entry, check in zip(translation.arrays.blocks, checks, strict=True):
            state = entry.state
            if not isinstance(stored := state.last_solve, UnstampedSolve):
                return OTHER_MODEL
            if state.price and not entry.is_term and stored.limit == value(entry.cap):
                margins.append((state.block, check.cap - check.risk))
                looseness += abs(state.price) * max(0.0, check.risk - check.cap)
        rest = solve_rest(compiled, margins)
        objective = problem.program.objective(z)
        is_optimal = np.isclose(objective, rest.objective, USUAL_GAP, looseness)
        if why_no_duals(rest) or not is_optimal:
            return OTHER_MODEL
        prices = {state: state.price for state in translation.states}
        leave_prices(translation, replace(rest, checks=checks), z, Options(), margins)
        totals = sum(prices.values()), sum(state.price for state in prices)
        if np.isclose(*totals, USUAL_GAP, 0):  # Duals need not be unique.
            for state, price in prices.items():
                state.price = price
        return None
