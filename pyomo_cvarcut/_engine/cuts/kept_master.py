"""A master that outlives its solve, with its rows, its bands and its solver's basis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._engine.cuts.settings import Settings
from pyomo_cvarcut._engine.finish.band import Band
from pyomo_cvarcut._engine.master.backend import Backend, MasterSolution
from pyomo_cvarcut._engine.master.master import Master
from pyomo_cvarcut._engine.problem import Problem, Program
from pyomo_cvarcut._engine.status import Clock
from pyomo_cvarcut._risk.limit import Limit

#: Changing an entry of the matrix costs as much as loading about so many.
ENTRIES_PER_CHANGE = 10
FEW_CHANGES = 1000
#: Bands that cost less, and were of no use lately, are tried once in so many solves.
CHEAP_PLAN = 0.02
RETRY_EVERY = 8
#: A try may cost this share of what new bands would.
SHARE_OF_PLAN = 0.5


class BandRecord(NamedTuple):
    #: How many hinges the bands began with, and what choosing them would cost again.
    planned_hinges: int = 0
    cost_of_plan: float = np.inf
    #: How many solves in a row have had to choose new ones.
    misses: int = 0


@dataclass(eq=False)
class KeptMaster:
    """What has changed is found by comparing arrays, so no edit can be missed."""

    problem: Problem
    master: Master
    bands: dict[Limit, Band]
    record: BandRecord

    @property
    def is_worth_trying(self) -> bool:
        """Where new bands are cheap, a try that fails is a large part of a solve."""
        is_cheap = bool(self.bands) and self.record.cost_of_plan < CHEAP_PLAN
        return not is_cheap or self.record.misses % RETRY_EVERY == 0

    def fits(self, problem: Problem) -> bool:
        """Whether only costs, bounds, levels and a few coefficients differ."""
        old, new = self.problem.program.matrix, problem.program.matrix
        most = FEW_CHANGES + new.nnz / ENTRIES_PER_CHANGE
        return (
            old.shape == new.shape
            and np.array_equal(old.indptr, new.indptr)
            and np.array_equal(old.indices, new.indices)
            and np.count_nonzero(old.data != new.data) <= most
            and len(problem.limits) == len(self.problem.limits)
            and all(map(Limit.has_rows_of, problem.limits, self.problem.limits))
        )

    def solve(self, problem: Problem, clock: Clock) -> MasterSolution | None:
        """Stand for a problem that it :meth:`fits`, and solve that.

        None if the bands are too far off to find an optimum soon.
        """
        successors = dict(zip(self.problem.limits, problem.limits, strict=True))
        self.master.take_over(problem.program, successors, clock)
        self.problem = problem
        self.bands = {successors[limit]: band for limit, band in self.bands.items()}
        for limit, band in self.bands.items():
            band.risk = limit.risk
        return self.master.solve_within(SHARE_OF_PLAN * self.record.cost_of_plan)


class KeptSolver:
    """Serves one later solve, which is then the only one to hold it.

    So a solve that fails or is interrupted midway leaves nothing half changed.
    """

    def __init__(
        self, settings: Settings, backend: Backend, master: KeptMaster | None
    ) -> None:
        self._key = settings.solver_key
        self._contents = [(backend, master)]

    @staticmethod
    def can_hold(settings: Settings, program: Program) -> bool:
        is_wanted = settings.accelerate and settings.solver_key is not None
        return is_wanted and program.is_linear and not program.integer.any()

    def take(
        self, settings: Settings, problem: Problem, places: Sequence[int | None]
    ) -> tuple[Backend | None, KeptMaster | None]:
        """The solver if it suits, and its master if that does too.

        ``places`` says which of the master's limits each has the scenarios of.
        """
        suits = settings.solver_key == self._key
        if not (suits and self._contents and self.can_hold(settings, problem.program)):
            return None, None
        backend, kept = self._contents.pop()
        is_in_order = list(places) == list(range(len(places)))
        return backend, kept if kept and is_in_order and kept.fits(problem) else None
