"""Whole integers under limits on value-at-risk, from a point of the relaxation."""

from pyomo_cvarcut._algorithms.integers.dive import Dive
from pyomo_cvarcut._algorithms.integers.rounding import Rounder
from pyomo_cvarcut._algorithms.value_at_risk.exempt_scenarios import without_worst
from pyomo_cvarcut._algorithms.value_at_risk.local_search import LocalSearch, Note
from pyomo_cvarcut._algorithms.value_at_risk.solves import Solves
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.narrowing import Bounds, relaxed_within
from pyomo_cvarcut._problem.problem import Problem

#: An integer search is *dear* if the budget does not pay for so many.
MIN_INTEGER_SEARCHES = 3


class IntegerPoints:
    """They reach the search through ``note``, or as the offers of its ``solves``."""

    def __init__(self, problem: Problem, solves: Solves, note: Note) -> None:
        self._problem, self._solves, self._note = problem, solves, note
        self._rounder = Rounder(problem)
        #: Exchanges are far cheaper on this than with integers.
        self.relaxation = self._rounder.relaxation()
        #: As the latest :meth:`search` has shown.
        self.is_dear = False

    def search(self, z: Vector) -> None:
        """With the worst scenarios at z exempt. No budget counts its work."""
        problem, solves, before = self._problem, self._solves, self._solves.work
        stand_ins = {
            limit: without_worst(limit, limit.check(z).evaluation.losses)
            for limit in problem.quantiles
        }
        limits = tuple(stand_ins.get(limit, limit) for limit in problem.limits)
        solves.solve(Problem(problem.program, limits), z)
        work, solves.work = solves.work - before, before
        self.is_dear = MIN_INTEGER_SEARCHES * work > solves.settings.tuning.var_budget

    def dive(self, z: Vector) -> None:
        """Round in batches, and choose the exempt scenarios anew after each."""
        program = self._problem.program
        Dive(self._rounder, self._descended).run(z, (program.lower, program.upper))

    def _descended(self, bounds: Bounds, near: Vector) -> Vector | None:
        part = relaxed_within(self._problem, bounds)
        found = LocalSearch(part, self._solves, self._note).descend(near)
        return None if found is None else found.choice.point
