"""Newton's method on cuts, for limits that have no exact finish.

A smooth risk has no vertex for cuts to find, so the master's points circle it for
thousands of rounds. Here a round's point comes from a quadratic program instead: the
same cuts, with the risk's curvature around the best point so far, the *centre*. The
master gets the cuts too, and a point is the optimum once no point of that is better.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Mask, Matrix, Vector, sum_by
from pyomo_cvarcut._engine import cost_model, gate
from pyomo_cvarcut._engine.finish.guess.guesser import FEW
from pyomo_cvarcut._engine.incumbent import with_cap_at
from pyomo_cvarcut._engine.master.conic import ConicBackend
from pyomo_cvarcut._engine.problem import Problem, Program
from pyomo_cvarcut._engine.status import Clock, Status
from pyomo_cvarcut._risk.curvature import hessian_at
from pyomo_cvarcut._risk.function import Cut
from pyomo_cvarcut._risk.limit import Limit, LimitCheck, LinearForm
from pyomo_cvarcut._scenarios.dense import to_csr

#: The points aim so far into the tolerance, which makes them beat the master's bound.
EASING = 0.5
LAST_EASING = 0.9
ACCURACY = dict.fromkeys(["tol_feas", "tol_gap_abs", "tol_gap_rel"], 1e-11)
#: The curvature is found anew once the positions have moved by this share.
FAR = 0.02
#: An interior point comes this close to the bounds that it rests on, in scaled units.
RESTING = 1e-8
#: A cut leaves the quadratic program once it has had no dual for so many steps.
IDLE_STEPS = 5
#: Up to so many columns, all of a limit's bend. Beyond, only those that have moved.
NARROW = 40
#: A step that bends by less than this share of the tolerance has nowhere to go.
SETTLED = 1e-6
#: So has one after so many that closed less than this share of the gap.
PATIENCE = 6
LEAST_GAIN = 1e-3
NOISE = 1e-10
#: If so many steps close less than this share, as many rounds go to plain cuts.
TURN = 15
LEAST_OF_TURN = 0.1
#: Each probe in a row goes further by this factor, and so many end at the master's.
PROBE_GROWTH = 1.6
PROBES = 10
#: The steps that a smooth risk takes, and one with kinks for each free position.
STEPS = 12
STEPS_PER_POSITION = 2


def needs_steps(limit: Limit) -> bool:
    """Whether it has no hinges, or so many levels that it is as good as smooth."""
    return not limit.risk.has_hinges or len(limit.risk.hinge_form.levels) > FEW


def expected_cost(problem: Problem, is_moving: Mask) -> float:
    """Of all the steps, by the cost model."""
    matrix, step, count = problem.program.matrix, cost_model.NEW_SOLVE, float(STEPS)
    rows, columns = matrix.shape
    step += cost_model.conic(cost_model.Size(rows, columns, matrix.nnz, 0, 0))
    for limit in filter(needs_steps, problem.limits):
        free = min(len(limit.columns), 2 * int(is_moving[limit.columns].sum()) + 10)
        step += cost_model.cone_step(limit.risk, free)
        count += STEPS_PER_POSITION * free * (not limit.risk.has_curvature)
    return count * step


def resting(program: Program, z: Vector) -> Vector:
    """An interior point, moved onto the bounds that it rests on."""
    for bound in (program.lower, program.upper):
        z = np.where(abs(z - bound) < RESTING, bound, z)
    return z


@dataclass(eq=False)
class _HeldCut:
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
    hessians: list[Matrix]


class ProximalSteps:
    """``prices`` are the limits' first multipliers, and ``is_moving`` first columns."""

    def __init__(
        self, problem: Problem, prices: Vector, is_moving: Mask, clock: Clock
    ) -> None:
        self._problem, self._prices, self._clock = problem, prices, clock
        self._is_moving, self._has_more_columns = is_moving, False
        self._bent_at: Vector | float = 0.0
        self._held: list[_HeldCut] = []
        self._centre: _Centre | None = None
        self._gap, self._stale, self._probes = np.inf, 0, 0
        self._rounds, self._gap_at_turn, self._sits_out = 0, np.inf, False
        #: The best point so far at which every limit holds.
        self.best: Vector | None = None

    @property
    def cuts(self) -> set[Cut]:
        """Those that the master has to keep, for its bound to meet the centre."""
        return {held.cut for held in self._held}

    def add(self, limit: Limit, cut: Cut) -> None:
        place = self._problem.limits.index(limit)
        self._held.append(_HeldCut(place, cut, limit.excess(cut)))

    def next_point(self, of_master: Vector) -> Vector | None:
        """None if the round had better go to the master's own point."""
        if (centre := self._centre) is None:
            return None
        objective = self._problem.program.objective
        value = objective(centre.z) + float(self._prices @ centre.excesses)
        gap = abs(value - objective(of_master)) / max(abs(value), 1e-2)
        has_gained = abs(gap - self._gap) > LEAST_GAIN * gap + NOISE
        self._gap, self._stale = gap, 0 if has_gained else self._stale + 1
        if self._is_sitting_out(gap) or (z := self._step(centre)) is None:
            return None
        if self._bending(centre, z) > SETTLED and self._stale < PATIENCE:
            self._probes = 0
            return z
        if self.best is None and not self._probes:
            self._probes = 1
            return z
        # The cuts are all alike, and the master slips out between them. Stop that way.
        self._probes += 1
        share = PROBE_GROWTH ** (self._probes % PROBES)
        share /= self._bending(centre, of_master) ** 0.5 + 1e-300
        if share >= 1 or not self._probes % PROBES:
            return None
        return centre.z + share * (of_master - centre.z)

    def _is_sitting_out(self, gap: float) -> bool:
        """Steps that only creep must not keep the plain cuts from ever finishing."""
        self._rounds += 1
        if self._rounds % TURN == 0:
            has_crept = gap > (1 - LEAST_OF_TURN) * self._gap_at_turn
            self._sits_out, self._gap_at_turn = has_crept and not self._sits_out, gap
        return self._sits_out

    def note(self, z: Vector, checks: list[LimitCheck]) -> None:
        """Move the centre to this point if, at the limits' prices, it is better."""
        program, centre = self._problem.program, self._centre
        excesses = np.array([check.risk - check.cap for check in checks])
        self._offer(z, checks)
        if centre is not None:
            gain = program.objective(centre.z) - program.objective(z)
            if gain + self._prices @ (centre.excesses - excesses) <= 0:
                if self._has_more_columns:
                    self._move_centre(centre.z, centre.checks)
                return
        self._move_centre(z, checks)

    def _move_centre(self, z: Vector, checks: list[LimitCheck]) -> None:
        excesses = np.array([check.risk - check.cap for check in checks])
        x = np.concatenate([check.positions for check in checks])
        is_far = np.linalg.norm(x - self._bent_at) > FAR * np.linalg.norm(x)
        if self._centre is None or self._has_more_columns or is_far:
            hessians = list(map(self._hessian, self._problem.limits, checks))
            self._bent_at, self._has_more_columns = x, False
        else:
            hessians = self._centre.hessians
        scales = np.array([check.scale for check in checks])
        self._centre = _Centre(z, checks, excesses, scales, hessians)

    def _offer(self, z: Vector, checks: list[LimitCheck]) -> None:
        program, pairs = (
            self._problem.program,
            list(zip(self._problem.limits, checks, strict=True)),
        )
        moved = z
        for limit, check in pairs:
            cap = check.risk - LAST_EASING * limit.tolerance * min(
                check.scale, abs(check.risk)
            )
            moved = moved if check.holds else with_cap_at(limit, moved, cap)
        if self.best is not None and program.objective(moved) >= program.objective(
            self.best
        ):
            return
        if gate.breaches(program, moved).are_tolerable and all(
            np.array_equal(limit.positions(moved), check.positions)
            and limit.judge(moved, check.positions, check.evaluation).holds
            for limit, check in pairs
        ):
            self.best = moved

    def _hessian(self, limit: Limit, check: LimitCheck) -> Matrix:
        width, is_narrow = self._problem.program.width, len(limit.columns) <= NARROW
        among = np.flatnonzero(self._is_moving[limit.columns] | is_narrow)
        found = hessian_at(limit, check.evaluation, among)
        if found is None:
            return sparse.csr_array((width, width))
        # The others bend each by itself, or a step would go to their far bounds.
        columns, others = limit.columns[among], np.delete(limit.columns, among)
        places = (
            np.append(np.repeat(columns, len(columns)), others),
            np.append(np.tile(columns, len(columns)), others),
        )
        values = np.append(found, np.full(len(others), found.diagonal().mean()))
        return sparse.csr_array((values, places), (width, width))

    def _bending(self, centre: _Centre, z: Vector) -> float:
        """What curvature adds to the risks on the way to z, in their tolerances."""
        move, tolerance = z - centre.z, self._problem.limits[0].tolerance
        added = np.array([move @ (hessian @ move) / 2 for hessian in centre.hessians])
        return float((added / centre.scales).max() / tolerance)

    def _step(self, centre: _Centre) -> Vector | None:
        program, held = self._problem.program, self._held
        places = np.array([each.place for each in held], np.intp)
        rows = np.reshape(
            [each.excess.coefficients for each in held], (-1, program.width)
        )
        units = np.maximum(abs(rows).max(axis=1), 1e-300)
        room = EASING * self._problem.limits[0].tolerance * centre.scales[places]
        room -= [each.excess.constant for each in held]
        bending = sum(p * h for p, h in zip(self._prices, centre.hessians, strict=True))
        solver = ConicBackend(ACCURACY)
        solver.load(
            replace(
                program.with_rows(
                    to_csr(rows / units[:, None]),
                    np.full(len(held), -np.inf),
                    room / units,
                ),
                cost=program.cost - bending @ centre.z,
                hessian=bending
                if program.hessian is None
                else program.hessian + bending,
            )
        )
        found = solver.solve(self._clock.remaining("taking a Newton step"))
        if (
            found.status is not Status.optimal
            or found.values is None
            or found.duals is None
        ):
            return None
        duals = np.maximum(-found.duals[len(program.row_upper) :], 0.0) / units
        self._prices = sum_by(places, duals, len(self._prices))
        for each, dual in zip(held, duals, strict=True):
            each.idle = 0 if dual > 1e-6 * self._prices[each.place] else each.idle + 1
        self._held = [each for each in held if each.idle < IDLE_STEPS]
        z = resting(program, found.values)
        is_new = (z != centre.z) & ~self._is_moving
        self._is_moving, self._has_more_columns = (
            self._is_moving | is_new,
            bool(is_new.any()),
        )
        return z
