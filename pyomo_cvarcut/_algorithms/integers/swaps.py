"""Iterated local search on the switches: which names are held, or traded at all."""

import os
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._algorithms.incumbent import ROUNDING
from pyomo_cvarcut._algorithms.integers.flips import Flips
from pyomo_cvarcut._algorithms.integers.loop import IntegerLoop
from pyomo_cvarcut._algorithms.integers.rounding import Rounder
from pyomo_cvarcut._algorithms.integers.subproblems import Optimum, Subproblems
from pyomo_cvarcut._algorithms.integers.swap_model import SwapModel
from pyomo_cvarcut._arrays import Indices, Sparse, Vector
from pyomo_cvarcut._problem.narrowing import Bounds, fixing

#: With more free columns, the model of swaps costs more than it can find.
MAX_FREE_COLUMNS = 1500
#: Of so many swaps with the best predictions, a list keeps so many, with no switch in
#: more than so many.
RANKED, LISTED, MAX_USES = 5000, 60, 2
#: A point is a local optimum once so many of its swaps have failed.
MAX_FAILURES = int(os.environ.get("TRIES", 8))
#: A perturbation has at most so many swaps.
MAX_PERTURBATION = 3


class Swap(NamedTuple):
    """Steps of some switches, and the change that is predicted for the objective."""

    switches: Indices
    steps: Vector
    change: float


class Swaps:
    """Other integers are relaxed while it walks, and rounded at each new record."""

    def __init__(
        self, loop: IntegerLoop, rounder: Rounder, subproblems: Subproblems
    ) -> None:
        self._loop, self._rounder, self._subproblems = loop, rounder, subproblems
        self._best, self._random = loop.incumbent, np.random.default_rng(0)
        self._tried: set[int] = set()

    def steps(self) -> Iterator[None]:
        """It pauses after each solve, and ends if no swap is left to try."""
        best, record = self._best, None
        while best.point is not None and self._rounder.is_switch.any():
            if record is None or _is_better(best.objective, record.objective):
                start, record = self._solved(best.point), None
            else:
                start = self._perturbed(record)
            if start is None:
                return
            yield
            found = start
            for found in self._descent(start):  # noqa: B007
                yield
            if record is None or found.objective < record.objective:
                record = found
                if record.objective < best.cutoff:
                    bounds = self._bounds(record.point)
                    self._subproblems.dive(
                        self._rounder, record.point, bounds, "improve"
                    )

    def _descent(self, current: Optimum) -> Iterator[Optimum]:
        """The best so far, after each solve. Swaps are bundled while that succeeds."""
        bundled = 2
        while True:
            swaps, found = self._listed(current), None
            bundle = _bundle(swaps, bundled)
            for swap in [bundle] * (bundle is not None) + swaps[:MAX_FAILURES]:
                cutoff = current.objective - ROUNDING * abs(current.objective)
                found = self._solved(_swapped(current.point, swap), cutoff)
                if os.environ.get("DBG"):
                    print(
                        swap,
                        found and found.objective - current.objective,
                        current.objective,
                    )
                if swap is bundle:
                    bundled = 2 * bundled if found else bundled // 2
                elif found and swap is swaps[0]:
                    bundled = max(bundled, 2)
                yield found or current
                if found:
                    break
            if found is None:
                return
            current = found

    def _perturbed(self, record: Optimum) -> Optimum | None:
        """After a few swaps for better or worse. None if there is none to make."""
        current = record
        for _ in range(self._random.integers(MAX_PERTURBATION) + 1):
            if not (swaps := self._listed(current)):
                return None if current is record else current
            swap = swaps[int(len(swaps) * self._random.random() ** 2)]
            current = self._solved(_swapped(current.point, swap)) or current
        return current

    def _solved(self, z: Vector, cutoff: float = np.inf) -> Optimum | None:
        self._tried.add(self._key(z))
        return self._subproblems.relax(self._bounds(z), z, "improve", cutoff=cutoff)

    def _bounds(self, z: Vector) -> Bounds:
        return fixing(self._rounder.program, z, ~self._rounder.is_switch)

    def _key(self, z: Vector) -> int:
        return hash(tuple(np.flatnonzero(z[self._rounder.is_switch]).tolist()))

    def _listed(self, current: Optimum) -> list[Swap]:
        """Those that keep the counts and have not been tried, the likeliest first."""
        z, is_free = current.point, current.subproblem.columns.free
        if not 0 < is_free.sum() <= MAX_FREE_COLUMNS:
            return []
        duals = self._subproblems.duals_of_whole(current)
        model = SwapModel(
            self._loop.problem, self._rounder, duals, is_free, current.is_stuck
        )
        is_local = self._random.random() < float(os.environ.get("LOC", 0.5))
        leaving, entering, changes = model.predictions(is_local=is_local)
        self._loop.work_aside += model.work
        order = np.argsort(changes.ravel()[:-1])[:RANKED]
        rows, columns = np.unravel_index(order, changes.shape)
        moves = _steps(leaving, len(z))[rows] + _steps(entering, len(z))[columns]
        swaps, uses, keys = [], np.zeros(len(z)), set()
        for k in np.flatnonzero(self._rounder.keep_counts(z, moves)):
            own = slice(moves.indptr[k], moves.indptr[k + 1])
            swap = Swap(moves.indices[own], moves.data[own], changes.flat[order[k]])
            if uses[swap.switches].max() >= MAX_USES or abs(swap.steps).max() > 1:
                continue
            if (
                key := self._key(_swapped(z, swap))
            ) not in self._tried and key not in keys:
                keys.add(key)
                uses[swap.switches] += 1
                swaps.append(swap)
            if len(swaps) == LISTED:
                break
        return swaps


def _steps(flips: Flips, width: int) -> Sparse:
    """A row for each, and an empty one."""
    count = len(flips.steps)
    places = np.arange(count), flips.switches
    return sparse.csr_array((flips.steps, places), (count + 1, width))


def _swapped(z: Vector, swap: Swap) -> Vector:
    z = z.copy()
    z[swap.switches] += swap.steps
    return z


def _bundle(swaps: list[Swap], most: int) -> Swap | None:
    """The first that promise a gain and share no switch, if there are several."""
    chosen: list[Swap] = []
    for swap in swaps:
        is_apart = not any(
            np.isin(swap.switches, each.switches).any() for each in chosen
        )
        if swap.change < 0 and len(chosen) < most and is_apart:
            chosen.append(swap)
    if len(chosen) < 2:
        return None
    switches, steps, changes = zip(*chosen, strict=True)
    return Swap(np.concatenate(switches), np.concatenate(steps), sum(changes))


def _is_better(objective: float, other: float) -> bool:
    return objective < other - 1e-6 * abs(other)
