"""Local search: hold some scenarios that were exempt, and exempt others."""

from collections.abc import Iterator

import numpy as np

from pyomo_cvarcut._algorithms.value_at_risk.candidates import AT_LIMIT
from pyomo_cvarcut._algorithms.value_at_risk.window import Choice, Window
from pyomo_cvarcut._arrays import Mask, Vector, sum_by

#: An exchange moves up to this share of the exempt scenarios, or up to so many.
EXCHANGE_SHARE = 0.05
EXCHANGE_COUNT = 3
#: The spread of the log-normal noise on the scores that choose them, and the share of
#: exchanges that choose almost at random.
EXCHANGE_NOISE = 1.0
RANDOM_EXCHANGE_SHARE = 0.3
#: A walk goes on from a worse choice that is within about this share of the best.
WALK_DETOUR = 2e-3


class Exchange:
    def __init__(self, window: Window, random: np.random.Generator) -> None:
        self._window, self._random = window, random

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
            found = self._window.solve(is_exempt | chosen)
            if found is None or found.objective > choice.objective:
                return choice
            if not is_better(found.objective, choice.objective):
                # Others that tie may hold the point. Do not come back to these.
                barred = chosen if barred is None else barred | chosen
            choice = found

    def walk(self, best: Choice) -> Iterator[Choice]:
        """Exchange at random without end. Gives the best choice after each."""
        random, current = self._random, best
        usual = EXCHANGE_NOISE
        while True:
            is_exempt = current.is_exempt & (current.excesses > AT_LIMIT)
            most = max(EXCHANGE_COUNT, EXCHANGE_SHARE * is_exempt.sum())
            count = random.integers(1, most, endpoint=True)
            ease = self._window.chances / np.where(is_exempt, current.excesses, np.inf)
            taken = np.zeros(len(ease), bool)
            is_blind = random.random() <= RANDOM_EXCHANGE_SHARE
            noise = 10 * usual if is_blind else usual
            taken[np.argsort(-self._jittered(ease, noise))[:count]] = True
            taken &= is_exempt
            # Freed first, the dearest scenarios keep most exchanges feasible.
            scores = self._jittered(self._gains(current) * ~is_exempt, usual)
            chosen = self._fitting(is_exempt & ~taken, scores) & (random.random() < 0.5)
            if found := self._window.solve(is_exempt & ~taken | chosen):
                found = self.descend(found, taken, usual / 2)
                detour = WALK_DETOUR * abs(best.objective) * random.exponential()
                if found.objective < max(current.objective, best.objective + detour):
                    current = found
                best = found if is_better(found.objective, best.objective) else best
            yield best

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
        return np.isin(np.arange(len(scores)), chosen[: -(-len(chosen) // 2)])


def is_better(objective: float, other: float) -> bool:
    return objective < other - 1e-8 * abs(objective) - 1e-12
