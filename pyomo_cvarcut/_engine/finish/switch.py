"""When and how the master moves from cuts to the exact finish.

The model's sizes say which way to finish is cheapest: a hinge for every scenario, a
wide band around the cuts' average, or a narrow one around a guess of either kind.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Indices, Mask, Vector
from pyomo_cvarcut._engine import cost_model
from pyomo_cvarcut._engine.cost_model import Budget, Size
from pyomo_cvarcut._engine.finish.guess.bundles import Bundles
from pyomo_cvarcut._engine.finish.guess.cone_steps import guess_by_cones
from pyomo_cvarcut._engine.finish.guess.fence import guess_within_fence
from pyomo_cvarcut._engine.finish.guess.free_columns import SPARE, FreeColumns, moving
from pyomo_cvarcut._engine.finish.guess.guesser import (
    CLOSE,
    FEW,
    Guess,
    system_size,
)
from pyomo_cvarcut._engine.finish.pace import Pace
from pyomo_cvarcut._engine.finish.plan import (
    FinishPlan,
    at_guess,
    bands_around,
    broad_size,
    near_guess,
    starting_at,
    whole_band,
)
from pyomo_cvarcut._engine.master.backend import Prices
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.status import Clock
from pyomo_cvarcut._risk.limit import Limit

#: The band's masks have a cell per level and scenario. Past this, cuts carry on.
LARGEST_MASK = 5e7
#: The master would be slow to solve more cells from cold. It holds so many bytes for
#: each, and may do so for the fewest whatever the working memory.
LARGEST_UNGUESSED_CELLS = 2e7
BYTES_PER_CELL = 50
FEWEST_CELLS = 1e5
#: A band without a guess has to be mended, for this multiple of its cost and passes.
MENDING = 2.5
MENDING_PASSES = 6
#: A guess can fail, so it has to look cheaper by this factor, and may overrun by it.
MARGIN_OF_GUESS = 1.5
#: On several sparse limits it takes longer still, and longer with each further one,
#: while their bands are mended soon.
MARGIN_IF_SPARSE = 3.0
#: Or it may cost this share of what the simplex method would, if all positions moved.
SHARE_OF_FALLBACK = 0.5
#: Newton's method takes so many steps, if the tail has this many losses per position.
CONE_STEPS = 4
LONG_TAIL = 5
#: How far off, relatively, the optimum of an earlier solve is taken to be.
DRIFT = 0.1


class Costs(NamedTuple):
    """Of each way to finish. Infinite where there is no such way."""

    whole: float
    band: float
    guess: float
    cones: float = np.inf


def can_finish(limit: Limit) -> bool:
    risk = limit.risk
    return (
        risk.has_hinges
        and len(risk.hinge_form.levels) * risk.scenario_count <= LARGEST_MASK
    )


class FinishSwitch:
    """Watches the rounds of cuts, and plans the finish when it is due.

    With the optimum of an earlier solve that needed the finish, it is due at once.
    """

    def __init__(
        self,
        problem: Problem,
        master_cost: Callable[[Size], float],
        memory: float,
        clock: Clock,
        earlier: Vector | None,
    ) -> None:
        self._problem, self._master_cost = problem, master_cost
        self._memory, self._clock = memory, clock
        self._pace, self._earlier = Pace(problem.limits[0].tolerance), earlier
        #: Estimating takes a tenth of a small round, so it is not done in each.
        self._estimate: tuple[list[Limit], Costs] | None = None

    @property
    def were_cuts_nearly_done(self) -> bool:
        return self._earlier is None and self._pace.is_nearly_done

    @property
    def expected_cost(self) -> float:
        """Of the finish, as of the latest rounds."""
        return min(self._estimate[1]) if self._estimate else 0.0

    def begin_anew(self) -> None:
        """Judge the cuts afresh, on a program with other bounds."""
        self._pace, self._earlier = Pace(self._problem.limits[0].tolerance), None

    def broad_cost(self, limits: list[Limit]) -> float:
        """Of solving the master with a broad band for each limit."""
        hinges = [broad_size(limit) for limit in limits]
        return self._cost_with(limits, hinges, np.divide(hinges, 2))

    def is_due(
        self,
        limits: list[Limit],
        iterates: tuple[Vector, ...],
        violation: float,
        cost: float,
    ) -> bool:
        """Note a round of this ``cost``, in which these limits were in play."""
        if (
            self._estimate is None
            or self._estimate[0] != limits
            or self._pace.is_at_lap
        ):
            free = moving(self._problem.program, self._bundles, *iterates)
            self._estimate = limits, self._costs(limits, free, violation)
        costs = self._estimate[1]
        is_slow = self._pace.is_too_slow(violation, cost, min(costs), costs.whole)
        return is_slow or self._earlier is not None

    def plan(
        self,
        problem: Problem,
        iterates: tuple[Vector, ...],
        prices: Prices | None,
        is_far_out: bool,
    ) -> FinishPlan | None:
        """A band for each limit of the problem, or None if cuts had better carry on.

        Its program is the master's, with the cuts of any other limits among its rows.
        ``is_far_out`` says that the positions have been running into a temporary box.
        """
        program, limits, (z, average) = problem.program, list(problem.limits), iterates
        error = self._pace.least_violation if self._earlier is None else CLOSE
        is_moving = moving(program, self._bundles, z, average)
        # A guess finds its own way from an earlier optimum. A band has to reach.
        doubt = DRIFT if self._earlier is not None and len(limits) == 1 else error
        costs = self._costs(limits, is_moving, doubt)
        self._estimate = limits, costs
        start = average if self._earlier is None else self._earlier
        if self._earlier is None and is_far_out:
            # Points on the box say nothing of the optimum. Equal positions say more.
            start, prices = _equal_positions(problem), None
        start = np.clip(start, program.lower, program.upper)
        columns = FreeColumns.around(program, self._bundles, z, start, prices)
        centre = None
        if costs.cones == min(costs) < np.inf:
            found = guess_by_cones(problem, columns, start, self._clock)
            if found and found.doubts:
                return near_guess(problem, found.guess, found.doubts)
            if found:
                columns, is_moving = found.columns, found.columns.free
                if _violations(problem, found.guess).max() < doubt:
                    start = found.guess.estimate.point
            costs = self._costs(limits, is_moving, doubt)._replace(cones=np.inf)
        seems_close = self._earlier is None and error <= CLOSE
        trusting = min(costs.band, costs.guess) if seems_close else costs.band
        if trusting == min(costs) < np.inf:
            # The cuts may have converged on working sets that miss much of the tail.
            centre = Guess.at(problem, start)
            violations = _violations(problem, centre)
            error = max(error, violations.max())
            if violations.max() > doubt:
                doubts = np.maximum(doubt, violations)
                costs = self._costs(limits, is_moving, doubts)._replace(cones=np.inf)
        if costs.guess == min(costs) < np.inf:
            worst = self._costs(limits, np.ones(program.width, bool), error)
            allowed = max(SHARE_OF_FALLBACK * min(worst.whole, worst.band), costs.guess)
            budget, memory = Budget(allowed, self._clock), self._memory
            if guessed := guess_within_fence(
                problem, columns, start, error, memory, budget
            ):
                return at_guess(problem, guessed)
        if min(costs.band, costs.whole) == np.inf:
            return None
        if costs.band < costs.whole:
            widths = [
                _widths(limit, columns.free[limit.columns].sum()) for limit in limits
            ]
            centre = centre or Guess.at(problem, start)
            bands = bands_around(problem, centre, widths)
        else:
            bands = list(map(whole_band, limits))
        if self._earlier is None:
            return FinishPlan(bands)
        return starting_at(problem, centre or Guess.at(problem, start), bands)

    @cached_property
    def _bundles(self) -> Bundles:
        return Bundles(self._problem)

    def _costs(
        self, limits: list[Limit], is_moving: Mask, error: Vector | float
    ) -> Costs:
        """From a point whose risks are off by this relative error, or by these."""
        program = self._problem.program

        def free_among(columns: Indices) -> int:
            """Some more will move than have so far."""
            return min(len(columns), int(1.5 * is_moving[columns].sum()) + SPARE)

        free = [free_among(limit.columns) for limit in limits]
        band = guess = cones = np.inf
        if all(len(limit.risk.hinge_form.levels) <= FEW for limit in limits):
            errors = np.full(len(limits), error).tolist()
            hinges = list(map(_hinges_to_expect, limits, free, errors))
            band = self._cost_with(limits, hinges, np.divide(hinges, 2))
            band += (MENDING - 1) * (band - cost_model.NEW_SOLVE)
            band += MENDING_PASSES * sum(
                cost_model.evaluation(each.risk) for each in limits
            )
            if program.nonlinear is None and all(map(_is_smooth, limits, free)):
                cones = self._cost_of_cones(limits, free)
        if program.nonlinear is None:
            touching = np.unique(np.concatenate([limit.columns for limit in limits]))
            is_loose = ~self._bundles.is_member
            is_loose[touching] = False
            guess = MARGIN_OF_GUESS * cost_model.guess(
                [(limit.risk, n) for limit, n in zip(limits, free, strict=True)],
                dense=system_size(limits, free_among(touching)),
                others=program.width - len(touching) + len(program.row_upper),
                loose=int(is_loose.sum()),
            )
        if _are_several_and_sparse(limits):
            guess *= max(MARGIN_IF_SPARSE, len(limits) - 1)
        return Costs(self._whole_cost(limits), band, guess, cones)

    def _cost_of_cones(self, limits: list[Limit], free: list[int]) -> float:
        pairs = list(zip(limits, free, strict=True))
        step = cost_model.conic(self._size([], [])) / 2
        step += sum(cost_model.cone_step(limit.risk, n) for limit, n in pairs)
        hinges = [(2 * n + 20) * len(e.risk.hinge_form.levels) for e, n in pairs]
        band = self._cost_with(limits, hinges, np.divide(hinges, 2))
        return CONE_STEPS * step + band

    def _whole_cost(self, limits: list[Limit]) -> float:
        risks = [limit.risk for limit in limits]
        hinges = [len(risk.hinge_form.levels) * risk.source.shape[0] for risk in risks]
        busy = [r.hinge_form.levels.sum() / r.mass * r.scenario_count for r in risks]
        return self._cost_with(limits, hinges, busy)

    def _cost_with(self, limits: list[Limit], hinges: Any, busy: Any) -> float:
        size = self._size(limits, hinges)._replace(busy_hinges=sum(busy))
        fitting = max(FEWEST_CELLS, self._memory / BYTES_PER_CELL)
        is_too_large = size.nonzeros > min(fitting, LARGEST_UNGUESSED_CELLS)
        return np.inf if is_too_large else self._master_cost(size)

    def _size(self, limits: list[Limit], hinges: Any) -> Size:
        """Of the master with so many hinges for each limit."""
        matrix, count = self._problem.program.matrix, sum(hinges)
        cells = np.dot(hinges, [limit.survey.nonzeros_per_row + 3 for limit in limits])
        rows, columns = matrix.shape
        return Size(rows + count, columns + count, matrix.nnz + cells, count, 0)


def _are_several_and_sparse(limits: list[Limit]) -> bool:
    """The widest decides: without its loss-free years, a narrow limit looks dense."""
    if len(limits) < 2:
        return False
    widest = max(limits, key=lambda limit: len(limit.columns))
    return widest.survey.nonzeros_per_row < widest.risk.source.shape[1] / 2


def _is_smooth(limit: Limit, free: int) -> bool:
    """Whether the tail has so many kinks that they blur into a curve."""
    risk = limit.risk
    filled = limit.survey.nonzeros_per_row / max(1, risk.source.shape[1])
    return risk.has_curvature and filled * risk.tail_count >= LONG_TAIL * free


def _hinges_to_expect(limit: Limit, free: float, error: float) -> float:
    """The further off the start, the more positions and tail scenarios will move."""
    doubt, risk = min(1.0, 3 * error), limit.risk
    free *= (len(limit.columns) / max(1, free)) ** (doubt / 2)
    return float(min(2 * free + doubt * risk.tail_count, risk.source.shape[0]))


def _violations(problem: Problem, guess: Guess) -> Vector:
    z = guess.estimate.point
    pairs = zip(problem.limits, guess.evaluations, strict=True)
    return np.array(
        [limit.judge(z, limit.positions(z), e).violation for limit, e in pairs]
    )


def _equal_positions(problem: Problem) -> Vector:
    z = np.zeros(problem.program.width)
    for limit in problem.limits:
        z[limit.columns] = 1 / max(1, len(limit.columns))
    return z


def _widths(limit: Limit, free: int) -> Indices:
    """At most as many scenarios tie at the levels' thresholds as positions are free."""
    count = len(limit.risk.hinge_form.levels)
    return np.full(count, free // count)
