"""Newton's method, for limits on a curved function of the loss.

The steps are those of ``newton_model.py``. Their duals give the next prices, and cuts
that prove a bound. A line search keeps every scenario within the function's domain.
This is sequential quadratic programming for composite functions (Fletcher, 1982).
"""

from collections.abc import Sequence
from functools import partial
from itertools import repeat
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._algorithms.cutting_planes.starting_estimate import StartingEstimate
from pyomo_cvarcut._algorithms.cutting_planes.strategies.base import Strategy
from pyomo_cvarcut._algorithms.cutting_planes.strategies.newton_model import NewtonModel
from pyomo_cvarcut._algorithms.cutting_planes.workspace import Iterates
from pyomo_cvarcut._algorithms.incumbent import with_cap_at
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._backends.base import MasterSolution
from pyomo_cvarcut._backends.cost_model import COSTS, Budget, Size
from pyomo_cvarcut._problem import feasibility
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import Status
from pyomo_cvarcut._risk.composition import domain_limits
from pyomo_cvarcut._risk.limit import Limit, LimitCheck

USUAL_NEWTON_STEPS, MAX_NEWTON_STEPS = 6, 50
#: A step on hinges costs about as much as so many on a smooth mean.
HINGED_STEP_FACTOR = 4.0
#: They give up after so many in a row that neither halve the gap nor gain a tolerance.
MAX_FRUITLESS_STEPS = 4
#: A step is halved at most so often, and for the merit's sake down to this share.
MAX_HALVINGS, LEAST_SHARE = 50, 1e-6
#: A price falls by at most this factor in one step.
MAX_PRICE_FALL = 10.0
#: Where the objective's terms cancel, its tolerance is relative to this share of them.
LEAST_OBJECTIVE_SHARE = 0.02
#: A change of the objective, or a reduced cost, is noise up to so many of those.
NOISE_IN_TOLERANCES = 0.05


class _Checked(NamedTuple):
    z: Vector
    checks: list[LimitCheck]

    @property
    def is_within_domains(self) -> bool:
        return all(check.breach is None for check in self.checks)


