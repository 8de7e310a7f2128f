"""Iterated local search on the switches: which names are held, or traded at all.

A quadratic model proposes the candidates, and a subproblem on its few columns judges
each.
"""

from collections import deque
from collections.abc import Generator, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._algorithms.integers.loop import IntegerLoop
from pyomo_cvarcut._algorithms.integers.rounding import Rounder
from pyomo_cvarcut._algorithms.integers.stepwise import Stepwise
from pyomo_cvarcut._algorithms.integers.subproblem_dive import SubproblemDive
from pyomo_cvarcut._algorithms.integers.subproblems import Optimum, Subproblems
from pyomo_cvarcut._algorithms.integers.swap_model import RiskFit, SwapModel
from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._problem.narrowing import Bounds, fixing
from pyomo_cvarcut._risk.long_moves import LongMoves

#: With more free columns, the model costs more than it can find.
MAX_FREE_COLUMNS = 1500
#: A path of swaps within the model has at most so many, and costs at most this.
MAX_PATH, PATH_WORK = 30, 0.1
#: Besides a path's end and its first quarter, so many single swaps are tried.
SINGLE_SWAPS = 2
#: A perturbation has at most so many swaps, each from among so many of the best.
MAX_PERTURBATION, PERTURBATION_CHOICE = 3, 100
#: A gain counts from this share of the objective.
LEAST_GAIN = 1e-6


class Swap(NamedTuple):
    #: With its switches flipped.
    point: Vector
    #: The model's options, and the change that it predicts.
    closed: int
    opened: int
    change: float


class Swaps:
    """Other integers are relaxed while it walks, and rounded at each new record."""

    def __init__(
        self, loop: IntegerLoop, rounder: Rounder, subproblems: Subproblems
    ) -> None:
        self._loop, self._rounder, self._subproblems = loop, rounder, subproblems
        self._random, self._tried = np.random.default_rng(0), set[int]()
        self._risks = {limit: LongMoves(limit) for limit in loop.problem.limits}
        #: The one in use comes first. It stays until it fails.
        self._fits = deque(RiskFit)

    def steps(self) -> Iterator[None]:
        """It pauses after each solve, and ends if no swap is left to try."""
        best, record = self._loop.incumbent, None
        while best.point is not None and self._rounder.is_switch.any():
            if record is not None and best.objective < _cutoff(record):
                record = None
            z = best.point if record is None else self._perturbed(record)
            start = None if z is None else self._solved(z)
            if start is None and (z is None or record is None):
                return
            yield
            if start is not None:
                if record is None:
                    self._round(record := start)
                found = yield from self._descent(start)
                if found.objective < record.objective:
                    self._round(record := found)

    def _round(self, relaxed: Optimum) -> None:
        """If it is not the best point already, it has fractional positions."""
        if relaxed.objective < self._loop.incumbent.cutoff:
            dive = SubproblemDive(self._subproblems, self._rounder, "improve")
            dive.run(relaxed.point, self._bounds(relaxed.point))

    def _descent(self, current: Optimum) -> Generator[None, None, Optimum]:
        """To where the candidates of every fit have failed."""
        failures = 0
        while failures < len(self._fits):
            found = None
            for z in self._candidates(current):
                found = self._solved(z, _cutoff(current))
                yield
                if found is not None:
                    break
            if found is None:
                self._fits.rotate(-1)
            current, failures = found or current, 0 if found else failures + 1
        return current

    def _candidates(self, current: Optimum) -> Iterator[Vector]:
        """Where the model's own descent ends, a part of that way, and single swaps."""
        if (model := self._model(current)) is None:
            return
        singles = self._swaps(model, current.point)
        first = [swap.point for swap in islice(self._new(singles), SINGLE_SWAPS)]
        path = self._path(model, current.point)
        for z in [*path[-1:], *path[len(path) // 4 :][:1], *first]:
            if self._key(z) not in self._tried:
                yield z

    def _perturbed(self, record: Optimum) -> Vector | None:
        """A few swaps for better or worse, and from there the model's own descent."""
        self._fits.rotate(-1)
        if (model := self._model(record)) is None:
            return None
        z, barred = record.point, np.zeros(len(record.point), bool)
        for _ in range(self._random.integers(MAX_PERTURBATION) + 1):
            swaps = list(islice(self._new(self._swaps(model, z)), PERTURBATION_CHOICE))
            if not swaps:
                break
            swap = swaps[self._random.integers(len(swaps))]
            model.swap(swap.closed, swap.opened)
            barred, z = barred | (swap.point < z), swap.point
        points = [z, *self._path(model, z, barred)][::-1]
        return next((z for z in points if self._key(z) not in self._tried), None)

    def _path(
        self, model: Stepwise, z: Vector, barred: Mask | bool = False
    ) -> list[Vector]:
        """The best swap, again and again, of those that turn no barred switch on."""
        path: list[Vector] = []
        for _ in range(int(np.clip(PATH_WORK / model.step_cost, 1, MAX_PATH))):
            allowed = (
                s for s in self._swaps(model, z) if not (barred & (s.point > z)).any()
            )
            if (swap := next(allowed, None)) is None or swap.change >= 0:
                break
            model.swap(swap.closed, swap.opened)
            path.append(z := swap.point)
        return path

    def _swaps(self, model: Stepwise, z: Vector) -> Iterator[Swap]:
        """Those that keep the counts and bounds, the best first."""
        ranking, program = model.ranking(), self._rounder.program
        steps = model.steps(ranking, len(z))
        self._loop.work_aside += model.step_cost
        for k in np.flatnonzero(self._rounder.keep_counts(z, steps)):
            own, point = slice(steps.indptr[k], steps.indptr[k + 1]), z.copy()
            point[switches := steps.indices[own]] += steps.data[own]
            lower, upper = program.lower[switches], program.upper[switches]
            if np.array_equal(point[switches].clip(lower, upper), point[switches]):
                yield Swap(point, *(each[k] for each in ranking))

    def _new(self, swaps: Iterator[Swap]) -> Iterator[Swap]:
        return (swap for swap in swaps if self._key(swap.point) not in self._tried)

    def _model(self, current: Optimum) -> Stepwise | None:
        is_free = current.subproblem.columns.free
        if not 0 < is_free.sum() <= MAX_FREE_COLUMNS:
            return None
        duals = self._subproblems.duals_of_whole(current)
        model = SwapModel(self._rounder, self._risks, duals, is_free, self._fits[0])
        stepwise = model.stepwise(current.is_stuck)
        self._loop.work_aside += model.work
        return stepwise

    def _solved(self, z: Vector, cutoff: float = np.inf) -> Optimum | None:
        self._tried.add(self._key(z))
        return self._subproblems.relax(self._bounds(z), z, "improve", cutoff=cutoff)

    def _bounds(self, z: Vector) -> Bounds:
        return fixing(self._rounder.program, z, ~self._rounder.is_switch)

    def _key(self, z: Vector) -> int:
        return hash(tuple(z[self._rounder.is_switch].tolist()))


def _cutoff(optimum: Optimum) -> float:
    return optimum.objective - LEAST_GAIN * abs(optimum.objective)
