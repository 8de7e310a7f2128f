"""Better points near the best one: free a few of its integers, and search those."""

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._engine.cuts.integer_loop import IntegerLoop
from pyomo_cvarcut._engine.search.integers.dive import PATIENCE, Dive
from pyomo_cvarcut._engine.search.integers.rounding import Rounder
from pyomo_cvarcut._engine.search.integers.tree import Tree

PHASE = "improve"
FIRST_SIZE = 16
#: The size follows what a tree of so many nodes can search to the end.
NODES = 60
GROWTH = 1.2


class Neighbourhoods:
    """Prefers the integers on which the relaxation disagrees, or is nearly indifferent.

    The draws are seeded, so the same model gets the same answer.
    """

    def __init__(
        self, loop: IntegerLoop, rounder: Rounder, relaxed: Vector, costs: Vector
    ) -> None:
        self._loop, self._rounder = loop, rounder
        program = loop.problem.program
        self._columns = np.flatnonzero(
            program.integer & (program.lower < program.upper)
        )
        eased = rounder.read(relaxed, program.lower, program.upper)[0]
        self._relaxed = eased[self._columns]
        costs = abs(costs[self._columns])
        ranks = np.searchsorted(np.sort(costs), costs, "right")
        self._indifference = 1 / (FIRST_SIZE + ranks) ** 2.0
        self._size, self._random = float(FIRST_SIZE), np.random.default_rng(0)

    def search(self, budget: float) -> float:
        """Do about so much work, by the cost model. Says how much it was."""
        best, spent = self._loop.incumbent, 0.0
        # With over half of the integers free, the main tree does as well.
        while spent < budget and 2 * self._size <= len(self._columns):
            if best.point is None:
                break
            bounds = self._loop.fixing(best.point, self._draw(best.point))
            loop = self._loop.within(*bounds)
            before = loop.work if loop is self._loop else 0.0
            root = loop.relax(*bounds, PHASE, PATIENCE)
            is_complete = root.point is None
            if not is_complete:
                Dive(loop, self._rounder, PHASE, may_narrow=False).run(
                    root.point, *bounds
                )
                tree = Tree(loop, self._rounder, bounds, root.bound, PHASE)
                is_complete = tree.search(nodes=NODES)
            self._size *= GROWTH if is_complete else 1 / GROWTH
            spent += loop.work - before
        return spent

    def _draw(self, best: Vector) -> Indices:
        differences = np.minimum(abs(best[self._columns] - self._relaxed), 1.0)
        weights = np.sqrt(differences) + FIRST_SIZE * 4 * self._indifference
        keys = self._random.exponential(size=len(weights)) / weights
        return self._columns[np.argsort(keys)[: int(self._size)]]
