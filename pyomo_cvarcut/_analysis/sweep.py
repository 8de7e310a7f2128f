"""Solves one model at many values of one limit, each solve starting from the last."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._scenarios.meter import metering
from pyomo_cvarcut._solving.driver import Driver
from pyomo_cvarcut._solving.edits import DataWatch
from pyomo_cvarcut._solving.loop import Lessons
from pyomo_cvarcut._solving.monitor import ModelChanged, Reporter
from pyomo_cvarcut._solving.options import Options
from pyomo_cvarcut._solving.outcome import Outcome
from pyomo_cvarcut._solving.problem import Form, Limit, Problem
from pyomo_cvarcut._solving.separator import check_all
from pyomo_cvarcut._solving.status import Clock, Status
from pyomo_cvarcut._solving.translation import Translation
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

    def __init__(self, translation: Translation, block: Any, options: Options) -> None:
        self._translation, self._options = translation, options
        self._method = options.make_method()
        self._problem = problem = translation.problem
        self._method.solver.check(problem.program)
        places = [i for i, known in enumerate(translation.blocks) if known is block]
        if not places:
            raise InputError(
                f"block is {getattr(block, 'name', repr(block))}; expected an active "
                "CVaRConstraint of this model, or one member of an indexed one."
            )
        (self._place,) = places
        self.limit = problem.limits[self._place]
        snapshot = translation.arrays.blocks[self._place].snapshot
        self.labels = block._definition.position_labels(snapshot.positions)
        self._others = tuple(
            other for other in problem.limits if other is not self.limit
        )
        if problem.program.cost[self.limit.levers].any():
            raise InputError(
                f"The limit of {block.name} is a variable of the objective, so there "
                "is no trade-off to trace. Make the objective what more risk would buy."
            )
        names = [limit.name for limit in problem.limits]
        self._lessons = dict(zip(names, recall(translation), strict=True))
        self._last_point: Vector | None = None

    def at(self, level: float) -> Point:
        """The optimum with the limit at this level."""
        limits = tuple(
            self._capped(level) if limit is self.limit else limit
            for limit in self._problem.limits
        )
        outcome = self._solve(replace(self._problem, limits=limits), is_point=True)
        if outcome.status is not Status.optimal:
            return Point(level, outcome.status)
        translation, check = self._translation, outcome.checks[self._place]
        price = np.nan
        if why_no_prices(translation, outcome) is None:
            price = shadow_price(translation, outcome, self._place)
        objective = translation.objective(outcome.objective)
        return Point(
            level, outcome.status, check.risk, objective, price, check.positions
        )

    def place_of(self, z: Vector | None) -> tuple[float, float] | None:
        """The risk and the objective at a point."""
        program = self._problem.program
        if z is None or not np.isfinite(program.objective(z)):
            return None
        objective = self._translation.objective(program.objective(z))
        return check_all(self.limit, z).risk, objective

    def least_risk(self) -> float:
        """The least risk that the other constraints and blocks allow."""
        outcome = self._least_risk(self._problem)
        if outcome.status is Status.unbounded:
            raise InputError(
                f"The risk of {self.limit.name} has no lower end: give limits."
            )
        return self._risk_of(outcome, "lower")

    def binding_end(self) -> float:
        """The least risk at which the objective is as good as without this limit."""
        program = self._problem.program
        best = self._solve(Problem(program, self._others))
        if best.status is Status.unbounded:
            raise InputError(
                f"Without the limit of {self.limit.name} the model is unbounded, so "
                "the frontier has no upper end: give upper or limits."
            )
        risk = self._risk_of(best, "upper")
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
        return replace(self.limit, cap=Form(0 * self.limit.cap.coefficients, level))

    def _least_risk(self, problem: Problem) -> Outcome:
        return self._solve(problem.least_excess(self._capped(0.0), self._others))

    def _risk_of(self, outcome: Outcome, end: str) -> float:
        if outcome.status is not Status.optimal or outcome.point is None:
            raise InputError(
                f"The search for the frontier's {end} end finished with status "
                f"{outcome.status}, whatever the limit of {self.limit.name}."
            )
        return check_all(self.limit, outcome.point[: self._problem.program.width]).risk

    def _solve(self, problem: Problem, is_point: bool = False) -> Outcome:
        options = self._options
        callback = options.callback if is_point else None
        clock = Clock(options.time_limit)
        reporter = Reporter(
            clock,
            options.max_iterations if is_point else None,
            callback,
            options.tee and is_point,
        )
        reporter.translation = self._translation
        lessons: list[Lessons | None] = [
            self._lessons[limit.name] for limit in problem.limits
        ]
        near = self._last_point if is_point else None
        driver = Driver(problem, self._method, reporter, lessons, near)
        watch = DataWatch(problem) if callback else None
        try:
            with metering(reporter.meter):
                outcome = driver.run()
            if watch is not None and watch.has_changed():
                raise ModelChanged
        except ModelChanged:
            raise InputError(
                "A callback of frontier() may not change the model."
            ) from None
        for i, limit in enumerate(problem.limits):
            self._lessons[limit.name] = driver.loop.lessons(i, outcome.multipliers(i))
        if outcome.status is Status.interrupted and not is_point:
            raise KeyboardInterrupt
        if outcome.point is not None:
            self._last_point = outcome.point[: self._problem.program.width]
        return outcome
