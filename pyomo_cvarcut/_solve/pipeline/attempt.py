"""One attempt at a problem: the reductions, the algorithm and the way back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum, auto

import numpy as np

from pyomo_cvarcut._algorithms.driver import optimise
from pyomo_cvarcut._algorithms.monitor import Monitor, Round
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import Abandon, Status, Stop
from pyomo_cvarcut._proof.bound import relaxation_bound
from pyomo_cvarcut._reductions.big_m import SmallerBigM
from pyomo_cvarcut._reductions.chain import Chain, InOriginalUnits, Reduction
from pyomo_cvarcut._reductions.easing import EasedLimits
from pyomo_cvarcut._reductions.large_bounds import WithoutLargeBounds
from pyomo_cvarcut._reductions.perspective import HessianAsSquares, Perspectives
from pyomo_cvarcut._reductions.presolve.presolver import Presolve
from pyomo_cvarcut._reductions.scaling.reduction import Scaling
from pyomo_cvarcut._reductions.scaling.scales import Scales, objective_scale
from pyomo_cvarcut._solve.pipeline.large_integers import UNSEARCHABLE, large_integers

#: So many attempts may give up early, for better units.
MOST_GIVEN_UP = 3
#: An integer search prunes to a tolerance in the objective's unit. So that unit may be
#: at most this multiple of the objective.
OBJECTIVE_FIT = 256.0
#: Before a search, when starting again is cheap, units have to fit this much better.
STRICTNESS = 4.0
#: An early point may be far from the optimum, so there they may fit this much worse.
LENIENCY = 16.0
#: The rounds between two looks at whether they fit.
PATIENCE = 200
#: A solver cannot tell objectives apart that differ by less, in their unit.
RESOLUTION = 1e-9
#: In that unit, a smaller objective may be a true 0.
VANISHED = 1e-6


class Remedy(IntEnum):
    """What is done after a failed check, in the order in which they are tried."""

    none = auto()
    #: In the units that an answer has shown, as all that follow are.
    rescaled = auto()
    #: Without the presolve, as all that follow are.
    as_written = auto()
    centred = auto()
    #: On the default solver and by the simplex method alone, whose duals are exact.
    simplex = auto()


@dataclass(frozen=True, eq=False)
class Plan:
    scales: Scales
    remedy: Remedy = Remedy.none
    #: Whether the problem is an integer one's rest, whose bounds fix many columns.
    is_rest: bool = False
    #: Whether it only serves a proof that another has no optimum. Its rows and columns
    #: are then not the model's.
    is_auxiliary: bool = False
    #: If not, the claim stands. That will do where it only steers a search.
    needs_proof: bool = True
    #: Whether large integers may yet be relaxed and rounded.
    may_round: bool = True
    #: How many attempts have failed their check.
    failures: int = 0
    #: What an attempt in these units has shown that the problem needs.
    keeps_large_bounds: bool = False
    easings: Mapping[str, float] = field(default_factory=dict)


class Attempt:
    """After :meth:`run`, its ``claim`` is in the problem's units, but is unchecked."""

    def __init__(self, problem: Problem, plan: Plan, settings: Settings) -> None:
        if plan.remedy is Remedy.simplex:
            settings = settings.on_default_solver(by_simplex=True)
        self.problem, self.plan, self.settings = problem, plan, settings
        self._scaling = Scaling(plan.scales, drops_fixed=plan.is_rest)
        self._presolve = Presolve(plan.scales.units)
        self._large_bounds = WithoutLargeBounds()
        self._chain = Chain(problem, self._reductions())

    def run(self, monitor: Monitor, start: WarmStart) -> None:
        """One of the first gives up early in units that plainly do not fit."""
        chain = self._chain
        may_give_up = self.plan.failures < MOST_GIVEN_UP and not self.problem.quantiles
        watcher = _Watcher(chain, monitor, self._is_unfit if may_give_up else None)
        start = chain.reduced_start(start)
        self._found = optimise(chain.problem, self.settings, watcher, start)
        self.claim = chain.invert(self._found)
        self.last_point, self.has_given_up = watcher.last_point, watcher.has_given_up
        if self.has_given_up:
            message = "The units do not fit the model."
            self.claim = replace(self.claim, status=Status.error, message=message)

    @property
    def needs_large_bounds(self) -> bool:
        return self._large_bounds.were_needed

    @property
    def is_presolved(self) -> bool:
        return self._presolve in self._chain.applied

    @property
    def is_vertex(self) -> bool:
        """Whether its point is from HiGHS's simplex method, and so all but exact."""
        duals = self._found.duals
        is_linear = self.settings.is_highs and not self.problem.program.is_curved
        return is_linear and not (duals and duals.are_interior)

    @property
    def resolution(self) -> float:
        return RESOLUTION * self._chain.problem.program.objective_unit

    def remarks(self, status: Status, z: Vector | None) -> list[str]:
        """On what the presolve found."""
        scaled = None if z is None else self._scaling.reduced(z)
        return self._presolve.remarks(status, scaled)

    def relaxation_bound(self) -> float:
        """That of the tightened relaxation which its search started from."""
        unit = self._chain.problem.program.objective_unit
        return unit * relaxation_bound(self._found)

    def fits(self, z: Vector, leniency: float = 1.0) -> bool:
        """Whether its units are about those that the point shows."""
        problem, scales = self.problem, self.plan.scales
        unit = self._scaling.objective_unit(self._chain.problem)
        if scales.point is not None:  # Large costs may have kept it from being smaller.
            unit = min(unit, objective_scale(problem, scales.point) or np.inf)
        widest = leniency * OBJECTIVE_FIT * (objective_scale(problem, z) or np.inf)
        return unit <= widest and scales.columns_fit(problem, z, leniency)

    def can_be_trusted(self, z: Vector, leniency: float = 1.0) -> bool:
        """Whether the solver's own bound counts, where no duals stand behind it."""
        is_searchable = not large_integers(self.problem, z, UNSEARCHABLE).any()
        return is_searchable and self.fits(z, leniency)

    def _reductions(self) -> list[Reduction]:
        settings, remedy = self.settings, self.plan.remedy
        reductions: list[Reduction] = [SmallerBigM(), self._scaling]
        is_by_tangents = remedy is Remedy.simplex or self.problem.program.integer.any()
        if settings.is_highs and is_by_tangents:
            reductions += [HessianAsSquares(), Perspectives()]
        may_presolve = settings.accelerate and settings.tuning.presolves
        if may_presolve and remedy < Remedy.as_written:
            reductions.append(self._presolve)
        if not self.plan.keeps_large_bounds:
            reductions.append(self._large_bounds)
        return [*reductions, EasedLimits(self.plan.easings)]

    def _is_unfit(self, z: Vector, leniency: float) -> bool:
        should_round = self.plan.may_round and large_integers(self.problem, z).any()
        return bool(should_round) or not self.fits(z, leniency)


