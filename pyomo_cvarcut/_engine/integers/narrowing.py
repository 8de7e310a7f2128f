"""A problem within narrow bounds, whose limits leave out the positions that are fixed.

With ten names of 400 left, each pass and each hinge then has ten numbers per scenario.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Vector, row_of_each_entry, stacked
from pyomo_cvarcut._engine.problem import Problem, Program
from pyomo_cvarcut._engine.settings import Settings
from pyomo_cvarcut._risk.limit import Limit
from pyomo_cvarcut._scenarios.base import row_blocks
from pyomo_cvarcut._scenarios.dense import in_memory


def narrowed(
    problem: Problem, lower: Vector, upper: Vector, settings: Settings
) -> Problem:
    """The same columns and rows. Copies of scenarios take a quarter of the memory."""
    lower, upper = _implied(problem.program, lower, upper)
    each = settings.working_memory / 4 / max(1, len(problem.limits))
    share = settings.tuning.max_narrowed_share
    limits = tuple(_narrowed(e, lower, upper, each, share) for e in problem.limits)
    return Problem(replace(problem.program, lower=lower, upper=upper), limits)


def _implied(program: Program, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    """The bounds, with any column fixed that a row such as ``x <= on`` pins down."""
    matrix, is_fixed = program.matrix, lower == upper
    rows, columns = row_of_each_entry(matrix), matrix.indices
    is_open = ~is_fixed[columns] & (matrix.data != 0)
    is_alone = is_open & (np.bincount(rows, is_open, matrix.shape[0]) == 1)[rows]
    rows, columns = rows[is_alone], columns[is_alone]
    rest = (matrix @ np.where(is_fixed, lower, 0.0))[rows]
    sides = np.array([program.row_lower[rows], program.row_upper[rows]])
    ends = (sides - rest) / matrix.data[is_alone]
    least, most = lower.copy(), upper.copy()
    np.maximum.at(least, columns, ends.min(axis=0))
    np.minimum.at(most, columns, ends.max(axis=0))
    is_fixed = (least == most) & ~program.integer
    return np.where(is_fixed, least, lower), np.where(is_fixed, most, upper)


def _narrowed(
    limit: Limit, lower: Vector, upper: Vector, memory: float, share: float
) -> Limit:
    risk, (height, width) = limit.risk, limit.risk.source.shape
    source, is_open = risk.source, abs(limit.mapping) @ (lower < upper) > 0
    kept = np.flatnonzero(is_open)
    is_cheap = not source.lazy and height * source.row_cells <= 2 * source.cells
    fits = 8 * height * min(len(kept), source.row_cells) <= memory
    if not (is_cheap and fits and 0 < len(kept) <= share * width):
        return limit
    fixed = np.where(is_open, 0.0, limit.positions(np.where(lower < upper, 0.0, lower)))
    parts, constants = [], np.zeros(height)
    for block in row_blocks(height, int(source.row_cells) + 1):
        rows = source.rows(np.arange(block.start, block.stop))
        parts.append(rows[:, kept] if sparse.issparse(rows) else rows.take(kept, 1))
        constants[block] = rows @ (risk.sign * fixed) if fixed.any() else 0.0
    offsets = constants if risk.offsets is None else constants + risk.offsets
    copy = in_memory(stacked(parts))
    survey = limit.survey
    return replace(
        limit,
        risk=replace(
            risk,
            source=copy,
            offsets=offsets if offsets.any() else None,
            origin=np.arange(height),
        ),
        survey=survey._replace(
            column_sizes=survey.column_sizes[kept],
            offset_size=survey.gross(fixed),
            column_means=survey.column_means[kept],
            offset_mean=survey.offset_mean + float(survey.column_means @ fixed),
            nonzeros_per_row=survey.nonzeros_per_row * len(kept) / width,
        ),
        mapping=limit.mapping[kept],
        base=limit.base[kept],
        given_unit=limit.unit,
    )
