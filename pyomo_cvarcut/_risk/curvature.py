"""A limit's risk near a point: how far it lies above the mean, and how it bends."""

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._risk.function import Cut, Evaluation
from pyomo_cvarcut._risk.limit import Limit

#: The curvature is estimated from at most so many rows for each column, and on top.
ROWS_PER_COLUMN = 30
SPARE_ROWS = 2000
#: Each column bends by this share more, so that no direction is quite flat.
RIDGE = 1e-4


def mean_cut(limit: Limit, weight: float) -> Cut:
    """About what a cut of this total weight would be, if it weighted rows evenly."""
    means, offset = limit.survey.column_means, limit.survey.offset_mean
    no_rows = np.zeros(0, np.intp), np.zeros(0)
    return Cut(*no_rows, weight * means, weight * offset)


def hessian_at(
    limit: Limit, found: Evaluation, among: Indices | slice = slice(None)
) -> Vector | None:
    """Over some of the limit's columns. None if the losses are too alike to tell."""
    count = len(limit.columns[among])
    most = ROWS_PER_COLUMN * count + SPARE_ROWS
    rows, weights = np.zeros(0, np.intp), np.zeros(0)
    if limit.risk.has_curvature:
        rows, weights = limit.risk.bending_rows(found, most)
    if len(rows) < 3 or not weights.any():
        rows, weights = _as_if_normal(limit, found, most)
    if not (count and weights.any()):
        return None
    moves = limit.dense_on_columns(rows)[:, among]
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
    return np.asarray(hessian + np.diag(RIDGE * (diagonal + RIDGE * diagonal.mean())))


def _as_if_normal(limit: Limit, found: Evaluation, most: int) -> tuple[Indices, Vector]:
    """On normal losses, a risk lies a multiple of their deviation above their mean."""
    rows = np.arange(0, len(found.row_losses), -(-len(found.row_losses) // most))
    used, weights = limit.risk.row_weights(found)
    spread = weights @ (found.row_losses[used] - found.row_losses.mean())
    variance = found.row_losses[rows].var() * len(rows)
    return rows, np.full(
        len(rows), spread / variance if min(spread, variance) > 0 else 0.0
    )
