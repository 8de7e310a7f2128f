"""Solves one model at many values of one limit, each solve starting from the last."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._algorithms.monitor import MIN_ROUNDS_OF_A_SUBPROBLEM
from pyomo_cvarcut._algorithms.warm_start import LimitStart, WarmStart
from pyomo_cvarcut._analysis.frontier.shortlist import Shortlist
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import EARLY_ENDS, SOLVED, Status
from pyomo_cvarcut._proof.bound import is_only_optimum
from pyomo_cvarcut._risk.function import RiskFunction
from pyomo_cvarcut._risk.limit import Limit, LimitCheck, LinearForm
from pyomo_cvarcut._solve.compiled import SolveSeries
from pyomo_cvarcut._solve.options import Options
from pyomo_cvarcut._solve.pricing.last_solve import shadow_price, why_no_duals
from pyomo_cvarcut._solve.warm_starts import recall, remember

#: Ends that more scenarios would not change.
FINAL_IF_RELAXED = (Status.infeasible, *EARLY_ENDS)
#: A frontier flattens, so each point moves by about this share of the last move.
REACH = 0.7


class FrontierPoint(NamedTuple):
    """One point of a frontier, in the user's units."""

    limit: float
    status: Status
    risk: float = np.nan
    objective: float = np.nan
    shadow_price: float = np.nan
    positions: Vector | float = np.nan