class NewtonSteps(Strategy):
    """It takes all limits at once. Those without a curve are in its steps too."""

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
            fitted = int(starting.is_moving[limit.columns].sum())
            own = COSTS.newton_step(limit.risk, 0 if limit.has_recourse else fitted)
            cost += own * (1.0 if limit.risk.is_smooth_mean else HINGED_STEP_FACTOR)
        return float(USUAL_NEWTON_STEPS * cost)

    def start(
        self, limits: Sequence[Limit], starting: StartingEstimate, budget: Budget
    ) -> bool:
        workspace, program = self._workspace, self._master.program
        problem = Problem(program, workspace.problem.limits)
        self._problem = problem.with_integers_relaxed()
        self._centre = self._first_centre(starting, budget)
        if not self._centre.is_within_domains:
            return False
        model = NewtonModel(self._problem, starting.is_moving, workspace.solve_aside)
        try:
            self._run(model, budget)
        finally:  # Whatever comes next can go on from there.
            workspace.iterates = starting.iterates = Iterates(*[self._centre.z] * 2)
        if workspace.answer is not None:
            workspace.answered.update(limits)
        return workspace.answer is not None

    def _run(self, model: NewtonModel, budget: Budget) -> None:
        prices, least_gap, fruitless = self._first_prices(), np.inf, 0
        for _ in range(MAX_NEWTON_STEPS):
            if (duals := model.step(*self._centre, prices, budget)) is None:
                return
            trial = self._checked(duals.point, budget)
            gap = self._offer(trial, duals)
            if self._workspace.answer is not None:
                return
            are_overshot = self._are_overshot(trial)
            gain, share = self._line_search(trial, duals.limit_prices())
            model.note_share(share)
            # A limit that has cut the step short was priced too low.
            floors = np.where(are_overshot, 1 / share, 1 / MAX_PRICE_FALL)
            prices = np.maximum(duals.limit_prices(), floors * prices)
            fruitless = 0 if gap < least_gap / 2 or gain > 1 else fruitless + 1
            least_gap = min(gap, least_gap)
            if fruitless >= MAX_FRUITLESS_STEPS:
                return

    def _first_centre(self, starting: StartingEstimate, budget: Budget) -> _Checked:
        """The rounds' points may be far out on a curve, or outside of its domain."""
        self._centre = given = self._checked(starting.centre, budget)
        found, z = [given], feasibility.nearest_zero(self._problem.program)
        is_good = starting.is_warm and given.is_within_domains
        if not (is_good or np.array_equal(z, starting.centre)):
            found.append(self._checked(z, budget))
        if inside := [each for each in found if each.is_within_domains]:
            return min(inside, key=partial(self._merit, prices=self._first_prices()))
        deepest = self._deepest_within_domains(budget)
        return given if deepest is None else self._checked(deepest, budget)

    def _deepest_within_domains(self, budget: Budget) -> Vector | None:
        ends = tuple(end for e in self._problem.limits for end in domain_limits(e))
        problem = Problem(self._problem.program, ends).least_rise(ends)
        problem.program.lower[-1] = -1.0  # That is deep enough.
        found = self._workspace.solve_aside(problem, WarmStart.cold(problem), budget)
        return None if found is None else found.point[:-1]

    def _first_prices(self) -> Vector:
        """What the objective pays for each cap, or else a price that balances it."""
        program, (z, checks), prices = self._problem.program, self._centre, []
        slopes, objective = abs(program.gradient(z)), program.objective_size(z)
        for limit, check in zip(self._problem.limits, checks, strict=True):
            own = limit.cap_columns
            paid = (slopes[own] / abs(limit.cap.coefficients[own])).max(initial=0.0)
            size = max(abs(check.risk), abs(check.cap), limit.gross(check.positions))
            prices.append(paid or objective / (size or limit.unit or 1.0))
        return np.array(prices)

    def _checked(self, z: Vector, budget: Budget) -> _Checked:
        workspace, limits = self._workspace, self._problem.limits
        budget.spend(sum(workspace.separators[limit].cost(True) for limit in limits))
        return self._with_caps(z, list(workspace.check(z, complete=True).values()))

    def _with_caps(self, z: Vector, checks: list[LimitCheck]) -> _Checked:
        """A cap that is a variable moves to its curved risk, if the rows allow that."""
        limits, moved = self._problem.limits, z
        for limit, check in zip(limits, checks, strict=True):
            if limit.risk.curve and check.breach is None:
                moved = with_cap_at(limit, moved, check.risk)
        if moved is z or not self._is_feasible(moved):
            return _Checked(z, checks)
        new = _Checked(moved, [*map(Limit.check_again, limits, repeat(moved), checks)])
        # Another limit may share the cap, or the objective may reward a higher one.
        program, was_sound = self._problem.program, all(each.holds for each in checks)
        is_worse = program.objective(moved) > program.objective(z)
        is_sound = all(each.holds for each in new.checks)
        return _Checked(z, checks) if was_sound and (is_worse or not is_sound) else new

    def _offer(self, trial: _Checked, duals: Duals) -> float:
        """Tell the workspace what a step has shown. Returns the gap, in tolerances."""
        workspace, problem, (z, checks) = self._workspace, self._problem, trial
        for limit, check, pairs in zip(problem.limits, checks, duals.cuts, strict=True):
            for cut in (cut for _, cut in pairs if cut is not None):
                self._master.add_cut(limit, cut, check.scale)
        objective, tolerance = problem.program.objective(z), self._tolerance_at(z)
        bound = duals.bound(problem, NOISE_IN_TOLERANCES * tolerance)
        if workspace.is_bound_global:
            workspace.incumbent.raise_bound(bound)
        if not (all(check.holds for check in checks) and self._is_feasible(z)):
            return np.inf
        if not len(self._master.fractional(z)):
            workspace.incumbent.offer(z, checks)
        if (gap := (objective - bound) / tolerance) <= 1:
            found = z, objective, min(bound, objective)
            workspace.answer = MasterSolution(Status.optimal, "", *found, proof=duals)
        return gap

    def _line_search(self, trial: _Checked, prices: Vector) -> tuple[float, float]:
        """Move the centre so that the merit falls.

        Returns by how many tolerances, and the share of the step that this took.
        """
        level, share = self._merit(self._centre, prices), 1.0
        tolerance, furthest = self._tolerance_at(self._centre.z), None
        for _ in range(MAX_HALVINGS):
            if trial.is_within_domains and not self._are_overshot(trial).any():
                gain = (level - self._merit(trial, prices)) / tolerance
                if gain >= -NOISE_IN_TOLERANCES:
                    self._centre = trial
                    return gain, share
                furthest = furthest or (trial, share)
                if share < LEAST_SHARE * furthest[1]:
                    break
            trial, share = self._halfway_to(trial), share / 2
        # The merit need not fall from a centre that breaks a constraint.
        self._centre, share = furthest or (self._centre, share)
        return 0.0, share

    def _are_overshot(self, trial: _Checked) -> Mask:
        """The limits with a fixed cap that it breaks far more than the centre does."""
        each = zip(self._problem.limits, self._centre.checks, trial.checks, strict=True)
        return np.array(
            [
                not len(limit.cap_columns)
                and bool(now.breach or now.violation > 1 + 2 * before.violation)
                for limit, before, now in each
            ]
        )

    def _halfway_to(self, other: _Checked) -> _Checked:
        """Losses are linear in the point, so this reads no scenario."""
        z, checks = (self._centre.z + other.z) / 2, []
        each = zip(self._problem.limits, self._centre.checks, other.checks, strict=True)
        for limit, one, another in each:
            losses = (one.evaluation.row_losses + another.evaluation.row_losses) / 2
            found = limit.risk.summarise(losses)
            checks.append(limit.judge(z, limit.positions(z), found))
        return self._with_caps(z, checks)

    def _merit(self, point: _Checked, prices: Vector) -> float:
        """The Lagrangian."""
        excesses = [check.risk - check.cap for check in point.checks]
        return self._problem.program.objective(point.z) + float(prices @ excesses)

    def _tolerance_at(self, z: Vector) -> float:
        """Of the objective."""
        program = self._problem.program
        size = program.objective_size(z)
        size = np.clip(abs(program.objective(z)), LEAST_OBJECTIVE_SHARE * size, size)
        return float(self._problem.limits[0].tolerance * size)

    def _is_feasible(self, z: Vector) -> bool:
        return feasibility.breaches(self._problem.program, z).are_tolerable
