"""When and how the master moves from cuts to the exact finish."""

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine import cost_model
from pyomo_cvarcut._engine.finish.guess.free_columns import SPARE, FreeColumns, moving
from pyomo_cvarcut._engine.finish.guess.guesser import (
    CLOSE,
    FEW,
    Guess,
    Guesser,
    system_size,
)
from pyomo_cvarcut._engine.finish.pace import Pace
from pyomo_cvarcut._engine.finish.plan import (
    FinishPlan,
    at_guess,
    bands_around,
    whole_band,
)
from pyomo_cvarcut._engine.problem import Problem, Program
from pyomo_cvarcut._engine.status import Clock

#: The band's masks have a cell per level and scenario. Past this, cuts carry on alone.
LARGEST_MASK = 5e7
#: Up to this size, solving with a hinge for every scenario is quicker than guessing.
TINY_CELLS = 16_000
#: The master holds some 50 bytes a cell, and would be slow to solve more from cold.
LARGEST_UNGUESSED_CELLS = 2e7


class FinishSwitch:
    """Watches the rounds of cuts, and plans the finish when it is due.

    With the optimum of an earlier solve that needed the finish, it is due at once.
    """

    def __init__(
        self, problem: Problem, memory: float, clock: Clock, earlier: Vector | None
    ) -> None:
        self._problem, self._memory, self._clock = problem, memory, clock
        self._pace, self._earlier = Pace(problem.limits[0].tolerance), earlier

    @staticmethod
    def is_possible(problem: Problem) -> bool:
        """Whether any limit is left to finish, and all have a band of bearable size."""
        risks = [limit.risk for limit in problem.limits if not limit.explicit]
        return bool(risks) and all(
            risk.has_hinges
            and len(risk.hinge_form.levels) * risk.scenario_count <= LARGEST_MASK
            for risk in risks
        )

    @property
    def were_cuts_nearly_done(self) -> bool:
        return self._earlier is None and self._pace.is_nearly_done

    def is_due(self, z: Vector, average: Vector, violation: float, cost: float) -> bool:
        """Note a round at z, of this ``cost`` by the cost model."""
        problem = self._problem
        free = min(len(z), int(1.5 * moving(problem.program, z, average).sum()) + SPARE)
        size = system_size(problem, free)
        finish_cost = sum(
            cost_model.guess(limit.risk, min(free, len(limit.columns)), size)
            for limit in problem.limits
        )
        is_slow = self._pace.is_too_slow(violation, cost, finish_cost)
        return is_slow or self._earlier is not None

    def plan(
        self, program: Program, z: Vector, average: Vector, costs: Vector | None
    ) -> FinishPlan | None:
        """A band for each limit, or None if the cuts had better carry on.

        ``program`` has the master's present bounds, and ``costs`` are its reduced ones.
        """
        limits = self._problem.limits
        if _is_tiny(self._problem):
            return FinishPlan([whole_band(limit) for limit in limits])
        start = average if self._earlier is None else self._earlier
        start = np.clip(start, program.lower, program.upper)
        error = self._pace.least_violation if self._earlier is None else CLOSE
        columns = FreeColumns.around(program, z, start, costs)
        guesser = Guesser(Problem(program, limits), columns, self._memory, self._clock)
        if guessed := guesser.guess(start, error):
            return at_guess(self._problem, guessed)
        return self._plan_without_guess(start, columns)

    def _plan_without_guess(
        self, start: Vector, columns: FreeColumns
    ) -> FinishPlan | None:
        """From so poor a start, only the simplex method on small bands beats cuts."""
        problem = self._problem
        counts = [len(limit.risk.hinge_form.levels) for limit in problem.limits]
        free = [int(columns.free[limit.columns].sum()) for limit in problem.limits]
        cells = 2 * np.dot(
            free, [limit.risk.source.row_cells for limit in problem.limits]
        )
        is_quadratic = problem.program.hessian is not None
        if max(counts) > FEW or is_quadratic or cells > LARGEST_UNGUESSED_CELLS:
            return None
        widths = [np.full(k, n // k) for k, n in zip(counts, free, strict=True)]
        return FinishPlan(bands_around(problem, Guess.at(problem, start), widths))


def _is_tiny(problem: Problem) -> bool:
    cells = 0.0
    for limit in problem.limits:
        source, levels = limit.risk.source, limit.risk.hinge_form.levels
        cells += len(levels) * source.shape[0] * (source.row_cells + 10)
    return cells <= TINY_CELLS and problem.program.hessian is None
