"""Limits on value-at-risk that hold without being asked to."""

from dataclasses import replace

from pyomo_cvarcut._algorithms.incumbent import Incumbent
from pyomo_cvarcut._algorithms.monitor import Monitor, PrimalDualBounds, Relay, Round
from pyomo_cvarcut._algorithms.search import Search
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import Status, Undecided


class _Binds(Exception):
    """The best point without the limits breaks one."""


def search_without_quantiles(
    problem: Problem,
    settings: Settings,
    monitor: Monitor,
    start: WarmStart,
    best: Incumbent,
) -> Status | None:
    """The integer search without them, for as long as its best point keeps them.

    ``best`` gets the points that do, and the bound. The status is None if one binds.
    """
    shown = _WhileSlack(monitor, best)
    search = Search(problem.without_quantiles(), settings, shown, start)
    try:
        found = search.run()
    except (_Binds, Undecided):
        return None
    finally:
        best.raise_bound(search.best_so_far(Status.interrupted).bound)
    if found.point is not None:
        best.offer(found.point)
    is_kept = best.objective <= found.objective
    return found.status if is_kept and found.status is not Status.unbounded else None


def with_slack_quantiles(duals: Duals, problem: Problem) -> Duals:
    """Those of the problem without them, as its own."""
    cuts = dict(zip(problem.without_quantiles().limits, duals.cuts, strict=True))
    return replace(duals, cuts=[cuts.get(limit, []) for limit in problem.limits])


class _WhileSlack(Relay):
    def __init__(self, shown: Monitor, best: Incumbent) -> None:
        super().__init__(shown)
        self._best = best

    def converted(self, bounds: PrimalDualBounds) -> PrimalDualBounds:
        self._best.raise_bound(bounds.dual)
        return self._best.bounds

    def report(self, latest: Round) -> None:
        if latest.is_best and self._best.offer(latest.point):
            super().report(latest._replace(checks=self._best.checks))
        else:
            super().report(latest._replace(is_best=False))

    def note_proof(self, bounds: PrimalDualBounds, work: float) -> None:
        if bounds.primal < self._best.cutoff:
            raise _Binds
        super().note_proof(bounds, work)
