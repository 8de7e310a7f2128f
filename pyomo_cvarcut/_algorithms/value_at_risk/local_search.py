"""Iterated local search: exchanges to a local optimum, a perturbation, and again."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._algorithms.incumbent import with_cap_at
from pyomo_cvarcut._algorithms.value_at_risk.exchange import Exchange, is_better
from pyomo_cvarcut._algorithms.value_at_risk.solves import Solves
from pyomo_cvarcut._algorithms.value_at_risk.window import Choice, Window
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.problem import Problem

#: Held scenarios keep this much room, relatively, so that rounding cannot tip them.
MARGIN = 1e-9

#: Is told each point that is found.
Note: TypeAlias = Callable[[Vector], object]
#: The exchanges within one window, and within one after a perturbation.
EXCHANGES_PER_WINDOW = 100
EXCHANGES_AFTER_PERTURBATION = 8
#: A search has so many exchanges for each scenario that may be exempt, and at least.
EXCHANGES_PER_EXEMPT, MIN_EXCHANGES = 9, 150
#: The search ends after so many perturbations without gain. It walks on from those that
#: lead to within this share of the best.
MAX_IDLE_PERTURBATIONS = 40
PERTURBATION_REACH = 0.03


class Found(NamedTuple):
    window: Window
    choice: Choice


class LocalSearch:
    """The draws are seeded, so the same model gets the same answer."""

    def __init__(self, problem: Problem, solves: Solves, note: Note) -> None:
        self._problem, self._solves, self._note = problem, solves, note
        self._random, self._exchanges = np.random.default_rng(0), 0

    def settle(self, z: Vector, margin: float = MARGIN) -> Found | None:
        """The optimum that exempts what is over the limits at z, if there is one."""
        checks = [limit.check(z) for limit in self._problem.limits]
        for room in dict.fromkeys([margin, 0.0]):
            window = Window(self._problem, z, checks, self._solves, room)
            if choice := window.solve(window.first_choice):
                return Found(window, choice)
        return None

    def descend(self, z: Vector) -> Found | None:
        if (found := self.settle(z)) is None:
            return None
        if found.window.is_outgrown(found.choice.point):
            found = self.settle(found.choice.point) or found
        choice = Exchange(found.window, self._random).descend(found.choice)
        self._note(choice.point)
        return Found(found.window, choice)

    def by_binaries(self, z: Vector) -> tuple[Answer | None, bool]:
        """The solver's search around z, if cheap, and whether it saw every scenario."""
        checks = [limit.check(z) for limit in self._problem.limits]
        window = Window(self._problem, z, checks, self._solves, 0.0, for_binaries=True)
        start = z if all(check.holds for check in checks) else None
        return window.solve_with_binaries(start), window.has_all_scenarios

    def improve(self, found: Found, until: float, enough: float = -np.inf) -> Choice:
        """Until it stalls, the solves have cost so much, or the objective is enough."""

        exempt = sum(limit.risk.tail_count for limit in self._problem.quantiles)
        most = max(MIN_EXCHANGES, EXCHANGES_PER_EXEMPT * exempt)

        def is_done(choice: Choice) -> bool:
            is_spent = self._solves.work > until or self._exchanges > most
            return is_spent or choice.objective <= enough

        best, idle = self._walk(found, EXCHANGES_PER_WINDOW, is_done), 0
        while idle < MAX_IDLE_PERTURBATIONS and not is_done(best):
            idle += 1
            self._exchanges += EXCHANGES_AFTER_PERTURBATION  # It costs about as much.
            if (elsewhere := self.descend(self._perturbed(best.point))) is None:
                continue
            reach = PERTURBATION_REACH * abs(best.objective)
            if not is_better(best.objective, elsewhere.choice.objective - reach):
                count = EXCHANGES_AFTER_PERTURBATION
                choice = self._walk(elsewhere, count, is_done)
                if is_better(choice.objective, best.objective):
                    best, idle = choice, 0
        return best

    def _walk(
        self, found: Found, count: int, is_done: Callable[[Choice], bool]
    ) -> Choice:
        """So many exchanges in one window after another, until one gains nothing."""
        window, best = found
        while True:
            before = best
            choices = Exchange(window, self._random).walk(best)
            for choice in itertools.islice(choices, count):
                self._exchanges += 1
                if choice is not best:
                    self._note((best := choice).point)
                if is_done(best):
                    return best
            if not is_better(best.objective, before.objective):
                return best
            window, best = self.descend(best.point) or (window, best)

    def _perturbed(self, z: Vector) -> Vector:
        """With a few positions moved far, so that quite other scenarios are worst."""
        random, program, z = self._random, self._problem.program, z.copy()
        columns = np.concatenate([limit.columns for limit in self._problem.quantiles])
        if len(columns):
            chosen = random.choice(columns, random.integers(1, 4))
            size = abs(z[columns]).max() or 1.0
            z[chosen] = np.where(
                abs(z[chosen]) > size / 4, 0.0, random.choice([-size, size])
            )
            is_blocked = (z < program.lower) | (z > program.upper)
            z[is_blocked] *= -1
        z = np.clip(z, program.lower, program.upper)
        for limit in self._problem.quantiles:
            # The old cap would decide which scenarios count as exceeding it.
            if len(limit.cap_columns):
                z = with_cap_at(limit, z, limit.check(z).risk)
        return z