class _Watcher(InOriginalUnits):
    """Ends the solve at a point that ``is_unfit``, by the leniency that it is given.

    It asks at the optimum of the first relaxation, and now and then if rounds drag on.
    Once an integer search has begun, it lets that finish. But a relaxation that reaches
    0, as by holding the very index, shows no size. The first point then stands in.
    """

    def __init__(
        self,
        chain: Chain,
        shown: Monitor,
        is_unfit: Callable[[Vector, float], bool] | None,
    ) -> None:
        super().__init__(chain, shown)
        self._is_unfit, self.has_given_up = is_unfit, False
        self._rounds_left, self._awaits_point = PATIENCE, False

    def report(self, latest: Round) -> None:
        super().report(latest)
        self._rounds_left -= 1
        if self._awaits_point and latest.is_best:
            self._last_review(latest.point)
        elif not (self._awaits_point or self._rounds_left):
            self._rounds_left = PATIENCE
            self._review(latest.point, LENIENCY)

    def note_relaxed_optimum(self, z: Vector) -> None:
        self._awaits_point = abs(self._chain.problem.program.objective(z)) < VANISHED
        if not self._awaits_point:
            self._last_review(z)

    def _last_review(self, z: Vector) -> None:
        self._review(z, 1 / STRICTNESS)
        self._is_unfit = None

    def _review(self, z: Vector, leniency: float) -> None:
        if self._is_unfit and self._is_unfit(self._chain.original_point(z), leniency):
            self._latest, self.has_given_up = z, True
            # A point that the user has been shown has to be kept.
            raise Stop(Status.interrupted, "") if self._awaits_point else Abandon
