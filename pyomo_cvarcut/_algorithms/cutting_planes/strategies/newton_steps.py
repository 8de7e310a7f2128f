"""Newton's method, for limits on a curved function of the loss.

Around a *centre* c, each step solves the problem with the objective

    objective(z) + sum_i prices[i] * (z - c) @ hessians[i] @ (z - c) / 2

and with a ``TangentRisk`` for each curved limit. For a smooth mean that is a small
quadratic program. Otherwise it has hinges, and a loop of its own solves it. Its duals
give the next prices, and cuts that prove a bound. This is sequential quadratic
programming for composite functions (Fletcher, 1982).
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import repeat
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._algorithms.cutting_planes.starting_estimate import StartingEstimate
from pyomo_cvarcut._algorithms.cutting_planes.strategies.base import Strategy
from pyomo_cvarcut._algorithms.cutting_planes.workspace import Iterates
from pyomo_cvarcut._algorithms.incumbent import ROUNDING, with_cap_at
from pyomo_cvarcut._algorithms.interior.screening import moving
from pyomo_cvarcut._algorithms.warm_start import LimitStart, WarmStart
from pyomo_cvarcut._arrays import Mask, Sparse, Vector
from pyomo_cvarcut._backends.base import MasterSolution
from pyomo_cvarcut._backends.cost_model import COSTS, Budget, Size
from pyomo_cvarcut._problem import feasibility
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.problem import Problem, position_columns
from pyomo_cvarcut._problem.status import Status
from pyomo_cvarcut._risk.curvature import over_all_columns, smooth_hessian_at
from pyomo_cvarcut._risk.limit import Limit, LimitCheck
from pyomo_cvarcut._risk.tangent_risk import TangentRisk

USUAL_NEWTON_STEPS, MAX_NEWTON_STEPS = 6, 50
#: A step on hinges costs about as much as so many on a smooth mean.
HINGED_STEP_FACTOR = 3.0
#: They give up after so many in a row that do not halve the gap or gain anything.
MAX_FRUITLESS_STEPS = 4
#: A step is halved at most so often, and a price falls at most by this factor in one.
MAX_HALVINGS = 20
MAX_PRICE_FALL = 10.0
#: A Hessian is fitted anew once the positions have moved by this share.
REFIT_DISTANCE = 0.02
#: An answer lies within so many tolerances of its bound, relative to its terms.
GAP_IN_TOLERANCES = 0.1


class _Centre(NamedTuple):
    z: Vector
    checks: list[LimitCheck]

    @property
    def is_within_domains(self) -> bool:
        return all(check.breach is None for check in self.checks)


class NewtonSteps(Strategy):
    """The other limits are in each step as they are."""

    name = "Newton steps"
    has_trials = True

    def applies(self, limit: Limit) -> bool:
        problem = self._workspace.problem
        has_curve = any(each.risk.curve for each in problem.limits)
        return has_curve and problem.program.nonlinear is None

    def estimated_cost(
        self, limits: Sequence[Limit], starting: StartingEstimate
    ) -> float:
        if not any(limit.risk.curve for limit in limits):
            return np.inf
        matrix = self._master.program.matrix
        cost = COSTS.per_cold_solve + COSTS.conic(Size(*matrix.shape, matrix.nnz))
        for limit in self._workspace.problem.limits:
            own = COSTS.newton_step(limit.risk, starting.is_moving[limit.columns].sum())
            cost += own * (1.0 if limit.risk.is_mean else HINGED_STEP_FACTOR)
        return float(USUAL_NEWTON_STEPS * cost)

    def start(
        self, limits: Sequence[Limit], starting: StartingEstimate, budget: Budget
    ) -> bool:
        workspace, program = self._workspace, self._master.program
        self._problem = Problem(
            program, workspace.problem.limits
        ).with_integers_relaxed()
        self._is_moving, self._fitted_at = starting.is_moving, np.inf * starting.centre
        self._starts: list[LimitStart | None] = [None] * len(self._problem.limits)
        centre = self._checked(starting.centre, budget)
        if not centre.is_within_domains:
            centre = self._checked(feasibility.nearest_zero(program), budget)
        prices, least_gap, fruitless = self._first_prices(centre, starting), np.inf, 0
        for _ in range(MAX_NEWTON_STEPS if centre.is_within_domains else 0):
            if (step := self._step(centre, prices, budget)) is None:
                break
            trial, duals = self._checked(step[0], budget), step[1]
            gap = self._offer(trial, duals)
            if workspace.answer is not None:
                workspace.answered.update(limits)
                return True
            prices = np.maximum(duals.limit_prices(), prices / MAX_PRICE_FALL)
            centre, gain = self._line_search(centre, trial, duals.limit_prices())
            has_gained = gap < least_gap / 2 or gain > trial_tolerance(limits)
            least_gap, fruitless = (
                min(gap, least_gap),
                0 if has_gained else fruitless + 1,
            )
            if fruitless >= MAX_FRUITLESS_STEPS:
                break
        if centre.is_within_domains:  # The next strategy can go on from there.
            workspace.iterates = starting.iterates = Iterates(centre.z, centre.z)
        return False

    def _checked(self, z: Vector, budget: Budget) -> _Centre:
        """With each cap that is a variable at its risk, if that is higher."""
        limits = self._problem.limits
        budget.spend(sum(self._workspace.separators[e].cost(True) for e in limits))
        return self._with_caps(z, [*self._workspace.check(z, complete=True).values()])

    def _with_caps(self, z: Vector, checks: list[LimitCheck]) -> _Centre:
        limits, raised = self._problem.limits, z
        for limit, check in zip(limits, checks, strict=True):
            if check.risk > limit.cap.at(raised) and limit.risk.curve:
                raised = with_cap_at(limit, raised, check.risk)
        if (
            raised is z
            or not feasibility.breaches(self._problem.program, raised).are_tolerable
        ):
            return _Centre(z, checks)
        return _Centre(
            raised, [*map(Limit.check_again, limits, repeat(raised), checks)]
        )

    def _first_prices(self, centre: _Centre, starting: StartingEstimate) -> Vector:
        """What the objective pays for each cap, or else a price that balances it."""
        program, prices = self._problem.program, []
        slopes = abs(program.gradient(centre.z))
        for limit, check in zip(self._problem.limits, centre.checks, strict=True):
            rates = abs(limit.cap.coefficients[limit.cap_columns])
            paid = (slopes[limit.cap_columns] / rates).max(initial=0.0)
            size = max(abs(check.risk), abs(check.cap), limit.gross(check.positions))
            prices.append(
                paid or program.objective_size(centre.z) / (size or limit.unit or 1.0)
            )
        return np.array(prices)

    def _step(
        self, centre: _Centre, prices: Vector, budget: Budget
    ) -> tuple[Vector, Duals] | None:
        """Its end, and duals whose cuts hold for the limits themselves."""
        program, limits = self._problem.program, self._problem.limits
        tangents = [
            TangentRisk(limit, check.evaluation) if limit.risk.curve else None
            for limit, check in zip(limits, centre.checks, strict=True)
        ]
        terms = [p * h for p, h in zip(prices, self._hessians(centre), strict=True)]
        metric = sum(terms[1:], terms[0])
        hessian = metric if program.hessian is None else program.hessian + metric
        program = replace(
            program,
            cost=program.cost - metric @ centre.z,
            constant=program.constant + centre.z @ (metric @ centre.z) / 2,
            hessian=hessian if hessian.nnz else None,
        )
        models = [
            e.limit if e else own for e, own in zip(tangents, limits, strict=True)
        ]
        starts = list(map(_start_of, tangents, self._starts))
        found = self._workspace.solve_aside(
            Problem(program, tuple(models)), WarmStart(starts, centre.z), budget
        )
        if found is None:
            return None
        cuts = [
            [
                (rate, e.as_cut_of_curve(cut) if e and cut else cut)
                for rate, cut in pairs
            ]
            for e, pairs in zip(tangents, found.duals.cuts, strict=True)
        ]
        z, self._starts = feasibility.onto_bounds(program, found.point), found.starts
        z = feasibility.projected(program, z, leaves_bounds=False)
        return z, replace(found.duals, cuts=cuts, are_interior=True)

    def _hessians(self, centre: _Centre) -> list[Sparse]:
        """Over the columns that move. They are kept while the centre stays near."""
        program, z, is_first = (
            self._problem.program,
            centre.z,
            np.isinf(self._fitted_at).any(),
        )
        is_moving: Mask = self._is_moving if is_first else moving(program, z, z)
        columns = position_columns(self._problem.limits)
        distance = np.linalg.norm((z - self._fitted_at)[columns])
        is_near = distance <= REFIT_DISTANCE * np.linalg.norm(z[columns])
        if not is_near or (is_moving & ~self._is_moving)[columns].any():
            self._fitted = []
            for limit, check in zip(self._problem.limits, centre.checks, strict=True):
                among = np.flatnonzero(is_moving[limit.columns])
                own = (
                    smooth_hessian_at(limit, check.evaluation, among)
                    if limit.risk.curve
                    else None
                )
                self._fitted.append(over_all_columns(limit, own, among))
            self._is_moving, self._fitted_at = is_moving, z
        return self._fitted

    def _offer(self, trial: _Centre, duals: Duals) -> float:
        """Tell the workspace what a step has shown. Returns the relative gap."""
        workspace, problem, z = self._workspace, self._problem, trial.z
        for limit, check, pairs in zip(
            problem.limits, trial.checks, duals.cuts, strict=True
        ):
            for cut in (cut for _, cut in pairs if cut is not None):
                self._master.add_cut(limit, cut, check.scale)
        duals = replace(duals, point=z)
        objective, bound = problem.program.objective(z), duals.bound(problem)
        if workspace.is_bound_global:
            workspace.incumbent.raise_bound(bound)
        if not all(check.holds for check in trial.checks):
            return np.inf
        if not len(self._master.fractional(z)):
            workspace.incumbent.offer(z, trial.checks)
        gap = (objective - bound) / problem.program.objective_size(z)
        is_feasible = feasibility.breaches(problem.program, z).are_tolerable
        if is_feasible and gap <= GAP_IN_TOLERANCES * problem.limits[0].tolerance:
            bound = min(bound, objective)
            workspace.answer = MasterSolution(
                Status.optimal, "", z, objective, bound, proof=duals
            )
        return gap

    def _line_search(
        self, centre: _Centre, trial: _Centre, prices: Vector
    ) -> tuple[_Centre, float]:
        """The longest part of the step that lowers the Lagrangian, and its gain."""
        program = self._problem.program

        def merit(point: _Centre) -> float:
            excesses = [check.risk - check.cap for check in point.checks]
            return program.objective(point.z) + float(prices @ excesses)

        level, longest, point = merit(centre), None, trial
        for _ in range(MAX_HALVINGS):
            if point.is_within_domains:
                if (gain := level - merit(point)) >= -ROUNDING * abs(level):
                    return point, gain / program.objective_size(point.z)
                longest = longest or point
            point = self._halfway(centre, point)
        return longest or centre, 0.0  # The centre may have broken a constraint.

    def _halfway(self, one: _Centre, other: _Centre) -> _Centre:
        """Losses are linear in the point, so this reads no scenario."""
        z, checks = (one.z + other.z) / 2, []
        for limit, *ends in zip(
            self._problem.limits, one.checks, other.checks, strict=True
        ):
            row_losses = sum(end.evaluation.row_losses for end in ends) / 2
            found = limit.risk.summarise(row_losses)
            checks.append(limit.judge(z, limit.positions(z), found))
        return _Centre(z, checks)


def trial_tolerance(limits):
    return 10 * limits[0].tolerance


def _start_of(
    tangent: TangentRisk | None, last: LimitStart | None
) -> LimitStart | None:
    """Cuts alone would leave a step too rough to go on from."""
    if tangent is None:
        return last
    if tangent.only_cut is not None:
        return LimitStart(
            {tangent.limit.risk.combine(np.zeros(1, np.intp), np.ones(1)): np.inf}
        )
    return LimitStart(needed_band=True, has_new_scenarios=True)
