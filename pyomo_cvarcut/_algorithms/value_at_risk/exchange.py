"""Local search: hold some scenarios that were exempt, and exempt others."""

import itertools
from collections.abc import Iterator

import numpy as np

from pyomo_cvarcut._algorithms.value_at_risk.candidates import AT_LIMIT
from pyomo_cvarcut._algorithms.value_at_risk.window import Choice, Window
from pyomo_cvarcut._arrays import Indices, Mask, Vector, sum_by

#: An exchange moves up to this share of the exempt scenarios, and at least one.
EXCHANGE_SHARE = 0.05
#: The spread of the log-normal noise on the scores that choose them.
EXCHANGE_NOISE = 0.35
#: A scenario that is held again stays so for up to so many exchanges. One that is
#: exempted, for half as many.
TENURE = 5
#: After so many exchanges without gain, a walk goes back to its best choice.
MAX_DETOUR = 15


class Exchange:
    def __init__(self, window: Window, random: np.random.Generator) -> None:
        self._window, self._random = window, random
        #: In a walk, the objective of its best choice.
        self._to_beat = np.inf

    def descend(
        self, choice: Choice, barred: Mask | None = None, noise: float = 0.0
    ) -> Choice:
        """Exempt the dearest scenarios while there is probability to spare."""
        while True:
            is_exempt = choice.is_exempt & (choice.excesses > AT_LIMIT)
            scores = self._gains(choice) * ~is_exempt
            scores = scores if barred is None else scores * ~barred
            chosen = self._fitting(is_exempt, self._jittered(scores, noise))
            if not chosen.any():
                return choice
            found = self._window.solve(is_exempt | chosen, self._to_beat)
            if found is None or found.objective > choice.objective:
                return choice
            if not is_better(found.objective, choice.objective):
                # Others that tie may hold the point. Do not come back to these.
                barred = chosen if barred is None else barred | chosen
            choice = found

    def walk(self, best: Choice) -> Iterator[Choice]:
        """Tabu search (Glover, 1989) without end. Gives the best after each exchange.

        It takes each exchange, for better or worse, and may not undo it for a while.
        """
        random, current, last_gain = self._random, best, 0
        tabu_until = np.zeros(len(best.excesses), np.intp)
        for step in itertools.count(1):
            is_exempt = current.is_exempt & (current.excesses > AT_LIMIT)
            is_free = tabu_until < step
            held = self._cheapest_to_hold(current, is_exempt & is_free)
            scores = self._gains(current) * (is_free & ~is_exempt)
            is_exempt[held] = False
            freed = self._fitting(is_exempt, self._jittered(scores, EXCHANGE_NOISE))
            tabu_until[held] = step + random.integers(1, TENURE, endpoint=True)
            tabu_until[freed] = step + random.integers(TENURE // 2, endpoint=True)
            self._to_beat = best.objective
            if found := self._window.solve(is_exempt | freed, self._to_beat):
                current = self.descend(found, tabu_until > step, EXCHANGE_NOISE)
            if is_better(current.objective, best.objective):
                best, last_gain = current, step
            elif step - last_gain > MAX_DETOUR:
                current, last_gain = best, step
            yield best

    def _cheapest_to_hold(self, choice: Choice, is_eligible: Mask) -> Indices:
        """A few that are only just over the limit, for their probability."""
        eligible = np.flatnonzero(is_eligible)
        most = max(1, int(EXCHANGE_SHARE * len(eligible)))
        costs = choice.excesses[eligible] / self._window.chances[eligible]
        order = np.argsort(self._jittered(costs, EXCHANGE_NOISE))
        return eligible[order[: self._random.integers(1, most, endpoint=True)]]

    def _gains(self, choice: Choice) -> Vector:
        """Of exempting each, for its probability. Without duals, by its nearness."""
        if choice.duals is not None:
            return choice.prices / self._window.chances
        return 1 / (abs(choice.excesses) + 1e-2) ** 2 / self._window.chances

    def _jittered(self, scores: Vector, noise: float) -> Vector:
        return scores * self._random.lognormal(0, noise, len(scores))

    def _fitting(self, is_exempt: Mask, scores: Vector) -> Mask:
        """The best that there is room for. Prices shift, so half of those at a time."""
        window, chosen = self._window, []
        rooms = window.rooms - sum_by(window.owners, window.chances * is_exempt)
        wanted = np.flatnonzero((scores > 0) & (window.chances <= rooms[window.owners]))
        for j in wanted[np.argsort(-scores[wanted])].tolist():
            if window.chances[j] <= rooms[window.owners[j]]:
                rooms[window.owners[j]] -= window.chances[j]
                chosen.append(j)
        is_chosen = np.zeros(len(scores), bool)
        is_chosen[chosen[: -(-len(chosen) // 2)]] = True
        return is_chosen


def is_better(objective: float, other: float) -> bool:
    return objective < other - 1e-8 * abs(objective) - 1e-12
