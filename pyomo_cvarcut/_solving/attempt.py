"""One run of the engine on a problem: the reductions, the search and the way back."""

from dataclasses import dataclass, replace
from enum import IntEnum, auto

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.answer import Answer
from pyomo_cvarcut._engine.driver import optimise
from pyomo_cvarcut._engine.monitor import Monitor
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.settings import Settings
from pyomo_cvarcut._engine.status import Abandon, Status
from pyomo_cvarcut._engine.warm_start import WarmStart
from pyomo_cvarcut._proof.bound import relaxation_bound
from pyomo_cvarcut._reductions.big_m import SmallerBigM
from pyomo_cvarcut._reductions.chain import Chain, InOriginalUnits, Reduction
from pyomo_cvarcut._reductions.perspective import HessianAsSquares, Perspectives
from pyomo_cvarcut._reductions.scales import Scales, objective_scale
from pyomo_cvarcut._reductions.scaling import Scaling
from pyomo_cvarcut._solving.interfaces.solvers import on_default_solver
from pyomo_cvarcut._solving.large_integers import large_integers
from pyomo_cvarcut._solving.presolve.presolver import Presolve

#: An integer search prunes to a tolerance in the objective's unit. So that unit may be
#: at most this multiple of the objective, and a quarter of that before the search.
OBJECTIVE_FIT = 256.0


class Remedy(IntEnum):
    """What is done after a failed check. Each includes those before it."""

    none = auto()
    rescaled = auto()
    #: Without the presolve.
    as_written = auto()
    centred = auto()
    #: By the simplex method alone, whose duals are exact, on the default solver.
    simplex = auto()


@dataclass(frozen=True, eq=False)
class Plan:
    """How to make an attempt."""

    scales: Scales
    remedy: Remedy = Remedy.none
    #: Whether it holds integers at their values, by bounds.
    holds_integers: bool = False
    #: Whether large integers may yet be relaxed and rounded.
    may_round: bool = True


class Attempt:
    """Its ``claim`` is in the problem's own units, but has not been checked there."""

    def __init__(self, problem: Problem, plan: Plan, settings: Settings) -> None:
        self.problem, self.plan = problem, plan
        self._scaling = Scaling(plan.scales, drops_fixed=plan.holds_integers)
        self._presolve = Presolve(plan.scales.units)
        reductions: list[Reduction] = [SmallerBigM(), self._scaling]
        if plan.remedy is Remedy.simplex:
            settings = on_default_solver(settings, by_simplex=True)
        if settings.takes_curves:
            is_linear_solver = (
                plan.remedy is Remedy.simplex or problem.program.integer.any()
            )
            reductions += [HessianAsSquares(), Perspectives()] * bool(is_linear_solver)
        may_presolve = settings.accelerate and settings.tuning.presolves
        if may_presolve and plan.remedy < Remedy.as_written:
            reductions.append(self._presolve)
        self._chain, self.settings = Chain(problem, reductions), settings

    def run(self, start: WarmStart, monitor: Monitor, *, may_give_up: bool) -> None:
        """It ``may_give_up`` before an integer search, if the units do not fit."""
        chain, watcher = self._chain, _Watcher(self._chain, monitor)
        watcher.attempt = self if may_give_up else None
        start = chain.reduced_start(start)
        self._found = optimise(chain.problem, self.settings, watcher, start)
        self.claim: Answer = chain.invert(self._found)
        self.last_point = watcher.last_point
        self.has_given_up = watcher.has_given_up
        if watcher.has_given_up:
            self.claim = replace(self.claim, status=Status.error, point=None)

    @property
    def is_presolved(self) -> bool:
        return self._presolve in self._chain.applied

    def remarks(self, status: Status, z: Vector | None) -> list[str]:
        """On what the presolve found."""
        return self._presolve.remarks(
            status, None if z is None else self._scaling.reduced(z)
        )

    def relaxation_bound(self) -> float:
        """From the scenarios and the duals of the relaxation that a search started at."""
        return self._chain.problem.program.objective_unit * relaxation_bound(
            self._found
        )

    @property
    def resolution(self) -> float:
        """Its solver cannot tell objectives apart that differ by less."""
        return 1e-9 * self._chain.problem.program.objective_unit

    def fits(self, z: Vector, leniency: float = 1.0) -> bool:
        """Whether its units are about those that the point shows."""
        problem, scales = self.problem, self.plan.scales
        unit = self._scaling.objective_unit(self._chain.problem)
        if scales.point is not None:  # Large costs may have kept it from being smaller.
            unit = min(unit, objective_scale(problem, scales.point) or np.inf)
        size = objective_scale(problem, z) or np.inf
        return unit <= leniency * OBJECTIVE_FIT * size and scales.columns_fit(
            problem, z, leniency
        )


class _Watcher(InOriginalUnits):
    """Ends an attempt whose relaxation shows that its integer search would be wasted."""

    attempt: Attempt | None = None
    has_given_up = False

    def note_relaxed_optimum(self, z: Vector) -> None:
        attempt, self.attempt, self._latest = self.attempt, None, z
        if attempt is None:
            return
        z = self._chain.original_point(z)
        is_large = attempt.plan.may_round and large_integers(attempt.problem, z).any()
        if is_large or not attempt.fits(z, 0.25):
            self.has_given_up = True
            raise Abandon
