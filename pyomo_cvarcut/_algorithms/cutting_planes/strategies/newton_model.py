"""One step of Newton's method on curved limits.

Around a *centre* c, it solves the problem with a ``TangentRisk`` for each curved limit,
and with the objective

    objective(z) + sum_i prices[i] * (z - c) @ hessians[i] @ (z - c) / 2.

For a smooth mean that is a small quadratic program. Otherwise it has hinges, and a loop
of its own solves it.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import repeat
from operator import mul

import numpy as np
from scipy import sparse

from pyomo_cvarcut._algorithms.cutting_planes.workspace import SolveAside
from pyomo_cvarcut._algorithms.warm_start import LimitStart, WarmStart
from pyomo_cvarcut._arrays import Mask, Sparse, Vector, power_of_two
from pyomo_cvarcut._backends.cost_model import Budget
from pyomo_cvarcut._problem import feasibility
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.problem import Problem, Program, position_columns
from pyomo_cvarcut._risk.curvature import (
    over_all_columns,
    smooth_hessian_at,
    sparse_hessian_at,
)
from pyomo_cvarcut._risk.limit import Limit, LimitCheck
from pyomo_cvarcut._risk.tangent_risk import TangentRisk
from pyomo_cvarcut._risk.worst_scenarios import largest

#: The Hessians are fitted anew once the positions have moved by this share, or a step
#: is more than this share of the one before.
REFIT_DISTANCE, SLOW_RATE = 0.02, 0.15
#: After a step of this share of the positions, the next is taken to end near its start.
CLOSE_STEP = 0.3
#: A fit has this share more columns than move, but at most twice those of the last fit.
#: On top of that, it has so many.
SPARE_SHARE, SPARE_COLUMNS = 0.5, 20
#: A column moves if it is further than this from its bounds.
LEAST_ROOM = 1e-7
#: If less than this share of a step was of use, the next fit has all that it may.
POOR_SHARE = 0.25
#: The ridge is the share by which the Hessian's diagonal is raised. It grows by this
#: factor after a poor step, and shrinks by it after a full one.
LEAST_RIDGE, FIRST_RIDGE, MOST_RIDGE, RIDGE_GROWTH = 1e-10, 1e-6, 1e-2, 30.0
#: A step's objective is at least this large, since solvers have absolute tolerances.
LEAST_OBJECTIVE = 16.0


class NewtonModel:
    """``is_moving`` has the columns that the first Hessians are fitted on."""

    def __init__(self, problem: Problem, is_moving: Mask, solve: SolveAside) -> None:
        self._problem, self._solve = problem, solve
        curved = [limit for limit in problem.limits if limit.risk.curve]
        self._is_position = position_columns(curved)
        self._is_fitted = is_moving & self._is_position
        self._fitted_at: Vector | None = None
        self._is_stale = self._was_poor = False
        self._ridge, self._length = FIRST_RIDGE, np.inf
        self._reduced_costs = np.zeros(problem.program.width)
        self._starts: list[LimitStart | None] = [None] * len(problem.limits)

    def step(
        self, z: Vector, checks: Sequence[LimitCheck], prices: Vector, budget: Budget
    ) -> Duals | None:
        """Duals whose cuts hold for the limits themselves, with the step's end."""
        pairs = list(zip(self._problem.limits, checks, strict=True))
        tangents = [
            TangentRisk(e, c.evaluation) if e.risk.curve else None for e, c in pairs
        ]
        if self._needs_fit(z):
            self._hessians = [self._hessian(limit, check) for limit, check in pairs]
        terms = list(map(mul, prices, self._hessians))
        program = self._problem.program
        size = float(power_of_two(program.objective_size(z) / LEAST_OBJECTIVE))
        metric = self._with_ridge(sum(terms[1:], terms[0]))
        program = _plus_square(program, metric, z)
        program = program.with_objective_over(unit := min(size, 1.0))
        limits = (
            e.limit if e else own for e, (own, _) in zip(tangents, pairs, strict=True)
        )
        is_close = self._length <= CLOSE_STEP * np.linalg.norm(z[self._is_position])
        starts = list(map(_start_of, tangents, self._starts, repeat(is_close)))
        problem = Problem(program, tuple(limits))
        if (found := self._solve(problem, WarmStart(starts, z), budget)) is None:
            return None
        duals, self._starts = found.duals.scaled(unit), found.starts
        cuts = [
            [
                (rate, own.as_cut_of_curve(cut) if own and cut else cut)
                for rate, cut in each
            ]
            for own, each in zip(tangents, duals.cuts, strict=True)
        ]
        end = feasibility.onto_bounds(program, found.point)
        end = feasibility.projected(program, end, leaves_bounds=False)
        duals = replace(duals, point=end, cuts=cuts, are_interior=True)
        self._reduced_costs = duals.lagrangian(self._problem).coefficients
        length = float(np.linalg.norm((end - z)[self._is_position]))
        self._is_stale, self._length = length > SLOW_RATE * self._length, length
        return duals

    def note_share(self, share: float) -> None:
        """How much of the last step was of use. Less than all shows a poor model."""
        self._is_stale |= share < 1
        self._was_poor = share < POOR_SHARE
        factor = (
            RIDGE_GROWTH if self._was_poor else 1 / RIDGE_GROWTH if share == 1 else 1
        )
        self._ridge = float(np.clip(self._ridge * factor, LEAST_RIDGE, MOST_RIDGE))

    def _with_ridge(self, metric: Sparse) -> Sparse:
        """Few scenarios may bend, which leaves some directions flat."""
        diagonal = metric.diagonal()
        usual = np.median(diagonal[diagonal > 0]) if diagonal.any() else 0.0
        ridge = np.where(diagonal > 0, diagonal, usual * self._is_position)
        return sparse.csr_array(metric + sparse.diags_array(self._ridge * ridge))

    def _needs_fit(self, z: Vector) -> bool:
        """If so, this chooses the columns: those that move, and the next to do so."""
        program, is_position = self._problem.program, self._is_position
        if self._fitted_at is not None:
            rooms = np.minimum(z - program.lower, program.upper - z)
            is_moving = (rooms > LEAST_ROOM) & is_position
            distance = np.linalg.norm((z - self._fitted_at)[is_position])
            is_near = distance <= REFIT_DISTANCE * np.linalg.norm(z[is_position])
            if is_near and self._is_fitted[is_moving].all() and not self._is_stale:
                return False
            count = np.inf if self._was_poor else (1 + SPARE_SHARE) * is_moving.sum()
            count = min(count, 2 * self._is_fitted.sum())
            ranks = np.where(is_moving, rooms, -abs(self._reduced_costs))[is_position]
            chosen = largest(ranks, min(len(ranks), int(count) + SPARE_COLUMNS))
            self._is_fitted = np.zeros(len(z), bool)
            self._is_fitted[np.flatnonzero(is_position)[chosen]] = True
        self._fitted_at = z
        return True

    def _hessian(self, limit: Limit, check: LimitCheck) -> Sparse:
        among = np.flatnonzero(self._is_fitted[limit.columns])
        if limit.risk.curve is None:
            return over_all_columns(limit, None, among)
        if limit.has_recourse:
            return sparse_hessian_at(limit, check.evaluation)
        among = among if len(among) else np.arange(min(1, len(limit.columns)))
        hessian = smooth_hessian_at(limit, check.evaluation, among)
        return over_all_columns(limit, hessian, among)


def _plus_square(program: Program, metric: Sparse, centre: Vector) -> Program:
    """With ``(z - centre) @ metric @ (z - centre) / 2`` added to its objective."""
    hessian = metric if program.hessian is None else program.hessian + metric
    slopes = metric @ centre
    return replace(
        program,
        cost=program.cost - slopes,
        constant=program.constant + slopes @ centre / 2,
        hessian=hessian if hessian.count_nonzero() else None,
    )


def _start_of(
    tangent: TangentRisk | None, last: LimitStart | None, is_close: bool
) -> LimitStart | None:
    if tangent is None:
        return last
    if tangent.only_cut is None:  # Cuts alone would leave the last steps too rough.
        return LimitStart(needed_band=is_close, has_new_scenarios=True)
    own = tangent.limit.risk.combine(np.zeros(1, np.intp), np.ones(1))
    return LimitStart({own: np.inf})
