"""Solves one model at many values of one limit, each solve starting from the last."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._engine.cuts.warm_start import WarmStart
from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.search.result import ScaledResult
from pyomo_cvarcut._engine.status import Status
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._risk.limit import Limit, LinearForm
from pyomo_cvarcut._solving.options import Options
from pyomo_cvarcut._solving.progress import Log
from pyomo_cvarcut._solving.run import Run
from pyomo_cvarcut._solving.translate.translation import Translation
from pyomo_cvarcut._solving.writeback import recall, shadow_price, why_no_prices


class Point(NamedTuple):
    """One point of a frontier, in the user's units."""

    limit: float
    status: Status
    risk: float = np.nan
    objective: float = np.nan
    shadow_price: float = np.nan
    positions: Vector | float = np.nan


class Sweep:
    """Works on the model's arrays, so that the model itself stays as it is."""

    def __init__(self, model: Any, block: Any, options: Options) -> None:
        solver = options.make_solver()
        translation = Translation(model, options.tolerance, as_squares=solver.is_highs)
        self.translation, self._options = translation, options
        self._settings = options.settings(solver, translation.problem.program)
        self._problem = problem = translation.problem
        solver.check(problem.program)
        places = [i for i, s in enumerate(translation.states) if s.block is block]
        if not places:
            raise InputError(
                f"block is {getattr(block, 'name', repr(block))}; expected an active "
                "CVaRConstraint of this model, or one member of an indexed one."
            )
        (self._place,) = places
        self.limit = problem.limits[self._place]
        entry = translation.arrays.blocks[self._place]
        self.labels = entry.state.definition.position_labels(entry.snapshot.positions)
        self._others = tuple(
            other for other in problem.limits if other is not self.limit
        )
        if problem.program.cost[self.limit.cap_columns].any():
            raise InputError(
                f"The limit of {block.name} is a variable of the objective, so there "
                "is no trade-off to trace. Make the objective what more risk would buy."
            )
        names = [limit.name for limit in problem.limits]
        self._starts = dict(zip(names, recall(translation), strict=True))
        self._last_point: Vector | None = None

    def at(self, level: float) -> Point:
        """The optimum with the limit at this level."""
        limits = tuple(
            self._capped(level) if limit is self.limit else limit
            for limit in self._problem.limits
        )
        result = self._solve(
            replace(self._problem, limits=limits), self._options, self._last_point
        )
        if result.status is not Status.optimal:
            return Point(level, result.status)
        translation, check = self.translation, result.checks[self._place]
        price = np.nan
        if why_no_prices(result) is None:
            price = shadow_price(translation, result, self._place)
        objective = translation.objective(result.objective)
        return Point(
            level, result.status, check.risk, objective, price, check.positions
        )

    def place_of(self, z: Vector | None) -> tuple[float, float] | None:
        """The risk and the objective at a point."""
        program = self._problem.program
        if z is None or not np.isfinite(program.objective(z)):
            return None
        objective = self.translation.objective(program.objective(z))
        return self.limit.check(z).risk, objective

    def least_risk(self) -> float:
        """The least risk that the other constraints and blocks allow."""
        result = self._least_risk(self._problem)
        if result.status is Status.unbounded:
            raise InputError(
                f"The risk of {self.limit.name} has no lower end: give limits."
            )
        self._optimum(result, "lower")
        return result.checks[0].risk

    def binding_end(self) -> float:
        """The least risk at which the objective is as good as without this limit."""
        program = self._problem.program
        best = self._find_end(Problem(program, self._others))
        if best.status is Status.unbounded:
            raise InputError(
                f"Without the limit of {self.limit.name} the model is unbounded, so "
                "the frontier has no upper end: give upper or limits."
            )
        risk = self.limit.check(self._optimum(best, "upper")).risk
        if program.hessian is not None or program.nonlinear is not None:
            return risk
        as_good = program.with_rows(
            sparse.csr_array([program.cost]),
            np.array([-np.inf]),
            np.array([best.objective - program.constant]),
        )
        safest = self._least_risk(replace(self._problem, program=as_good))
        return min(risk, safest.checks[0].risk) if safest.checks else risk

    def _capped(self, level: float) -> Limit:
        return replace(
            self.limit, cap=LinearForm(0 * self.limit.cap.coefficients, level)
        )

    def _least_risk(self, problem: Problem) -> ScaledResult:
        return self._find_end(problem.least_excess(self._capped(0.0), self._others))

    def _optimum(self, result: ScaledResult, end: str) -> Vector:
        if result.status is not Status.optimal or result.point is None:
            raise InputError(
                f"The search for the frontier's {end} end finished with status "
                f"{result.status}, whatever the limit of {self.limit.name}."
            )
        return result.point

    def _find_end(self, problem: Problem) -> ScaledResult:
        """The rounds of this search are no point's, so nobody is shown them."""
        quiet = replace(self._options, callback=None, max_iterations=None, tee=False)
        result = self._solve(problem, quiet, None)
        if result.status is Status.interrupted:
            raise KeyboardInterrupt
        return result

    def _solve(
        self, problem: Problem, options: Options, near: Vector | None
    ) -> ScaledResult:
        names = [limit.name for limit in problem.limits]
        start = WarmStart([self._starts[name] for name in names], near)
        log = Log(options.time_limit, options.tee)
        with log.recording():
            run = Run(self.translation, options, log)
            result = run.optimise(problem, self._settings, start)
        if run.is_outdated:
            raise InputError("A callback of frontier() may not change the model.")
        self._starts.update(zip(names, result.starts, strict=True))
        if result.point is not None:
            self._last_point = result.point[: self._problem.program.width]
        return result
