"""Holds the claim of an attempt to its proof, in the user's units.

A proof may take a solve of its own: of the rest with the integers fixed, of the least
violation, or of an endless direction. Those run on the default solver.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.answer import Answer
from pyomo_cvarcut._engine.monitor import MIN_ROUNDS_OF_A_SUBPROBLEM, Monitor, Round
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.restriction import Restriction
from pyomo_cvarcut._engine.settings import USUAL_GAP
from pyomo_cvarcut._engine.status import GRACE, SOLVED, Status, Stop
from pyomo_cvarcut._engine.warm_start import WarmStart
from pyomo_cvarcut._proof import no_optimum
from pyomo_cvarcut._proof.bound import from_scenarios
from pyomo_cvarcut._proof.check import Check, Gap
from pyomo_cvarcut._proof.rounding import Definitions
from pyomo_cvarcut._proof.snapping import near_points
from pyomo_cvarcut._reductions.scales import Scales
from pyomo_cvarcut._risk.limit import Limit
from pyomo_cvarcut._solving.attempt import Attempt, Plan
from pyomo_cvarcut._solving.interfaces.solvers import on_default_solver
from pyomo_cvarcut._solving.large_integers import UNSEARCHABLE, large_integers
from pyomo_cvarcut._solving.translate.convex import exact

if TYPE_CHECKING:
    from pyomo_cvarcut._solving.pipeline import Pipeline

EARLY_ENDS = (Status.time_limit, Status.iteration_limit, Status.interrupted)
ENDLESS = (
    "The objective keeps improving as the argument of a logarithm or a root grows, and "
    "nothing holds that back. Give its variables bounds, or a cost or a risk."
)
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
    #: After an error: a point that shows the sizes of the columns, feasible or not.
    shown: Vector | None = None

    def ending_like(self, later: "Verified") -> "Verified":
        """With its own point, but the end and the leftovers of a later attempt."""
        own = {
            n: getattr(self, n) for n in ("point", "objective", "checks", "violation")
        }
        bound = min(self.objective, max(self.bound, later.bound))
        status = Status.error if later.status is Status.infeasible else later.status
        return replace(later, **own, status=status, bound=bound, duals=None)


class Prover:
    def __init__(
        self,
        pipeline: "Pipeline",
        attempt: Attempt,
        monitor: Monitor,
        *,
        is_bound_proved: bool = False,
    ) -> None:
        self._pipeline, self._attempt, self._monitor = pipeline, attempt, monitor
        self._is_bound_proved = is_bound_proved
        self._claim, self._scales = attempt.claim, attempt.plan.scales
        self._problem, self._units = attempt.claim.problem, attempt.plan.scales.units
        #: What the solver's own point breaks, if anything.
        self._broken = ""

    def verified(self) -> Verified:
        """An error unless the claim is proved, or is only that of an early end."""
        status = self._claim.status
        try:
            if status in SOLVED:
                found = self._optimum()
            elif status is Status.infeasible:
                found = self._infeasible()
            elif status is Status.unbounded:
                found = self._unbounded()
            else:
                found = self._without_optimum(status, self._claim.message)
            if found.status is Status.error and found.cause is None:
                found = self._unless_endless(found)
        except Stop as stop:
            found = self._without_optimum(stop.status, stop.message)
        attempt = self._attempt
        is_searched = self._problem.is_combinatorial and found.point is not None
        if self._pipeline.verify and is_searched:
            found = replace(found, dual_bound=attempt.relaxation_bound())
        remarks = attempt.remarks(found.status, found.point)
        return replace(found, message=" ".join([found.message, *remarks]))

    # Optimal.

    def _optimum(self) -> Verified:
        claim, problem = self._claim, self._problem
        is_convex = not (problem.is_combinatorial or problem.program.nonlinear)
        if not is_convex or (duals := claim.duals) is None:
            return self._by_further_solve(next(self._feasible_points(claim), None))
        if self._pipeline.verify:
            duals = from_scenarios(problem, duals)
        first: tuple[Check, Gap] | None = None
        for check in self._feasible_points(claim):
            if (gap := check.against_duals(duals, claim.step)).is_closed:
                return self._at(check, gap, dual_bound=gap.bound)
            first = first or (check, gap)
        if not self._attempt.settings.takes_curves:
            return self._by_further_solve(first and first[0])
        if first is None:
            return self._breaking()
        return self._at(*first, dual_bound=first[1].bound)

    def _by_further_solve(self, check: Check | None) -> Verified:
        """For a claim without exact duals. Any integers keep their values."""
        claim, problem = self._claim, self._problem
        if problem.quantiles or problem.program.nonlinear:
            return self._as_searched(check) if check else self._breaking()
        rest = self._with_integers_fixed(claim.point if check is None else check.point)
        if rest.status is Status.unbounded:
            return self._without_point(rest.status, rest.message)
        if check is None or not check.against(rest.bound).is_closed:
            if rest.status is not Status.optimal:
                failed = self._breaking() if check is None else self._at(check, None)
                return replace(failed, message=f"{failed.message} {rest.message}")
            assert rest.point is not None
            self._claim = replace(claim, duals=claim.duals and rest.duals)
            check = self._check(rest.point, rest.checks)
            self._show(check)
        if problem.program.integer.any():
            return self._as_searched(check)
        gap = check.against(rest.bound)
        return self._at(check, gap._replace(is_closed=True), dual_bound=gap.bound)

    def _with_integers_fixed(self, z: Vector | None) -> Verified:
        assert z is not None
        program = self._problem.program
        bounds = np.where(program.integer, np.round(z), [program.lower, program.upper])
        held = program.with_terms_in_sides(bounds[0], program.integer)
        relaxed = replace(self._problem, program=held).with_integers_relaxed()
        pinned = Restriction.within(relaxed.program, *bounds)
        held = np.clip(pinned.held, *bounds)
        lower, upper = np.where(pinned.free, bounds, held)
        fixed = replace(
            relaxed, program=replace(relaxed.program, lower=lower, upper=upper)
        )
        plan = Plan(self._scales, holds_integers=True)
        rest = self._solve(fixed, plan, WarmStart(self._claim.starts, z))
        # A point may keep everything to its tolerance, where none does exactly.
        return replace(rest, bound=np.inf) if rest.status is Status.infeasible else rest

    def _as_searched(self, check: Check) -> Verified:
        """A search's bound has no duals. It counts if it was found in the right units."""
        claim = self._claim
        is_beaten = (
            check.objective
            < claim.bound
            - USUAL_GAP * max(abs(check.objective), check.objective_size)
            - self._attempt.resolution
        )
        if is_beaten or not self._trusts_bound(check.point):
            return self._at(check, None)
        gap = check.against_search(
            claim.bound
            if check.objective_size
            else claim.bound + self._attempt.resolution,
            self._attempt.settings.widest_gap,
        )
        is_unproved = claim.status is Status.locally_optimal or claim.bound == -np.inf
        return self._at(check, gap._replace(is_closed=gap.is_closed or is_unproved))

    def _trusts_bound(self, z: Vector | None, leniency: float = 1.0) -> bool:
        if self._is_bound_proved or z is None:
            return self._is_bound_proved
        is_searchable = not large_integers(self._problem, z, UNSEARCHABLE).any()
        return is_searchable and self._attempt.fits(z, leniency)

    def _show(self, check: Check) -> None:
        """A callback has to see the point that it is going to get."""
        self._monitor.report(
            Round("fixed", check.point, check.objective, check.limits, 0, None)
        )

    # Infeasible and unbounded.

    def _infeasible(self) -> Verified:
        claim, problem, attempt = self._claim, self._problem, self._attempt
        proved = self._without_point(claim.status, claim.message)
        if no_optimum.is_plainly_infeasible(problem):
            return proved
        if (duals := claim.refutation) and no_optimum.refutes(problem, duals):
            # The least risks were found in the same units.
            if self._scales.columns_fit(problem.feasibility(), duals.point):
                return proved
            return self._unproved("infeasible", duals.point)
        relaxed = no_optimum.convex_relaxation(problem)
        for limits in dict.fromkeys([(), relaxed.limits]):
            is_refuted, z = self._least_violation(replace(relaxed, limits=limits))
            if is_refuted:
                return proved
        is_searched = problem.is_combinatorial or problem.program.nonlinear
        if (
            is_searched
            and z is not None
            and attempt.plan.scales.columns_fit(problem.feasibility(), z)
        ):
            return proved
        return self._unproved("infeasible", z)

    def _least_violation(self, problem: Problem) -> tuple[bool, Vector | None]:
        """Whether that is proved to be above 0, and the point that has it."""
        units = self._units
        elastic = no_optimum.elastic(problem, units)
        point = self._scales.point
        scales = Scales(
            np.append(units, 1.0), None if point is None else np.append(point, 0)
        )
        found = self._claimed(elastic, scales)
        if found.point is None:
            return False, None
        duals = found.duals
        return bool(duals and no_optimum.is_positive(elastic, duals)), found.point[:-1]

    def _unbounded(self) -> Verified:
        claim, problem = self._claim, self._problem
        z = self._any_point()
        if z is None:
            return self._unproved("unbounded", self._attempt.last_point)
        if problem.program.denominator is not None:
            level = (
                claim.step.level if claim.step and claim.step.level < np.inf else 0.0
            )
            problem = replace(problem, program=problem.program.less_denominator(level))
        if problem.program.nonlinear is not None:  # Arrays cannot hold its directions.
            is_proved = self._attempt.plan.scales.columns_fit(problem.feasibility(), z)
        else:
            is_proved = self._has_descent(no_optimum.directions(problem, self._units))
        if not is_proved:
            return self._unproved("unbounded", z)
        return self._without_point(claim.status, claim.message)

    def _unless_endless(self, failed: Verified) -> Verified:
        """A solver fails on a logarithm that can grow for ever, or stops far out."""
        problem = self._problem
        if problem.quantiles or problem.program.denominator:
            return failed
        for in_rows in (False, True):
            terms = no_optimum.growing_terms(problem, in_rows=in_rows)
            if terms.any() and self._has_descent(
                no_optimum.growth(problem, self._units, terms)
            ):
                if in_rows:  # The gain may yet end at some other constraint.
                    return replace(failed, message=f"{failed.message} {ENDLESS}")
                if failed.point is not None or self._any_point() is not None:
                    return self._without_point(Status.unbounded, ENDLESS)
        return failed

    def _any_point(self) -> Vector | None:
        """One that passes the check."""
        problem, settings = self._problem.feasibility(), self._attempt.settings
        cold = WarmStart([None] * len(problem.limits))
        found = self._pipeline.attempt(
            problem, Plan(self._scales), settings, self._aside(), cold
        )
        _raise_if_cut_short(found.claim)
        return next((check.point for check in self._feasible_points(found.claim)), None)

    def _has_descent(self, cone: Problem) -> bool:
        found = self._claimed(cone, Scales(self._units))
        if found.point is None:
            return False
        for z in near_points(cone.program, found.point, self._units, is_vertex=False):
            limits = list(
                map(
                    Limit.check_again, cone.limits, [z] * len(cone.limits), found.checks
                )
            )
            if no_optimum.is_descent(
                Check(cone, z, limits, no_optimum.RAY_TOLERANCE, Definitions())
            ):
                return True
        return False

    # Further solves.

    def _aside(self) -> Monitor:
        return self._monitor.aside(MIN_ROUNDS_OF_A_SUBPROBLEM)

    def _solve(self, problem: Problem, plan: Plan, start: WarmStart) -> Verified:
        settings = on_default_solver(self._attempt.settings)
        with self._monitor.clock.extended(GRACE):
            found = self._pipeline.solve(problem, plan, settings, self._aside(), start)
        _raise_if_cut_short(found)
        return found

    def _claimed(self, problem: Problem, scales: Scales) -> Answer:
        """Without a proof of its own."""
        settings = replace(on_default_solver(self._attempt.settings), diagnoses=False)
        cold = WarmStart([None] * len(problem.limits))
        with self._monitor.clock.extended(GRACE):
            found = self._pipeline.attempt(
                problem, Plan(scales), settings, self._aside(), cold
            )
        _raise_if_cut_short(found.claim)
        return found.claim

    # Points.

    def _feasible_points(self, claim: Answer) -> Iterator[Check]:
        """Near that of the claim. The first has most columns on bounds and kinks."""
        if claim.point is None:
            return
        problem, arrays = claim.problem, self._pipeline.translation.arrays
        is_vertex = (
            self._attempt.settings.takes_curves and not problem.program.is_curved
        )
        is_vertex = is_vertex and not (claim.duals and claim.duals.are_interior)
        for z in near_points(
            problem.program, claim.point, self._units, is_vertex=is_vertex
        ):
            if (exactly := exact.completed(arrays, problem, z, claim.checks)) is None:
                self._broken = "the domain of a term"
                continue
            check = self._check(*exactly, problem)
            self._broken = check.broken or exact.broken_as_written(arrays, check)
            if not self._broken:
                yield check

    def _check(self, z: Vector, limits: list, problem: Problem | None = None) -> Check:
        translation = self._pipeline.translation
        tolerance, definitions = translation.tolerance, translation.definitions
        return Check(problem or self._problem, z, limits, tolerance, definitions)

    # Verdicts.

    def _at(
        self, check: Check, gap: Gap | None, dual_bound: float = -np.inf
    ) -> Verified:
        """An error unless the gap is closed."""
        found = replace(
            self._without_point(self._claim.status, self._claim.message),
            point=check.point,
            objective=check.objective,
            bound=-np.inf if gap is None else gap.bound,
            checks=check.limits,
            duals=self._claim.duals,
            violation=check.violation,
            dual_bound=dual_bound,
            shown=check.point,
        )
        if gap is not None and gap.is_closed:
            return found
        reason = "nothing proves that"
        if found.bound > -np.inf:
            distance = (found.objective - found.bound) / max(
                abs(found.objective), abs(found.bound)
            )
            reason = f"its objective is {distance:.1e} (relative) from its bound"
        message = f"The solver called its answer optimal, but {reason}. {WAY_OUT}"
        return replace(found, status=Status.error, message=message)

    def _without_optimum(self, status: Status, message: str) -> Verified:
        """With the point if it is feasible, and the bound if the units fit."""
        claim, attempt = self._claim, self._attempt
        check = next(self._feasible_points(claim), None)
        z = attempt.last_point if check is None else check.point
        bound = claim.bound if self._trusts_bound(z, 16.0) else -np.inf
        if z is None and status is Status.error and claim.cause is None:
            with suppress(Stop):
                z = self._least_violation(no_optimum.convex_relaxation(self._problem))[
                    1
                ]
        found = self._without_point(status, message)
        if check is not None:
            found = self._at(check, Gap(min(bound, check.objective), True))
        return replace(
            found,
            status=status,
            message=message,
            bound=min(bound, found.objective),
            duals=None,
            shown=z,
        )

    def _breaking(self) -> Verified:
        message = f"The solver's answer breaks {self._broken}. {WAY_OUT}"
        return replace(
            self._without_point(Status.error, message), shown=self._claim.point
        )

    def _unproved(self, claim: str, z: Vector | None) -> Verified:
        message = (
            f"The solver called the model {claim}, but nothing proves that. {WAY_OUT}"
        )
        return replace(
            self._without_point(Status.error, message), shown=z, least_risks={}
        )

    def _without_point(self, status: Status, message: str) -> Verified:
        claim = self._claim
        return Verified(
            self._problem,
            status,
            message,
            least_risks=claim.least_risks if status is Status.infeasible else {},
            cuts=claim.cuts,
            starts=claim.starts,
            solver=claim.solver,
            cause=claim.cause,
            scales=self._scales,
        )


def _raise_if_cut_short(found: Answer) -> None:
    if found.status in EARLY_ENDS:
        raise Stop(found.status, found.message)
