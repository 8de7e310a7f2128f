"""A limit near a point as a second-order cone, with the slope and curvature it has.

The cone is ``mean + sqrt((cut - mean)**2 + spread * curvature) <= room``. That is exact
for normal losses, so it also holds up far from the point, as a parabola would not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import clarabel
import numpy as np

from pyomo_cvarcut._arrays import Vector, dense
from pyomo_cvarcut._engine.master.conic import settings_for
from pyomo_cvarcut._engine.master.conic_form import Cone, ConicDuals, ConicForm
from pyomo_cvarcut._risk.function import Cut, Evaluation
from pyomo_cvarcut._risk.limit import Limit

#: The curvature is estimated from at most so many rows for each column, and on top.
ROWS_PER_COLUMN = 30
SPARE_ROWS = 2000
#: Each column bends by this share more, so that no direction is quite flat.
RIDGE = 1e-4
#: Ends of Clarabel with a point that is good enough to step to.
USABLE = {"Solved", "AlmostSolved", "InsufficientProgress"}


class RiskCone(NamedTuple):
    cone: Cone
    #: The risk above the mean loss, which the cone is divided by.
    spread: float


def cone_at(limit: Limit, z: Vector, found: Evaluation, cut: Cut) -> RiskCone | None:
    """From the losses and the cut at z. None if the losses are too alike."""
    survey, rate, own = limit.survey, limit.risk.measure.shift_rate, limit.columns
    no_rows = cut.rows[:0], cut.weights[:0]
    mean = Cut(*no_rows, rate * survey.column_means, rate * survey.offset_mean)
    of_cut, of_mean = limit.excess(cut), limit.excess(mean)
    spread = of_cut.at(z) - of_mean.at(z)
    if spread <= 0 or (factor := _curvature_factor(limit, found)) is None:
        return None
    is_other = of_mean.coefficients != 0
    is_other[own] = False
    columns = np.append(own, np.flatnonzero(is_other))
    matrix = np.zeros((len(own) + 2, len(columns)))
    matrix[0] = -of_mean.coefficients[columns]
    matrix[1] = of_cut.coefficients[columns] + matrix[0]
    matrix[2:, : len(own)] = spread**0.5 * factor
    constants = np.append(
        [-of_mean.constant, of_cut.constant - of_mean.constant],
        -matrix[2:] @ z[columns],
    )
    return RiskCone(Cone(columns, matrix / spread, constants / spread), spread)


def solve_on_cones(
    form: ConicForm, cones: Sequence[RiskCone], accuracy: float, seconds: float | None
) -> tuple[Vector, ConicDuals] | None:
    """The optimum, and duals with each limit's price. None if there is none."""
    added = [each.cone for each in cones]
    arguments = form.arguments(added)
    options = dict.fromkeys(["tol_feas", "tol_gap_abs", "tol_gap_rel"], accuracy)
    options |= {"iterative_refinement_enable": False, "time_limit": seconds or np.inf}
    settings = settings_for(arguments[2].nnz, options)
    found = clarabel.DefaultSolver(*arguments, settings).solve()
    z = np.array(found.x)
    if str(found.status) not in USABLE or not np.isfinite(z).all():
        return None
    duals = form.duals(found, z, added)
    return z, duals._replace(cones=duals.cones / [each.spread for each in cones])


def _curvature_factor(limit: Limit, found: Evaluation) -> Vector | None:
    """A triangle over the limit's columns, whose square is the risk's Hessian."""
    most = ROWS_PER_COLUMN * len(limit.columns) + SPARE_ROWS
    rows, weights = limit.risk.bending_rows(found, most)
    if len(rows) < 3 or not len(limit.columns):
        return None
    moves = dense(limit.on_columns(limit.risk.source.rows(rows), 1.0))
    losses = found.row_losses[rows]
    losses = losses - weights @ losses / weights.sum()
    moves -= weights @ moves / weights.sum()
    if (variance := weights @ losses**2) > 0:
        moves -= np.outer(losses, (weights * losses / variance) @ moves)
    moves *= np.sqrt(weights)[:, None]
    hessian = moves.T @ moves
    diagonal = hessian.diagonal()
    if not diagonal.any():
        return None
    hessian += np.diag(RIDGE * (diagonal + RIDGE * diagonal.mean()))
    return np.linalg.cholesky(hessian).T
