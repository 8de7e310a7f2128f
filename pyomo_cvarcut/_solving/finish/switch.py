"""When and how the master moves from cuts to the exact finish."""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._risk import Evaluation
from pyomo_cvarcut._solving import effort
from pyomo_cvarcut._solving.finish.band import Band
from pyomo_cvarcut._solving.finish.core import SPARE, Core, moving
from pyomo_cvarcut._solving.finish.exact import Finish
from pyomo_cvarcut._solving.finish.guess import CLOSE, FEW, Guess, Guesser, system_size
from pyomo_cvarcut._solving.master.backend import Solution
from pyomo_cvarcut._solving.master.master import Master
from pyomo_cvarcut._solving.pace import Pace
from pyomo_cvarcut._solving.problem import Limit, Problem

#: The band's masks have a cell per level and scenario. Past this, cuts carry on alone.
LARGEST_MASK = 5e7
#: Ranks on each side of the value-at-risk that get a hinge, beyond those that tie.
MARGIN = 10
#: Losses this close to the threshold, relative to the tail's spread, tie with it.
TIE = 1e-5
#: Up to this size, solving with a hinge for every scenario is quicker than guessing.
TINY_CELLS = 16_000
#: The master holds some 50 bytes a cell, and would be slow to solve more from cold.
LARGEST_UNGUESSED_CELLS = 2e7


def explicit_finish(master: Master, limit: Limit) -> Finish:
    """A hinge for every scenario: the whole reformulation."""
    band = Band(limit.risk, None)
    return Finish(master, limit, band, ~band.hinged, abs(limit.cap.constant) or np.inf)


class Switch:
    """Watches the rounds of cuts, and starts the finish when it is due."""

    def __init__(self, problem: Problem, master: Master, memory: float) -> None:
        self._problem, self._master, self._memory = problem, master, memory
        self._pace = Pace(problem.limits[0].tolerance)
        #: The optimum of an earlier solve that needed the finish, to start from.
        self.warm_start: Vector | None = None

    @staticmethod
    def is_possible(problem: Problem) -> bool:
        """Whether any limit is left to finish, and all have a band of bearable size."""
        risks = [limit.risk for limit in problem.limits if not limit.explicit]
        masks = [len(risk.measure.levels) * risk.scenario_count for risk in risks]
        return bool(masks) and max(masks) <= LARGEST_MASK

    @property
    def were_cuts_nearly_done(self) -> bool:
        return self.warm_start is None and self._pace.is_nearly_done

    def is_due(
        self, z: Vector, average: Vector, violation: float, checking: float
    ) -> bool:
        """Note a round at z, whose checks had the ``effort`` of ``checking``."""
        master, problem = self._master, self._problem
        cost = checking + effort.ROUND + master.backend.overhead
        cost += effort.MASTER_CELL * len(master.cuts) * master.width
        free = min(len(z), int(1.5 * moving(problem.program, z, average).sum()) + SPARE)
        size = system_size(problem, free)
        finish_cost = sum(
            effort.guess(limit.risk, min(free, len(limit.columns)), size)
            for limit in problem.limits
        )
        is_slow = self._pace.is_too_slow(violation, cost, finish_cost)
        return is_slow or self.warm_start is not None

    def start(self, solution: Solution, z: Vector, average: Vector) -> list[Finish]:
        """Reload the master with a band for each limit, around a guess if there is one.

        Returns none if the cuts had better carry on.
        """
        master, limits = self._master, self._problem.limits
        if _is_tiny(self._problem):
            master.restart()
            return [explicit_finish(master, limit) for limit in limits]
        program = replace(master.program, lower=master.lower, upper=master.upper)
        start = average if self.warm_start is None else self.warm_start
        start = np.clip(start, program.lower, program.upper)
        error = self._pace.least_violation if self.warm_start is None else CLOSE
        core = Core.around(program, z, start, master.reduced_costs(solution))
        guesser = Guesser(Problem(program, limits), core, self._memory, master.clock)
        if guessed := guesser.guess(start, error):
            return self._start_at_guess(guessed)
        return self._start_without_guess(start, core)

    def _start_at_guess(self, guessed: Guess) -> list[Finish]:
        """Hinges for the ties alone, and a basis to go with them."""
        # Each threshold moves onto a loss, which is where a vertex has it.
        guessed = Guess.at(self._problem, guessed.estimate.point, guessed.evaluations)
        (point, thresholds), evaluations = guessed
        widths = [
            np.minimum(len(limit.columns), _ties(evaluations[i], thresholds[i]))
            for i, limit in enumerate(self._problem.limits)
        ]
        finishes = self._restart(guessed, widths)
        values = np.append(point, np.zeros(self._master.width - len(point)))
        for i, finish in enumerate(finishes):
            finish.complete(values, evaluations[i], thresholds[i])
        self._master.backend.suggest(values)
        return finishes

    def _start_without_guess(self, start: Vector, core: Core) -> list[Finish]:
        """From so poor a start, only the simplex method on small bands beats cuts."""
        limits = self._problem.limits
        counts = [len(limit.risk.measure.levels) for limit in limits]
        free = [int(core.free[limit.columns].sum()) for limit in limits]
        cells = 2 * np.dot(free, [limit.risk.source.row_cells for limit in limits])
        is_quadratic = self._problem.program.hessian is not None
        if max(counts) > FEW or is_quadratic or cells > LARGEST_UNGUESSED_CELLS:
            return []
        widths = [np.full(k, n // k) for k, n in zip(counts, free, strict=True)]
        return self._restart(Guess.at(self._problem, start), widths)

    def _restart(self, around: Guess, widths: list[Indices]) -> list[Finish]:
        master, z, finishes = self._master, around.estimate.point, []
        master.restart()
        for i, limit in enumerate(self._problem.limits):
            if limit.explicit:
                finishes.append(explicit_finish(master, limit))
                continue
            band, margin = (
                Band(limit.risk, around.evaluations[i]),
                MARGIN // len(widths[i]),
            )
            chosen = band.near(around.evaluations[i], widths[i] + margin)
            scale = limit.scale(z, limit.positions(z))
            finishes.append(Finish(master, limit, band, chosen, scale))
        return finishes


def _is_tiny(problem: Problem) -> bool:
    cells = 0.0
    for limit in problem.limits:
        source, levels = limit.risk.source, limit.risk.measure.levels
        cells += len(levels) * source.shape[0] * (source.row_cells + 10)
    return cells <= TINY_CELLS and problem.program.hessian is None


def _ties(evaluation: Evaluation, thresholds: Vector) -> Indices:
    """How many scenarios lie at each threshold."""
    losses, tail = evaluation.losses, evaluation.tail
    spread = np.average(
        abs(losses[tail.scenarios] - thresholds[-1]), None, tail.weights
    )
    lows, highs = thresholds - TIE * spread, thresholds + TIE * spread
    near = np.sort(losses[(losses >= lows.min()) & (losses <= highs.max())])
    return np.searchsorted(near, highs, "right") - np.searchsorted(near, lows)
