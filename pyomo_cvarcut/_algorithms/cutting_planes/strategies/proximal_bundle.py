"""A proximal bundle method (Kiwiel, 1990), whose metric is the risks' own Hessian.

Around a *centre* c, the best point so far, each step solves the quadratic program

    minimise    objective(z) + sum_i prices[i] * (z - c) @ hessians[i] @ (z - c) / 2
    subject to  the program's rows and bounds, and excess_k(z) <= 0 for each cut k.

Its cuts are the *bundle*, and their duals give the limits' next ``prices``. With only
the cut at c, this is Newton's method on a smooth risk. The other cuts model its kinks.
The centre moves to a point if ``objective + prices @ (risks - caps)`` is lower there.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._algorithms.incumbent import with_cap_at
from pyomo_cvarcut._arrays import Mask, Sparse, Vector, sum_by
from pyomo_cvarcut._backends.base import SolveRequest
from pyomo_cvarcut._backends.clarabel.backend import ConicBackend, at_accuracy
from pyomo_cvarcut._data.storage.dense import to_csr
from pyomo_cvarcut._problem import feasibility
from pyomo_cvarcut._problem.feasibility import onto_bounds
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import Clock, Status
from pyomo_cvarcut._risk.curvature import hessian_at, over_all_columns
from pyomo_cvarcut._risk.function import Cut
from pyomo_cvarcut._risk.limit import Limit, LimitCheck, LinearForm

#: The bundle starts with the master's cuts that were slack in fewer solves than this,
#: and drops a cut that had no dual in as many steps.
BUNDLE_IDLE_STEPS = 5
#: Steps aim this share of the tolerance beyond each limit, and a limit that is a
#: variable ends this far below its risk. So their points can beat the bound.
STEP_EASING = 0.5
FINAL_EASING = 0.9
PROXIMAL_ACCURACY = 1e-11
#: Steps keep this far within a function's domain, in the units of the columns.
DOMAIN_MARGIN = 1e-8
#: A Hessian is fitted anew once the positions have moved by this share.
HESSIAN_REFIT_DISTANCE = 0.02
#: Steps have converged once curvature adds under so many tolerances to a risk, or once
#: so many in a row have changed the gap by less than this share.
SETTLED_CURVATURE = 1e-6
MAX_STALE_STEPS = 6
MIN_GAP_CHANGE = 1e-3
#: Then each probe towards the master's point goes further by this factor, and one in so
#: many is at that point.
PROBE_GROWTH = 1.6
PROBES_PER_CYCLE = 10


@dataclass(eq=False)
class _BundledCut:
    #: Of its limit.
    place: int
    cut: Cut
    excess: LinearForm
    idle: int = 0


class _Centre(NamedTuple):
    z: Vector
    checks: list[LimitCheck]
    excesses: Vector
    scales: Vector
    #: Each limit's, over the program's columns.
    hessians: list[Sparse]


class ProximalBundle:
    """``prices`` and ``is_moving`` are first guesses, which the steps correct."""

    def __init__(
        self, problem: Problem, prices: Vector, is_moving: Mask, clock: Clock
    ) -> None:
        self._program, self._limits = problem.program, problem.limits
        self._prices, self._clock = prices, clock
        self._tolerance = problem.limits[0].tolerance
        self._is_moving, self._has_more_columns = is_moving, False
        #: The positions at which the Hessians were fitted.
        self._fitted_at: Vector | float = 0.0
        self._cuts: list[_BundledCut] = []
        self._centre: _Centre | None = None
        self._gap, self._stale_steps, self._probes = np.inf, 0, 0
        #: The best point so far at which every limit holds.
        self._best: Vector | None = None

    def add(self, limit: Limit, cut: Cut) -> None:
        place = self._limits.index(limit)
        self._cuts.append(_BundledCut(place, cut, limit.excess(cut)))

    def next_point(self, of_master: Vector, bound: float) -> Vector | None:
        """None if the round had better check the master's own point."""
        centre, objective = self._centre, self._program.objective
        assert centre is not None
        if (best := self._best) is not None and objective(best) <= bound:
            self._best = None
            return best
        merit = objective(centre.z) + float(self._prices @ centre.excesses)
        gap = abs(merit - bound) / max(abs(merit), 1e-2)
        has_changed = abs(gap - self._gap) > MIN_GAP_CHANGE * gap + 1e-10
        self._gap, self._stale_steps = gap, 0 if has_changed else self._stale_steps + 1
        if (z := self._step(centre)) is None:
            return None
        is_long = self._curvature_term(centre, z) > SETTLED_CURVATURE
        if is_long and self._stale_steps < MAX_STALE_STEPS:
            self._probes = 0
            return z
        self._probes += 1
        if self._best is None and self._probes == 1:
            return z
        # Cuts near the centre are almost parallel, so probe towards the master's point
        # for a different one. The first probe goes to where the risk has curved by
        # about one tolerance.
        probe = self._probes % PROBES_PER_CYCLE
        share = PROBE_GROWTH**probe
        share /= self._curvature_term(centre, of_master) ** 0.5 + 1e-300
        if share >= 1 or not probe:
            return None
        return centre.z + share * (of_master - centre.z)

    def note(self, z: Vector, checks: list[LimitCheck]) -> None:
        """Take in a checked point, and move the centre there if it is better."""
        centre, objective = self._centre, self._program.objective
        self._offer(z, checks)
        if centre is None:
            self._move_centre(z, checks)
            return
        gain = objective(centre.z) - objective(z)
        gain += float(self._prices @ (centre.excesses - _excesses(checks)))
        if _is_within_domains(checks) and (
            gain > 0 or not _is_within_domains(centre.checks)
        ):
            self._move_centre(z, checks)
        elif self._has_more_columns:
            self._move_centre(centre.z, centre.checks)

    def _move_centre(self, z: Vector, checks: list[LimitCheck]) -> None:
        x = np.concatenate([check.positions for check in checks])
        allowed = HESSIAN_REFIT_DISTANCE * np.linalg.norm(x)
        is_far = np.linalg.norm(x - self._fitted_at) > allowed
        if self._centre is None or self._has_more_columns or is_far:
            hessians = list(map(self._hessian, self._limits, checks))
            self._fitted_at, self._has_more_columns = x, False
        else:
            hessians = self._centre.hessians
        scales = np.array([check.scale for check in checks])
        self._centre = _Centre(z, checks, _excesses(checks), scales, hessians)

    def _offer(self, z: Vector, checks: list[LimitCheck]) -> None:
        """Keep the point if it is the best, once limits that are variables are met."""
        objective = self._program.objective
        pairs = list(zip(self._limits, checks, strict=True))
        for limit, check in pairs:
            easing = FINAL_EASING * limit.tolerance
            cap = check.risk - easing * min(check.scale, abs(check.risk))
            z = z if check.holds else with_cap_at(limit, z, cap)
        if self._best is not None and objective(z) >= objective(self._best):
            return
        if feasibility.breaches(self._program, z).are_tolerable and all(
            np.array_equal(limit.positions(z), check.positions)
            and limit.judge(z, check.positions, check.evaluation).holds
            for limit, check in pairs
        ):
            self._best = z

    def _hessian(self, limit: Limit, check: LimitCheck) -> Sparse:
        among = np.flatnonzero(self._is_moving[limit.columns])
        return over_all_columns(
            limit, hessian_at(limit, check.evaluation, among), among
        )

    def _curvature_term(self, centre: _Centre, z: Vector) -> float:
        """The most that curvature adds to a risk on the way to z, in tolerances."""
        move = z - centre.z
        added = np.array([move @ (hessian @ move) / 2 for hessian in centre.hessians])
        return float((added / centre.scales).max() / self._tolerance)

    def _step(self, centre: _Centre) -> Vector | None:
        """Solve the quadratic program, and update the prices, bundle and columns."""
        program, cuts = self._program, self._cuts
        places = np.array([each.place for each in cuts], np.intp)
        rows = np.reshape([c.excess.coefficients for c in cuts], (-1, program.width))
        units = abs(rows).max(axis=1)
        units[units == 0] = 1.0
        room = STEP_EASING * self._tolerance * centre.scales[places]
        on_risk = np.array([not each.cut.is_feasibility for each in cuts], bool)
        room = np.where(on_risk, room, -DOMAIN_MARGIN * units)
        room -= [each.excess.constant for each in cuts]
        with_cuts = program.with_rows(
            to_csr(rows / units[:, None]), np.full(len(cuts), -np.inf), room / units
        )
        terms = [p * h for p, h in zip(self._prices, centre.hessians, strict=True)]
        metric = sum(terms[1:], terms[0])
        hessian = metric if program.hessian is None else program.hessian + metric
        cost = program.cost - metric @ centre.z
        solver = ConicBackend(at_accuracy(PROXIMAL_ACCURACY))
        solver.load(replace(with_cuts, cost=cost, hessian=hessian))
        found = solver.solve(
            SolveRequest(self._clock.remaining("taking a Newton step"))
        )
        if found.status is not Status.optimal:
            return None
        assert found.values is not None and found.duals is not None
        duals = np.maximum(-found.duals[len(program.row_upper) :], 0.0) / units
        self._prices = sum_by(places, duals * on_risk, len(self._prices))
        for each, dual in zip(cuts, duals, strict=True):
            each.idle = 0 if dual > 1e-6 * self._prices[each.place] else each.idle + 1
        self._cuts = [each for each in cuts if each.idle < BUNDLE_IDLE_STEPS]
        z = onto_bounds(program, found.values)
        is_new = (z != centre.z) & ~self._is_moving
        self._is_moving = self._is_moving | is_new
        self._has_more_columns = bool(is_new.any())
        return z


def _is_within_domains(checks: list[LimitCheck]) -> bool:
    return all(check.breach is None for check in checks)


def _excesses(checks: list[LimitCheck]) -> Vector:
    return np.array([check.risk - check.cap for check in checks])
