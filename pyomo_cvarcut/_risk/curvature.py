"""A limit's risk near a point: how far it lies above the mean, and how it bends."""

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Sparse, Vector, scaled_rows
from pyomo_cvarcut._data.storage.base import row_blocks
from pyomo_cvarcut._risk.function import Cut, Evaluation, sampled
from pyomo_cvarcut._risk.limit import Limit

#: The curvature is estimated from at most so many rows for each column, and on top.
ROWS_PER_COLUMN = 30
SPARE_ROWS = 2000
#: That of a function of the loss is exact, so it gets more: this share of the matrix's
#: cells, or so many.
FITTED_SHARE, MIN_FITTED_CELLS = 0.03, 1e6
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
    hessian = _of_measure(limit, found, among)
    if limit.risk.curve is not None:
        hessian += _of_curve(limit, found, among, with_kinks=True)
    if not (diagonal := hessian.diagonal()).any():
        return None
    return np.asarray(hessian + np.diag(RIDGE * (diagonal + RIDGE * diagonal.mean())))


def smooth_hessian_at(limit: Limit, found: Evaluation, among: Indices) -> Vector:
    """That of what the limit's ``TangentRisk`` leaves out."""
    return _of_curve(limit, found, among, with_kinks=False)


def sparse_hessian_at(limit: Limit, found: Evaluation) -> Sparse:
    """The same over all columns, for scenarios that have variables of their own."""
    curve, (row_losses, losses, support) = limit.risk.curve, found
    assert curve is not None
    bends = curve.bends(row_losses, with_kinks=False)
    rows = curve.worst_rows(support.scenarios, row_losses, losses)
    moves = sparse.csr_array(limit.risk.source.rows(rows) @ limit.mapping)
    weights = support.weights * bends[support.scenarios]
    return sparse.csr_array(moves.T @ scaled_rows(moves, weights))


def over_all_columns(limit: Limit, hessian: Vector | None, among: Indices) -> Sparse:
    """The limit's other columns get a diagonal, or a step would take them far."""
    width = limit.mapping.shape[1]
    if hessian is None:
        return sparse.csr_array((width, width))
    columns, others = limit.columns[among], np.delete(limit.columns, among)
    places = [np.append(each, others) for each in np.meshgrid(columns, columns)]
    squares = limit.column_sizes**2
    rate = hessian.trace() / (squares[columns].sum() or np.inf)
    values = np.append(hessian, rate * squares[others])
    return sparse.csr_array((values, (places[0], places[1])), (width, width))


def _of_measure(limit: Limit, found: Evaluation, among: Indices | slice) -> Vector:
    count = len(limit.columns[among])
    most = ROWS_PER_COLUMN * count + SPARE_ROWS
    risk, rows, weights = limit.risk, np.zeros(0, np.intp), np.zeros(0)
    if risk.has_curvature:
        rows, weights = risk.bending_rows(found, most)
    if (len(rows) < 3 or not weights.any()) and risk.curve is None:
        rows, weights = _as_if_normal(limit, found, most)
    if not (count and weights.any()):
        return np.zeros((count, count))
    moves, losses = limit.dense_on_columns(rows, among), found.row_losses[rows]
    if risk.curve is not None:
        moves *= risk.curve.function.tangents(losses).slopes[:, None]
    losses = losses - weights @ losses / weights.sum()
    moves -= weights @ moves / weights.sum()
    if (variance := weights @ losses**2) > 0:
        moves -= np.outer(losses, (weights * losses / variance) @ moves)
    moves *= np.sqrt(weights)[:, None]
    return moves.T @ moves


def _of_curve(
    limit: Limit, found: Evaluation, among: Indices | slice, *, with_kinks: bool
) -> Vector:
    """Each scenario adds its weight in the risk, times the function's curvature."""
    curve, count = limit.risk.curve, len(limit.columns[among])
    assert curve is not None
    row_losses, losses, support = found
    cells = max(MIN_FITTED_CELLS, FITTED_SHARE * limit.risk.source.cells)
    most = max(ROWS_PER_COLUMN * count + SPARE_ROWS, int(cells / max(1, count)))
    bends = curve.bends(row_losses, with_kinks=with_kinks)
    weights = support.weights * bends[support.scenarios]
    bending = np.flatnonzero(weights)
    scenarios, weights = sampled(support.scenarios[bending], weights[bending], most)
    hessian = np.zeros((count, count))
    rows = curve.worst_rows(scenarios, row_losses, losses)
    for block in row_blocks(len(rows), len(limit.columns), 2**20):
        moves = limit.dense_on_columns(rows[block], among)
        moves *= np.sqrt(weights[block])[:, None]
        hessian += moves.T @ moves
    return hessian


def _as_if_normal(limit: Limit, found: Evaluation, most: int) -> tuple[Indices, Vector]:
    """On normal losses, a risk lies a multiple of their deviation above their mean."""
    rows = np.arange(0, len(found.row_losses), -(-len(found.row_losses) // most))
    used, weights = limit.risk.row_weights(found)
    spread = weights @ (found.row_losses[used] - found.row_losses.mean())
    variance = found.row_losses[rows].var() * len(rows)
    return rows, np.full(
        len(rows), spread / variance if min(spread, variance) > 0 else 0.0
    )
