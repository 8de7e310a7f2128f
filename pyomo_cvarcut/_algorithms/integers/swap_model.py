"""Predicts what each flip of a switch, and each pair of flips, would gain.

Near an optimum with the switches fixed, a move d changes the objective by about

    slopes @ d + |factors @ d|**2 / 2.

The slopes are the reduced costs. The factors hold the curvature of the risks and terms,
and a penalty on each row that binds. The free columns follow a flip in the best way,
which is a least-squares problem. So this is stepwise regression: one inverse prices
every column that could enter, every one that could leave, and all their pairs.
"""

import os
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._algorithms.integers.flips import Flips, flips_at
from pyomo_cvarcut._algorithms.integers.rounding import NEAR, Rounder
from pyomo_cvarcut._arrays import (
    Mask,
    Sparse,
    Vector,
    dense,
    largest_entries,
    scaled_rows,
)
from pyomo_cvarcut._backends.cost_model import COSTS
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._risk.curvature import RIDGE, curvature_factor

#: In usual curvatures, the stiffness of an equality, and that of an inequality or a
#: bound, which may come loose.
STIFF, LOOSE = 1e4, float(os.environ.get("LOOSE", 10))
#: No term counts as more curved than this, though a root is endlessly so at 0.
MAX_CURVATURE = 1e6
#: Of the flips that bring a column in, only so many are priced.
MAX_ENTERING = 1000


class Predictions(NamedTuple):
    """The objective's change for each flip that leaves, with each that enters.

    The last row and the last column are for each flip alone.
    """

    leaving: Flips
    entering: Flips
    changes: Vector


