"""Notices what a callback did to the model or to its scenarios."""

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._solving.problem import Problem


class DataWatch:
    """Each look costs a pass. A lazy source checks its own reads, so it is left out."""

    def __init__(self, problem: Problem) -> None:
        sources = dict.fromkeys(limit.risk.source for limit in problem.limits)
        self._sources = [source for source in sources if not source.lazy]
        self._before = self._look()

    def has_changed(self) -> bool:
        return not all(map(np.array_equal, self._before, self._look()))

    def _look(self) -> list[Vector]:
        return [
            source.product(2 + np.cos(np.arange(source.shape[1])))
            for source in self._sources
        ]
