"""Tries whether some parts of a problem clash, and learns from the proof which do.

A relaxation is asked before the problem itself, since its proof has weights:

1. The linear rows and the bounds, by the dual simplex method. Its dual ray weighs them
   so that they add up to a contradiction (Farkas's lemma). The ray is a row of a basis
   inverse, so no part with a weight can be spared (Gleeson and Ryan, 1990).
2. All that is convex, with integers relaxed. The limits and curved rows are raised
   together by as little as possible. If that is more than 0, its duals are the weights.
3. The parts as they are.
"""

from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_cvarcut._algorithms.monitor import Monitor, PrimalDualBounds, Round
from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.warm_start import LimitStart, WarmStart
from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._backends.base import SolveRequest
from pyomo_cvarcut._backends.highs.backend import HighsBackend
from pyomo_cvarcut._problem import feasibility
from pyomo_cvarcut._problem.duals import ROUNDING, Duals, least
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import SOLVED, Clock, Status, Stop
from pyomo_cvarcut._proof.no_optimum import elastic
from pyomo_cvarcut._reductions.scaling.reduction import Scaling
from pyomo_cvarcut._reductions.scaling.scales import Scales
from pyomo_cvarcut._solve.pipeline.attempt import Plan
from pyomo_cvarcut._solve.pipeline.pipeline import Pipeline
from pyomo_cvarcut._solve.pipeline.verifier import Verified

#: As a share of a usual term, more than a solver's tolerances could leave.
CLEAR_RISE = 1e-6


class ByPart(NamedTuple):
    """An entry for each part. As one array, they come in this order."""

    #: A column stands for its bounds. Whether it is integer is no part.
    columns: NDArray
    rows: NDArray
    nonlinear: NDArray
    limits: NDArray

    @classmethod
    def of(cls, problem: Problem, entries: NDArray) -> "ByPart":
        program = problem.program
        nonlinear = len(program.nonlinear.constraints) if program.nonlinear else 0
        ends = np.cumsum([program.width, len(program.row_upper), nonlinear])
        return cls(*np.split(entries, ends))


def only(problem: Problem, is_kept: Mask) -> Problem:
    """With those parts alone. Rows and columns keep their places, without sides."""
    program, kept = problem.program, ByPart.of(problem, is_kept)
    program = replace(
        program,
        lower=np.where(kept.columns, program.lower, -np.inf),
        upper=np.where(kept.columns, program.upper, np.inf),
        nonlinear=program.nonlinear and program.nonlinear.only(kept.nonlinear),
    )
    limits = tuple(problem.limits[i] for i in np.flatnonzero(kept.limits))
    return Problem(program.without_rows(~kept.rows), limits)


class Verdict(Enum):
    hold = "hold"
    clash = "clash"
    unknown = "unknown"


class Outcome(NamedTuple):
    verdict: Verdict
    #: By part, in the proof of a clash. Those without any are proved not to be needed.
    weights: Vector | None = None
    #: Whether every part with a weight is known to be needed.
    is_irreducible: bool = False


class TrialMonitor(Monitor):
    """A trial has a clock of its own, and shares the rounds of the whole search."""

    def __init__(self, clock: Clock, shared: Monitor) -> None:
        super().__init__(clock, shared.most_rounds)
        self._shared = shared

    @property
    def is_spent(self) -> bool:
        return self._shared.is_spent or self.clock.left <= 0

    def allow_round(self) -> None:
        self._shared.allow_round()
        self.clock.remaining()

    def note_proof(self, bounds: PrimalDualBounds, work: float) -> None:
        """Any objective is a rise. Integers give no duals, so its optimum can wait."""
        if bounds.dual > CLEAR_RISE:
            raise Stop(Status.infeasible, "")

    def report(self, latest: Round) -> None:
        if latest.primal_dual is not None:
            self.note_proof(latest.primal_dual, 0.0)


