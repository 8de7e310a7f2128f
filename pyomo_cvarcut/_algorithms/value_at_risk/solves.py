"""The convex solves of one search, each of which starts from those before."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._algorithms.monitor import (
    MIN_ROUNDS_OF_A_SUBPROBLEM,
    Monitor,
    PassingOn,
)
from pyomo_cvarcut._algorithms.search import Search
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.warm_start import LimitStart, WarmStart
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.problem import Problem, Program
from pyomo_cvarcut._problem.status import Status, Stop, Undecided
from pyomo_cvarcut._risk.function import RiskFunction
from pyomo_cvarcut._risk.limit import Limit

#: A solver whose nodes cannot be limited gets at most so many binaries.
MAX_BINARIES_WITHOUT_NODE_LIMIT = 30


class Solves:
    """They share the clock, and nobody is shown their rounds.

    An integer search may take long, so it gives ``offer`` each better point at once.
    """

    def __init__(
        self, settings: Settings, monitor: Monitor, offer: Callable[[Vector], None]
    ) -> None:
        self.settings, self._offer = settings, offer
        self.new_monitor = partial(monitor.aside, at_least=MIN_ROUNDS_OF_A_SUBPROBLEM)
        #: What they have cost, by the cost model.
        self.work = 0.0
        self._starts: dict[str, tuple[RiskFunction, LimitStart | None]] = {}

    def solve(
        self,
        problem: Problem,
        near: Vector | None = None,
        *,
        most_nodes: int | None = None,
    ) -> Answer:
        """With integers, optimal means proved only if the solver got ``most_nodes``.

        Where it has used those, or cannot decide, the result has the best point if any.
        """
        settings = replace(self.settings, needs_proof=False, most_nodes=most_nodes)
        known = self.warm_start(problem, near)
        monitor = self.new_monitor()
        if problem.program.integer.any():
            monitor = PassingOn(monitor, self._offer)
        search = Search(problem, settings, monitor, known)
        try:
            result = search.with_warm_start(search.run())
        except Stop as stop:
            out_of_nodes = Status.iteration_limit, Status.error
            is_expected = most_nodes and stop.status in out_of_nodes
            if not (is_expected or isinstance(stop, Undecided)):
                raise
            return search.best_so_far(stop.status)
        finally:
            self.work += search.work
        self.keep_starts(problem, result.starts)
        return result

    def keep_starts(self, problem: Problem, starts: list[LimitStart | None]) -> None:
        for limit, start in zip(problem.limits, starts, strict=True):
            self._starts[limit.name] = limit.risk, start

    def can_search_briefly(self, program: Program, binaries: int) -> bool:
        """Whether the solver's search with so many binaries is sure to end soon."""
        are_few = binaries <= MAX_BINARIES_WITHOUT_NODE_LIMIT
        return program.is_linear and (self.settings.can_limit_nodes or are_few)

    def warm_start(self, problem: Problem, near: Vector | None) -> WarmStart:
        if near is not None:
            near = np.pad(near, (0, problem.program.width))[: problem.program.width]
        return WarmStart(list(map(self._start, problem.limits)), near)

    def _start(self, limit: Limit) -> LimitStart | None:
        risk, start = self._starts.get(limit.name, (None, None))
        return start if risk is limit.risk else start and start.for_new_scenarios()