class Sweep:
    def __init__(self, model: Any, block: Any, options: Options) -> None:
        self._options = options
        self._series = series = SolveSeries(model, options, "frontier")
        self.translation = translation = series.translation
        self._problem = problem = translation.problem
        places = [i for i, s in enumerate(translation.states) if s.block is block]
        if not places:
            raise InputError(
                f"block is {getattr(block, 'name', repr(block))}; expected an active "
                "CVaRConstraint of this model or a block of another kind, or one "
                "member of an indexed one."
            )
        self._place, starts = places[-1], recall(translation)
        entry = translation.arrays.blocks[self._place]
        self.labels = entry.state.definition.position_labels(entry.snapshot.positions)
        if entry.is_term:  # It has no limit, so the frontier brings its own.
            each = translation.arrays.each_block
            own = next(e for e in each if e.state is entry.state)
            of_body = own.limit(problem.program.width, problem.limits[0].tolerance)
            cap = LinearForm(0 * of_body.cap.coefficients, 0.0)
            limits = *problem.limits, replace(of_body, name=block.name, cap=cap)
            self._problem = problem = replace(problem, limits=limits)
            self._place, starts = len(starts), [*starts, None]
        self.limit = problem.limits[self._place]
        self._others = tuple(
            other for other in problem.limits if other is not self.limit
        )
        in_objective = translation.arrays.objective_rows.matrix.indices
        if np.isin(self.limit.cap_columns, in_objective).any():
            raise InputError(
                f"The limit of {block.name} is a variable of the objective, so there "
                "is no trade-off to trace. Make the objective what more risk would buy."
            )
        #: For each limit's risk, and for that of the shortlist.
        self._starts: dict[tuple[str, RiskFunction], LimitStart | None] = dict(
            zip(map(_key, problem.limits), starts, strict=True)
        )
        is_linear = not (problem.program.is_curved or problem.quantiles)
        self._is_by_simplex = series.settings.is_highs and is_linear
        #: The latest levels that had an optimum, each with its point.
        self._trail: list[tuple[float, Vector]] = []
        is_watched = options.callback is not None or options.tee
        may_defer = not (is_watched or problem.is_combinatorial)
        settings = series.settings
        memory = settings.working_memory * may_defer * settings.accelerate
        #: The point at the upper end, if finding that end has given it.
        self._top: FrontierPoint | None = None
        self._shortlist = Shortlist(self.limit.risk, memory / 2, settings.tuning)

    def points(self, levels: list[float]) -> Iterator[FrontierPoint]:
        """The best point with the limit at each level, until one is interrupted."""
        top = self._top
        is_known = top and levels[-1] == top.limit and self._options.callback is None
        levels = levels[:-1] if is_known else levels
        while levels:
            count = 1 if self._shortlist.risk is None else self._shortlist.batch
            batch, levels = levels[:count], levels[count:]
            for point in self._deferred(batch):
                yield point
                if point.status is Status.interrupted:
                    return
        if top and is_known:
            yield top

    def leave_starts(self) -> None:
        """For the next solve or frontier of the model."""
        limits = self.translation.problem.limits
        starts = [self._starts[_key(limit)] for limit in limits]
        remember(self.translation, self._series.scales, starts)

    def _exact(self, level: float) -> FrontierPoint:
        result = self._at(level, self.limit.risk)
        if result.point is None or result.status not in (*SOLVED, *EARLY_ENDS):
            return FrontierPoint(level, result.status)
        check = result.checks[self._place]
        self._shortlist.add(check.evaluation)
        return self._as_point(level, result, check)

    def _deferred(self, levels: list[float]) -> Iterator[FrontierPoint]:
        """Solve on the shortlist, and check all points in one pass.

        Those that fail bring their worst scenarios onto it, and get one more try there.
        """
        points: dict[float, FrontierPoint] = {}
        results = self._on_shortlist(dict.fromkeys(levels), points)
        near = {level: e.point for level, e in results.items() if level not in points}
        if near and all(e.status is not Status.interrupted for e in results.values()):
            trail = self._trail
            results |= self._on_shortlist(near, points)
            self._trail = trail
        for level in levels:
            if level not in points:
                z = results[level].point if level in results else None
                self._trail = self._trail if z is None else [(level, z)]
                points[level] = self._exact(level)
            yield points[level]

    def _on_shortlist(
        self, near: dict[float, Vector | None], points: dict[float, FrontierPoint]
    ) -> dict[float, Answer]:
        """Each level, from its point if it has one. Final ones go to ``points``."""
        results: dict[float, Answer] = {}
        if (risk := self._shortlist.risk) is None:
            return results
        for level, z in near.items():
            self._trail = self._trail if z is None else [(level, z)]
            results[level] = result = self._at(level, risk)
            if result.status in FINAL_IF_RELAXED:
                points[level] = FrontierPoint(level, result.status)
            if result.status is Status.interrupted:
                break
        found = {
            level: (self._capped(level), result.point)
            for level, result in results.items()
            if result.status in (Status.optimal, *EARLY_ENDS)
            and result.point is not None
        }
        checks = self._shortlist.check(list(found.values())) if found else []
        for level, check in zip(found, checks, strict=True):
            if check.holds:
                points[level] = self._as_point(level, results[level], check)
        return results

    def _at(self, level: float, risk: RiskFunction) -> Answer:
        limits = tuple(
            replace(self._capped(level), risk=risk) if limit is self.limit else limit
            for limit in self._problem.limits
        )
        problem = replace(self._problem, limits=limits)
        if self._trail and problem.program.integer.any():
            problem = problem.with_program(start=self._trail[-1][1])
        result = self._solve(problem, self._options, self._likely_point(level))
        key = _key(limits[self._place])
        if self._trail and self._trail[-1][0] == level and (start := self._starts[key]):
            # It began at its answer, so its steady tail says nothing of the next.
            self._starts[key] = replace(start, swaps=None)
        if result.point is not None:
            self._trail = [*self._trail[-1:], (level, result.point)]
        return result

    def _likely_point(self, level: float) -> Vector | None:
        """In line with the last two, if that is not far to go."""
        # A search under value-at-risk needs a feasible one.
        if len(self._trail) < 2 or self._problem.quantiles:
            return self._trail[-1][1] if self._trail else None
        (first, before), (second, last) = self._trail
        steps = (level - second) / (second - first) if first != second else 0.0
        return last + (last - before) * REACH * steps if abs(steps) < 2 else last

    def _as_point(
        self, level: float, result: Answer, check: LimitCheck
    ) -> FrontierPoint:
        price = np.nan
        if why_no_duals(result) is None:
            price = shadow_price(self.translation, result, self._place)
        objective = self.translation.objective(result.objective)
        return FrontierPoint(
            level,
            result.status,
            check.risk,
            objective,
            price,
            check.positions[: len(self.labels)],
        )

    def current_place(self) -> tuple[float, float] | None:
        """The risk and the objective at the variables' own values."""
        program = self._problem.program
        z = program.known_start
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
        z, check = self._optimum(result, "lower"), result.checks[0]
        self._shortlist.add(check.evaluation)
        self._trail = [(check.risk, z[:-1])]
        return check.risk

    def binding_end(self) -> float:
        """The least risk at which the objective is as good as without this limit."""
        program = self._problem.program
        best = self._find_end(Problem(program, self._others))
        if best.status is Status.unbounded:
            raise InputError(
                f"Without the limit of {self.limit.name} the model is unbounded, so "
                "the frontier has no upper end: give upper or limits."
            )
        z = self._optimum(best, "upper")
        check = self.limit.check(z)
        self._shortlist.add(check.evaluation)
        risk, self._trail = check.risk, [(check.risk, z)]
        if self._is_by_simplex and is_only_optimum(best):
            objective = self.translation.objective(best.objective)
            x = check.positions[: len(self.labels)]
            self._top = FrontierPoint(risk, best.status, risk, objective, 0.0, x)
            return risk
        if program.nonlinear is not None or not program.has_linear_objective:
            return risk
        as_good = program.with_rows(
            sparse.csr_array(program.cost[None]),
            np.array([-np.inf]),
            np.array([best.objective - program.constant]),
        )
        safest = self._least_risk(replace(self._problem, program=as_good))
        return min(risk, safest.checks[0].risk) if safest.checks else risk

    def _capped(self, level: float) -> Limit:
        return replace(
            self.limit, cap=LinearForm(0 * self.limit.cap.coefficients, level)
        )

    def _least_risk(self, problem: Problem) -> Answer:
        near = np.append(self._trail[-1][1], 0.0) if self._trail else None
        return self._find_end(
            problem.least_excess(self._capped(0.0), self._others), near
        )

    def _optimum(self, result: Answer, end: str) -> Vector:
        """A search's best point will do, since its proof may be out of reach."""
        may_be_early = self._problem.is_combinatorial and result.status in EARLY_ENDS
        if not (result.status in SOLVED or may_be_early) or result.point is None:
            raise InputError(
                f"The search for the frontier's {end} end finished with status "
                f"{result.status}, whatever the limit of {self.limit.name}."
            )
        return result.point

    def _find_end(self, problem: Problem, near: Vector | None = None) -> Answer:
        """The rounds of this search are no point's, so nobody is shown them."""
        most = self._options.max_iterations
        most = None if most is None else max(most, MIN_ROUNDS_OF_A_SUBPROBLEM)
        quiet = replace(self._options, callback=None, max_iterations=most, tee=False)
        result = self._solve(problem, quiet, near)
        if result.status is Status.interrupted:
            raise KeyboardInterrupt
        return result

    def _solve(self, problem: Problem, options: Options, near: Vector | None) -> Answer:
        keys = list(map(_key, problem.limits))
        start = WarmStart(list(map(self._start, keys)), near)
        result = self._series.solve(problem, start, options)
        self._starts.update(zip(keys, result.starts, strict=True))
        return result

    def _start(self, key: tuple[str, RiskFunction]) -> LimitStart | None:
        if key not in self._starts:  # A new shortlist, which replaces any other.
            self._starts = {k: self._starts[k] for k in map(_key, self._problem.limits)}
            full = self._starts[_key(self.limit)]
            self._starts[key] = full and full.for_new_scenarios()
        return self._starts[key]


def _key(limit: Limit) -> tuple[str, RiskFunction]:
    return limit.name, limit.risk