class SwapModel:
    """At the point of the duals. ``is_stuck`` has the free columns that are at a bound.

    Its *moves* are a step of each free column, and then the directions that enter.
    """

    def __init__(
        self,
        problem: Problem,
        rounder: Rounder,
        duals: Duals,
        is_free: Mask,
        is_stuck: Mask,
    ) -> None:
        self._problem, self._rounder, program = problem, rounder, problem.program
        self._is_free, self._is_stuck, z = is_free, is_stuck[is_free], duals.point
        self._free = np.flatnonzero(is_free)
        # A perspective is endlessly steep while its switch is off.
        is_off = rounder.is_switch & (z == 0)
        self._opened = np.where(is_off, 1.0, z)
        rows, ratios = duals.rows * ~rounder.is_own_link, program.ratios(self._opened)
        self._duals = duals = replace(duals, rows=rows, ratios=ratios)
        self._slopes = duals.lagrangian(problem).coefficients
        self._fees = duals.lagrangian(problem.with_program(terms=None)).coefficients
        flips = flips_at(program, rounder, z, is_free)
        self._leaving = flips.only(is_free[flips.columns])
        entering = flips.only(~is_free[flips.columns] & (flips.most > NEAR))
        steepest = np.argsort(entering.directions @ self._slopes)[:MAX_ENTERING]
        self._entering = entering.only(steepest)
        steps = sparse.eye_array(program.width, format="csr")[self._free]
        self._moves = sparse.csr_array(
            sparse.vstack([steps, self._entering.directions])
        )
        #: The Hessian between the free columns and all moves, and its diagonal.
        self._hessian = np.zeros((len(self._free), self._moves.shape[0]))
        self._diagonal = np.zeros(self._moves.shape[0])
        #: What it has cost, by the cost model.
        self.work = 2 * COSTS.per_loop

    def predictions(self, *, is_local: bool) -> Predictions:
        """See :func:`curvature_factor` for ``is_local``."""
        count, leaving, entering = len(self._free), self._leaving, self._entering
        self._add_curvature(is_local)
        bends = self._diagonal[self._diagonal > 0]
        usual = max(
            np.median(bends) if len(bends) else 0.0, 1e-3 * abs(self._slopes).mean()
        )
        usual = usual or 1.0
        ridge = RIDGE * np.maximum(self._diagonal, RIDGE * usual)
        self._add_binding_rows(usual)
        places = np.searchsorted(self._free, leaving.columns)
        shifts = leaving.least * leaving.signs
        # A column at a bound has a penalty in place of its slope, but for its own shift.
        slopes = self._slopes[self._free] * self._is_stuck
        reach = np.median(abs(shifts[shifts != 0])) if shifts.any() else 1.0
        pins = LOOSE * usual * self._is_stuck + 2 * abs(slopes) / reach
        own = shifts * (slopes[places] - pins[places] * shifts / 2)
        between, across = np.hsplit(self._hessian, [count])
        inverse = np.linalg.inv(between + np.diag(ridge[:count] + pins))
        responses = -inverse @ across
        self.work += 4 * COSTS.dense_gram(len(self._diagonal), count)
        rates = entering.directions @ self._slopes
        rates += (self._slopes[self._free] - slopes) @ responses
        bends = self._diagonal[count:] + (across * responses).sum(axis=0)
        changes = _least_changes(
            _with_none(rates),
            np.append(np.maximum(bends, 0.0) + ridge[count:], 1.0),
            (_with_none(entering.least), _with_none(entering.most)),
            _with_none(shifts)[:, None],
            _with_none((abs(shifts) > NEAR) / inverse.diagonal()[places])[:, None],
            np.pad(responses[places], (0, 1)),
        )
        changes += _with_none(own + self._fees_of(leaving))[:, None]
        changes += _with_none(self._fees_of(entering))
        return Predictions(leaving, entering, changes)

    def _fees_of(self, flips: Flips) -> Vector:
        return flips.steps * self._fees[flips.switches]

    def _add_curvature(self, is_local: bool) -> None:
        problem, duals, count = self._problem, self._duals, len(self._free)
        for limit, price in zip(problem.limits, duals.limit_prices(), strict=True):
            moves = self._moves[:, limit.columns]
            if price > 0 and len(among := np.unique(moves.indices)):
                found = limit.check(duals.point).evaluation
                factor = curvature_factor(limit, found, among, count, is_local=is_local)
                hessian = price * factor.T @ factor
                moves = moves[:, among]
                weighted = moves @ hessian
                self._hessian += (moves @ weighted[:count].T).T
                self._diagonal += (moves * weighted).sum(axis=1)
                self.work += 2 * COSTS.evaluation(limit.risk) + COSTS.dense_gram(
                    *factor.shape
                )
                self.work += 3 * COSTS.per_copied_cell * (factor.size + weighted.size)
        if (terms := problem.program.terms) is not None:
            inputs, curvatures = terms.hessians(self._opened)
            curvatures *= np.append(abs(duals.rows), 1.0)[terms.owners]
            roots = np.minimum(curvatures, MAX_CURVATURE) ** 0.5
            self._add(scaled_rows(inputs, roots) @ self._moves.T)

    def _add_binding_rows(self, usual: float) -> None:
        problem, duals = self._problem, self._duals
        program = problem.program.linearised(duals.ratios)
        is_equality = program.row_lower == program.row_upper
        binds = (is_equality | (abs(duals.rows) > 1e-9)) & ~self._rounder.is_own_link
        binds &= abs(program.matrix) @ self._is_free > 0
        parts: list[Sparse] = [program.matrix[binds]]
        for limit, pairs in zip(problem.limits, duals.cuts, strict=True):
            if pairs:
                row = sum(
                    price * limit.excess(cut).coefficients for price, cut in pairs
                )
                parts.append(sparse.csr_array(np.atleast_2d(row)))
        rows = sparse.csr_array(sparse.vstack(parts) @ self._moves.T)
        stiffness = np.full(rows.shape[0], LOOSE)
        stiffness[np.flatnonzero(is_equality[binds])] = STIFF
        sizes = np.maximum(largest_entries(rows), 1e-12)
        self._add(scaled_rows(rows, (usual * stiffness) ** 0.5 / sizes))

    def _add(self, factors: Sparse) -> None:
        """They have a column for each move."""
        self._hessian += dense(factors[:, : len(self._free)].T @ factors)
        self._diagonal += (factors * factors).sum(axis=0)


def _with_none(numbers: Vector) -> Vector:
    """With a last entry for no flip at all."""
    return np.append(numbers, 0.0)


def _least_changes(
    rates: Vector,
    bends: Vector,
    amounts: tuple[Vector, Vector],
    shifts: Vector,
    firmness: Vector,
    responses: Vector,
) -> Vector:
    """For each pair, the least over the entering amount t within ``amounts`` of

        rate * t + bend * t**2 / 2 + firmness * (shift - response * t)**2 / 2.

    The leaving column has to move by its shift, and would by itself move by its
    response to each unit that enters.
    """
    t = (firmness * shifts * responses - rates) / (bends + firmness * responses**2)
    t = t.clip(*amounts)
    return t * (rates + bends * t / 2) + firmness * (shifts - responses * t) ** 2 / 2
