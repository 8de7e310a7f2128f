"""From points of CVaR problems to the best point that exchanges can find."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.search.quantiles.exchange import Exchange, is_better
from pyomo_cvarcut._engine.search.quantiles.solves import Solves
from pyomo_cvarcut._engine.search.quantiles.window import Trial, Window

#: Held scenarios keep this much room, relatively, so that rounding cannot tip them.
MARGIN = 1e-9
#: A window serves for so many exchanges. After so many without gain, a start is done.
LAP = 40
PATIENCE = 2

#: Is told each point that is found.
Note = Callable[[Vector], object]


class Found(NamedTuple):
    window: Window
    trial: Trial


class LocalSearch:
    """The draws are seeded, so the same model gets the same answer."""

    def __init__(self, problem: Problem, solves: Solves, note: Note) -> None:
        self._problem, self._solves, self._note = problem, solves, note
        self._random = np.random.default_rng(0)

    def settle(self, z: Vector, margin: float = MARGIN) -> Found | None:
        """The optimum that lets go of what is over the limits at z, if there is one."""
        checks = [limit.check(z) for limit in self._problem.limits]
        for room in dict.fromkeys([margin, 0.0]):
            window = Window(self._problem, z, checks, self._solves, room)
            if trial := window.solve(window.first_choice):
                return Found(window, trial)
        return None

    def descend(self, z: Vector) -> Found | None:
        if (found := self.settle(z)) is None:
            return None
        trial = Exchange(found.window, self._random).descend(found.trial)
        self._note(trial.point)
        return Found(found.window, trial)

    def improve(self, found: Found, until: float, enough: float = -np.inf) -> Trial:
        """Until it stalls, the solves have cost so much, or the objective is enough."""
        (window, best), idle = found, 0
        while idle < PATIENCE:
            before = best
            for trial in itertools.islice(
                Exchange(window, self._random).walk(best), LAP
            ):
                if trial is not best:
                    self._note((best := trial).point)
                if self._solves.work > until or best.objective <= enough:
                    return best
            idle = 0 if is_better(best.objective, before.objective) else idle + 1
            if not idle and (again := self.descend(best.point)):
                window, best = again  # The ranks have changed.
        return best
