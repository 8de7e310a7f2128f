"""What the proofs of an attempt's claim work with, and the verdicts that they reach."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._algorithms.incumbent import with_cap_at
from pyomo_cvarcut._algorithms.monitor import Monitor
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.feasibility import FEASIBILITY
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import Status
from pyomo_cvarcut._proof.check import Check, Gap
from pyomo_cvarcut._proof.no_optimum import RAY_TOLERANCE
from pyomo_cvarcut._proof.rounding import Definitions
from pyomo_cvarcut._proof.snapping import near_points
from pyomo_cvarcut._reductions.scaling.scales import Scales
from pyomo_cvarcut._risk.limit import Limit, LimitCheck
from pyomo_cvarcut._solve.pipeline.attempt import LENIENCY, Attempt, Plan
from pyomo_cvarcut._solve.reading import exact
from pyomo_cvarcut._solve.reading.translation import Translation

WAY_OUT = "Give the variables bounds, or narrow the range of the model's numbers."


@dataclass(frozen=True, eq=False, kw_only=True)
class Verified(Answer):
    """An answer whose status, point and bound have passed the check."""

    #: Those of its last attempt.
    scales: Scales
    #: The worst at its point, relatively.
    violation: float = 0.0
    #: What duals alone prove. For a search, that is found only on request.
    dual_bound: float = -np.inf
    #: A point that shows the sizes of the columns. It need not be feasible.
    shown: Vector | None = None


#: Takes a further problem to its answer. Raises ``Stop`` if that is cut short.
SolveAside = Callable[[Problem, Plan, Settings, WarmStart], Verified]


class Verifier:
    """Of a ``claim``, which is by default the attempt's own."""

    def __init__(
        self,
        attempt: Attempt,
        translation: Translation,
        monitor: Monitor,
        solve_aside: SolveAside,
        claim: Answer | None = None,
    ) -> None:
        self.attempt, self.claim = attempt, claim or attempt.claim
        self.problem, self.scales = self.claim.problem, attempt.plan.scales
        self.monitor, self.solve_aside = monitor, solve_aside
        self._translation = None if attempt.plan.is_auxiliary else translation
        #: What the last point that was tried breaks.
        self._broken = ""

    def feasible_points(self) -> Iterator[Check]:
        """Near the claim's. The first has the most columns on bounds and kinks."""
        claim, is_vertex = self.claim, self.attempt.is_vertex
        if claim.point is None:
            return
        for z in near_points(claim, self.scales.units, is_vertex=is_vertex):
            if check := self.check(z, claim.checks) or self._with_higher_caps(z):
                yield check

    def _with_higher_caps(self, z: Vector) -> Check | None:
        """A limit that is a variable may be too low by less than a solver heeds."""
        raised, program = z, self.problem.program
        for limit, known in zip(self.problem.limits, self.claim.checks, strict=True):
            if (
                len(limit.cap_columns)
                and not (own := limit.check_again(z, known)).holds
            ):
                raised = with_cap_at(limit, raised, own.risk)
        raised = np.clip(raised, program.lower, program.upper)
        is_near = (abs(raised - z) <= FEASIBILITY * self.scales.units).all()
        is_moved = raised != z
        is_new = is_near and is_moved.any() and not is_moved[program.integer].any()
        return self.check(raised, self.claim.checks) if is_new else None

    def check(self, z: Vector, known: Sequence[LimitCheck]) -> Check | None:
        """With each term at its exact value. None if the point is not feasible."""
        problem, translation = self.problem, self._translation
        if translation is None:
            limits = list(map(Limit.check_again, problem.limits, repeat(z), known))
            check = Check(problem, z, limits, RAY_TOLERANCE, Definitions())
            self._broken = check.broken
        elif completed := exact.completed(translation.arrays, problem, z, known):
            tolerance, definitions = translation.tolerance, translation.definitions
            check = Check(problem, *completed, tolerance, definitions)
            self._broken = check.broken or exact.broken(translation.arrays, check)
        else:
            self._broken = "the domain of a term"
        return None if self._broken else check

    def with_exact_terms(self, z: Vector) -> Vector:
        """A solver may leave their columns anywhere above them, which shows no size."""
        if (translation := self._translation) is None or not np.isfinite(z).all():
            return z
        problem = replace(
            self.problem,
            limits=tuple(
                limit
                for limit in self.problem.limits
                if limit.name in translation.arrays.bodies_of_limits
            ),
        )
        known = [limit.check(z) for limit in problem.limits]
        completed = exact.completed(translation.arrays, problem, z, known)
        return z if completed is None else completed[0]

    # Verdicts.

    def without_point(self, status: Status, message: str) -> Verified:
        claim = self.claim
        return Verified(
            self.problem,
            status,
            message,
            least_risks=claim.least_risks if status is Status.infeasible else {},
            cuts=claim.cuts,
            starts=claim.starts,
            cause=claim.cause,
            scales=self.scales,
        )

    def at(self, check: Check, gap: Gap) -> Verified:
        """What was claimed if the gap is closed, and else an error."""
        status, message = self.claim.status, self.claim.message
        if not gap.is_closed:
            status, reason = Status.error, "nothing proves that"
            if -np.inf < gap.bound < check.objective:
                size = max(abs(check.objective), abs(gap.bound))
                distance = (check.objective - gap.bound) / size
                reason = f"its objective is {distance:.1e} (relative) from its bound"
            message = f"The solver called its answer optimal, but {reason}. {WAY_OUT}"
        return replace(
            self.without_point(status, message),
            point=check.point,
            objective=check.objective,
            bound=gap.bound,
            checks=check.limits,
            duals=self.claim.duals if gap.is_closed else None,
            violation=check.violation,
            shown=check.point,
        )

    def breaking(self) -> Verified:
        """If no point near the claim's is feasible."""
        message = f"The solver's answer breaks {self._broken}. {WAY_OUT}"
        failed = self.without_point(Status.error, message)
        return replace(failed, shown=self.claim.point)

    def unproved(self, z: Vector | None) -> Verified:
        """For a claim that there is no optimum."""
        claim = f"The solver called the model {self.claim.status}"
        message = f"{claim}, but nothing proves that. {WAY_OUT}"
        return replace(self.without_point(Status.error, message), shown=z)

    def cut_short(self, status: Status, message: str) -> Verified:
        """With the claim's point if that is feasible, and its bound if that counts."""
        check, attempt = next(self.feasible_points(), None), self.attempt
        z = attempt.last_point if check is None else check.point
        is_trusted = z is not None and attempt.can_be_trusted(z, LENIENCY)
        bound = self.claim.bound if is_trusted else -np.inf
        found = replace(self.without_point(status, message), bound=bound, shown=z)
        if check is None:
            return found
        found = self.at(check, Gap(min(bound, check.objective), is_closed=False))
        return replace(found, status=status, message=message)