class Trials:
    """After a clash, each trial has to be of parts from among those that clashed."""

    def __init__(
        self,
        problem: Problem,
        scales: Scales,
        settings: Settings,
        pipeline: Pipeline,
        starts: list[LimitStart | None],
    ) -> None:
        self._problem = problem.feasibility()
        self._scales = replace(scales, is_centred=False)
        self._scaled = Scaling(self._scales).apply(self._problem)
        self._pipeline, self._settings = pipeline, replace(settings, diagnoses=False)
        names = (limit.name for limit in problem.limits)
        self._starts = dict(zip(names, starts, strict=True))
        self._point: Vector | None = None
        self._stages = [self.of_linear_parts, self._of_convex_parts, self._as_they_are]

    def of(self, is_kept: Mask, monitor: Monitor) -> Outcome:
        verdict = Verdict.hold
        for place, stage in enumerate(self._stages):
            if monitor.is_spent:
                return Outcome(Verdict.unknown)
            if (outcome := stage(is_kept, monitor)) is None:
                continue
            if outcome.verdict is Verdict.clash:
                if verdict is Verdict.hold:  # Then it will in every later trial.
                    del self._stages[:place]
                return outcome
            verdict = outcome.verdict
        return Outcome(verdict)

    def of_linear_parts(self, is_kept: Mask, monitor: Monitor) -> Outcome:
        program = only(self._scaled, is_kept).program
        program = replace(program.without_rows(program.is_row_curved), nonlinear=None)
        sides = (program.lower, program.row_lower), (program.upper, program.row_upper)
        if len(crossed := np.flatnonzero(np.greater(*map(np.concatenate, sides)))):
            return Outcome(Verdict.clash, np.eye(1, len(is_kept), crossed[0])[0], True)
        # Presolve may show a program to be infeasible without a ray.
        backend = HighsBackend({"presolve": "off"})
        backend.load(program)
        try:
            monitor.allow_round()
            status = backend.solve(SolveRequest(monitor.clock.remaining())).status
        except Stop:
            return Outcome(Verdict.unknown)
        if status is not Status.infeasible or (ray := backend.dual_ray()) is None:
            return Outcome(_verdict(status))
        duals = Duals(np.zeros(program.width), ray / abs(ray).max(), [])
        weights, is_proof = self._weights(Problem(program, ()), duals, 1.0, 1.0)
        rows = program.matrix[ByPart.of(self._problem, weights).rows > 0]
        is_continuous = not program.integer[rows.indices].any()
        return Outcome(Verdict.clash, weights, is_proof and is_continuous)

    def _of_convex_parts(self, is_kept: Mask, monitor: Monitor) -> Outcome | None:
        problem = only(self._problem, is_kept).with_integers_relaxed()
        convex = problem.without_quantiles().with_program(nonlinear=None)
        if not (convex.limits or convex.program.terms):
            return None
        found = self._least_rise(convex, monitor)
        verdict, duals = self._after_rise(convex, is_kept, found), found.duals
        if verdict is Verdict.clash and duals is not None and duals.are_complete:
            row_units = self._scaled.program.row_units / problem.program.row_units
            weights = self._weights(found.problem, duals, self._scales.units, row_units)
            return Outcome(verdict, weights[0])
        if verdict is Verdict.unknown and not monitor.is_spent:
            verdict = _verdict(self._solved(convex, monitor).status)
        return Outcome(verdict)

    def _as_they_are(self, is_kept: Mask, monitor: Monitor) -> Outcome | None:
        problem = only(self._problem, is_kept)
        program = problem.program
        if not (program.integer.any() or program.nonlinear or problem.quantiles):
            return None
        if program.nonlinear or not problem.limits:
            return Outcome(_verdict(self._solved(problem, monitor).status))
        # With the rise as its objective, a search has a guide.
        return Outcome(
            self._after_rise(problem, is_kept, self._least_rise(problem, monitor))
        )

    def _least_rise(self, problem: Problem, monitor: Monitor) -> Verified:
        """Of the limits and the curved rows together."""
        is_curved = problem.program.is_row_curved
        return self._solved(elastic(problem, self._scales.units, is_curved), monitor)

    def _after_rise(self, problem: Problem, is_kept: Mask, found: Verified) -> Verdict:
        """Given the least rise. One within the tolerances is none."""
        if found.point is None or found.status is Status.infeasible:
            return _verdict(found.status)
        z, pairs = found.point[:-1], zip(problem.limits, found.checks, strict=True)
        checks = (limit.judge(z, c.positions, c.evaluation) for limit, c in pairs)
        scaled = replace(only(self._scaled, is_kept).program, nonlinear=None)
        breaches = feasibility.breaches(scaled, z / self._scales.units)
        if all(check.holds for check in checks) and breaches.are_tolerable:
            return Verdict.hold
        is_sure = found.status is Status.optimal and found.bound > CLEAR_RISE
        return Verdict.clash if is_sure else Verdict.unknown

    def _solved(self, problem: Problem, monitor: Monitor) -> Verified:
        """From where the last solve ended."""
        names, width = [limit.name for limit in problem.limits], problem.program.width
        near = None if self._point is None else np.append(self._point, 0.0)[:width]
        start = WarmStart([self._starts[name] for name in names], near)
        plan = Plan(self._scales.widened(width), needs_proof=False)
        found = self._pipeline.solve(problem, plan, self._settings, start, monitor)
        if found.status is Status.interrupted:
            raise KeyboardInterrupt
        self._starts |= zip(names, found.starts, strict=True)
        self._point = self._point if found.point is None else found.point
        return found

    def _weights(
        self,
        solved: Problem,
        duals: Duals,
        units: Vector | float,
        row_units: Vector | float,
    ) -> tuple[Vector, bool]:
        """And whether they prove the clash. If not, they only rank the parts."""
        of_rows = abs(duals.rows * row_units)
        of_rows *= of_rows > ROUNDING / 100
        duals = replace(duals, rows=duals.rows * (of_rows > 0))
        # However small a column's terms are, it could go far without its bounds.
        below, rounding = duals.lagrangian(solved), ROUNDING * duals.term_sizes(solved)
        is_proof = least(below, solved.program, duals.point, rounding, 0.0) > 0
        costs = abs(below.coefficients) * (abs(below.coefficients) > rounding)
        # The rise, which is the last column, has a usual term of each limit.
        prices = {
            e.name: duals.price(i) * e.cap.coefficients[-1]
            for i, e in enumerate(solved.limits)
        }
        program = self._problem.program
        weights = ByPart(
            costs[: program.width] * units,
            of_rows,
            np.zeros(len(program.nonlinear.constraints) if program.nonlinear else 0),
            np.array([prices.get(limit.name, 0.0) for limit in self._problem.limits]),
        )
        return np.concatenate(weights) + ROUNDING * (not is_proof), is_proof


def _verdict(status: Status | None) -> Verdict:
    if status is Status.infeasible:
        return Verdict.clash
    return Verdict.hold if status in SOLVED else Verdict.unknown
