"""A limit near a point as a second-order cone, with the slope and curvature it has.

At z0, let ``cut(z)`` be the risk's tangent, ``mean(z)`` the mean loss, ``spread`` their
difference at z0, and H the risk's Hessian. The cone is

    mean(z) + sqrt((cut(z) - mean(z))**2 + spread * (z - z0) @ H @ (z - z0)) <= room(z).

It agrees with the risk to second order at z0. For normal losses it is exact everywhere,
so it also holds up far from the point, as a parabola would not.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import clarabel
import numpy as np

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._backends.clarabel.backend import at_accuracy, settings_for
from pyomo_cvarcut._backends.clarabel.conic_form import (
    ConicDuals,
    ConicForm,
    SecondOrderCone,
)
from pyomo_cvarcut._problem.problem import Program
from pyomo_cvarcut._problem.status import Clock
from pyomo_cvarcut._risk.curvature import hessian_at, mean_cut
from pyomo_cvarcut._risk.function import Evaluation
from pyomo_cvarcut._risk.limit import Limit

#: Ends of Clarabel with a point that is good enough to step to.
USABLE = {"Solved", "AlmostSolved", "InsufficientProgress"}


class RiskCone(NamedTuple):
    cone: SecondOrderCone
    #: The risk above the mean loss, which the cone is divided by.
    spread: float


def cone_at(limit: Limit, z: Vector, found: Evaluation) -> RiskCone | None:
    """From the losses at z. None if they are too alike."""
    cut, own = limit.risk.cut(found), limit.columns
    mean = mean_cut(limit, limit.risk.measure.shift_rate)
    of_cut, of_mean = limit.excess(cut), limit.excess(mean)
    spread = of_cut.at(z) - of_mean.at(z)
    if spread <= 0 or (hessian := hessian_at(limit, found)) is None:
        return None
    is_other = of_mean.coefficients != 0
    is_other[own] = False
    columns = np.append(own, np.flatnonzero(is_other))
    matrix = np.zeros((len(own) + 2, len(columns)))
    matrix[0] = -of_mean.coefficients[columns]
    matrix[1] = of_cut.coefficients[columns] + matrix[0]
    matrix[2:, : len(own)] = np.linalg.cholesky(spread * hessian).T
    constants = np.append(
        [-of_mean.constant, of_cut.constant - of_mean.constant],
        -matrix[2:] @ z[columns],
    )
    return RiskCone(
        SecondOrderCone(columns, matrix / spread, constants / spread), spread
    )


class ConeProgram:
    """A program that is solved under one set of cones after another."""

    def __init__(self, program: Program, accuracy: float, clock: Clock) -> None:
        self._program, self._form, self._clock = program, ConicForm(program), clock
        self._options = at_accuracy(accuracy) | {"iterative_refinement_enable": False}

    def optimum(self, cones: Sequence[RiskCone]) -> tuple[Vector, ConicDuals] | None:
        """The point, and duals with each limit's price. None if there is none."""
        added = [each.cone for each in cones]
        if (found := self._run(self._form, added)) is None:
            return None
        z = self._form.point(found)
        duals = self._form.duals(found, z, added)
        return z, duals._replace(cones=duals.cones / [each.spread for each in cones])

    def nearest(self, cones: Sequence[RiskCone]) -> Vector | None:
        """Where cones that leave no point are exceeded least."""
        width, added = self._program.width, []
        for (columns, matrix, constants), _ in cones:
            excess = np.eye(len(matrix), 1)
            added.append(
                SecondOrderCone(
                    np.append(columns, width), np.hstack([matrix, excess]), constants
                )
            )
        program = self._program.with_cost(np.append(np.zeros(width), 1.0))
        program.lower[-1] = 0.0
        found = self._run(ConicForm(program), added)
        return None if found is None else np.array(found.x[:width])

    def _run(self, form: ConicForm, added: list[SecondOrderCone]) -> Any:
        arguments = form.arguments(added)
        seconds = self._clock.remaining("approaching the optimum") or np.inf
        options = self._options | {"time_limit": seconds}
        settings = settings_for(arguments[2].nnz, options)
        found = clarabel.DefaultSolver(*arguments, settings).solve()
        is_usable = str(found.status) in USABLE and np.isfinite(found.x).all()
        return found if is_usable else None
