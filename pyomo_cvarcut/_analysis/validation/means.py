"""Refits the coefficients that were computed from a block's own column means.

Left as they are, they would tell each fold's solve about the scenarios that it lacks.
A linear form counts as such if most of its coefficients on a block's positions lie on
one straight line in the means, as yearly returns less a risk-free rate do.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._analysis.validation.folds import Split
from pyomo_cvarcut._analysis.validation.ransac import line_slopes
from pyomo_cvarcut._arrays import (
    Mask,
    Sparse,
    Vector,
    row_of_each_entry,
    scaled_columns,
    scaled_rows,
    sum_by,
    widened,
)
from pyomo_cvarcut._blocks.block_arrays import BlockArrays
from pyomo_cvarcut._blocks.state import BlockState
from pyomo_cvarcut._expressions.components import is_users
from pyomo_cvarcut._problem.problem import Problem, Program
from pyomo_cvarcut._risk.limit import Limit, LinearForm
from pyomo_cvarcut._solve.reading.translation import Translation

#: Means are equal if they differ by less than this share of a typical loss.
ROUNDING = 1e-6
#: The places of the first forms. Each block's limit and offset follow, and the rows.
NUMERATOR, DENOMINATOR, FIRST_SIDE = 0, 1, 2


class Refit(NamedTuple):
    """What one fold adds to the model's linear forms."""

    #: A row for each form, with its constant in the last column.
    changes: Sparse
    #: That of each block's limit.
    places: Mapping[BlockState, int]

    def applied(self, problem: Problem, blocks: list[BlockArrays]) -> Problem:
        """``blocks`` has one for each of its limits."""
        if not self.changes.nnz:
            return problem
        limits = []
        for limit, block in zip(problem.limits, blocks, strict=True):
            cap = limit.cap
            if not block.is_term:
                cap = self._moved(cap, self.places[block.state])
            limits.append(replace(limit, cap=cap, shift=self.shift(limit, block)))
        return Problem(self._program(problem.program), tuple(limits))

    def shift(self, limit: Limit, block: BlockArrays) -> LinearForm:
        return self._moved(limit.shift, self.places[block.state] + 1)

    def _program(self, program: Program) -> Program:
        goal = self._moved(LinearForm(program.cost, program.constant), NUMERATOR)
        if (divisor := program.denominator) is not None:
            divisor = replace(divisor, form=self._moved(divisor.form, DENOMINATOR))
        rows = self.changes[FIRST_SIDE + 2 * len(self.places) :]
        constants, labels = rows[:, [-1]].toarray()[:, 0], list(program.row_labels)
        for i in np.flatnonzero(np.diff(rows.indptr)):
            labels[i] = str(labels[i])  # Or else it would be checked as it was written.
        return replace(
            program,
            cost=goal.coefficients,
            constant=goal.constant,
            denominator=divisor,
            matrix=program.matrix + rows[:, :-1],
            row_lower=program.row_lower - constants,
            row_upper=program.row_upper - constants,
            row_labels=labels,
        )

    def _moved(self, form: LinearForm, place: int) -> LinearForm:
        if not self.changes.nnz:
            return form
        (change,) = self.changes[[place]].toarray()
        return LinearForm(form.coefficients + change[:-1], form.constant + change[-1])


class _Fit(NamedTuple):
    """The coefficients that follow one block's means."""

    block: BlockArrays
    #: Of the scenarios, and the means of the matrix's columns under them.
    weights: Vector
    means: Vector
    #: From the positions to the columns, and last to the constant.
    mapping: Sparse
    #: By form and column, the multiple of the mean that the coefficient holds.
    slopes: Sparse

    def changes(self, is_left_out: Mask) -> Sparse:
        """Of the forms, if the means are taken without these scenarios."""
        weights = self.weights * is_left_out
        moves = weights.sum() * self.means - _column_sums(self.block, weights)
        return scaled_columns(self.slopes, moves @ self.mapping / (1 - weights.sum()))


def refits(translation: Translation, splits: list[Split]) -> list[Refit]:
    """One for each fold. ``splits`` has one for each block."""
    blocks, forms = translation.arrays.each_block, _forms(translation)
    by_fold = [sparse.csr_array(forms.shape)] * splits[0].fold_count
    known: dict[tuple[int, int], Vector] = {}  # Blocks often share their scenarios.
    for block, own in zip(blocks, splits, strict=True):
        for weights in _weightings(block.snapshot.losses.probabilities):
            key = id(block.snapshot.losses.source), hash(weights.tobytes())
            if key not in known:
                known[key] = _column_sums(block, weights)
            if (fit := _fitted(forms, block, weights, known[key])).slopes.nnz:
                forms = forms - forms * (fit.slopes != 0)  # None is refitted twice.
                by_fold = [
                    e + fit.changes(own.left_out(i)) for i, e in enumerate(by_fold)
                ]
    places = {block.state: FIRST_SIDE + 2 * i for i, block in enumerate(blocks)}
    return [Refit(changes, places) for changes in by_fold]


def _forms(translation: Translation) -> Sparse:
    """Their coefficients, with an empty column for the constants."""
    program = translation.problem.program
    goal = np.zeros((FIRST_SIDE, program.width))
    goal[NUMERATOR] = program.cost
    if program.denominator is not None:
        goal[DENOMINATOR] = program.denominator.form.coefficients
    sides = [block.sides.matrix for block in translation.arrays.each_block]
    # An auxiliary variable takes the value of its term as that was written.
    is_own = np.array(list(map(is_users, program.row_labels)), float)
    parts = sparse.csr_array(goal), *sides, scaled_rows(program.matrix, is_own)
    forms = sparse.vstack([widened(part, program.width + 1) for part in parts], "csr")
    forms.eliminate_zeros()
    return forms


def _weightings(chances: Vector) -> list[Vector]:
    """A mean may have been taken without the probabilities."""
    equal = np.full(len(chances), 1 / len(chances))
    return [chances, equal] if np.ptp(chances) else [equal]


def _column_sums(block: BlockArrays, weights: Vector) -> Vector:
    risk = block.snapshot.losses
    of_rows = weights[risk.row_owners]
    rows = np.flatnonzero(of_rows)
    return risk.source.weighted_sum(rows, of_rows[rows])


def _fitted(forms: Sparse, block: BlockArrays, weights: Vector, means: Vector) -> _Fit:
    (matrix, base), width = block.positions, forms.shape[1] - 1
    is_position = np.ones(len(base))
    is_position[len(base) - len(block.state.definition.shift_as_position) :] = 0.0
    mapping = sparse.hstack([widened(matrix, width), sparse.csr_array(base[:, None])])
    mapping = scaled_rows(sparse.csr_array(mapping), is_position)
    is_held = is_position @ abs(mapping) > 0
    entries = np.flatnonzero(is_held[forms.indices])
    rows, columns = row_of_each_entry(forms)[entries], forms.indices[entries]
    amounts = (is_position @ mapping)[columns]
    amounts[amounts == 0] = 1.0
    sizes = (block.survey.column_sizes + abs(means)) @ abs(mapping)
    # Purchases and sales have lines of their own, since both pay the same fee.
    slopes = line_slopes(
        2 * rows + (amounts < 0),
        (means @ mapping)[columns] / amounts,
        forms.data[entries] / amounts,
        ROUNDING * sizes[columns] / abs(amounts),
    )
    # A form that has most positions is taken to have their constant parts too.
    counts = sum_by(rows, 1.0 * (slopes != 0))
    whole = np.flatnonzero(2 * counts > is_held[:-1].sum())
    slopes = np.append(slopes, sum_by(rows, slopes)[whole] / counts[whole])
    rows, columns = np.append(rows, whole), np.append(columns, [width] * len(whole))
    found = sparse.csr_array((slopes, (rows, columns.astype(np.intp))), forms.shape)
    found.eliminate_zeros()
    return _Fit(block, weights, means, mapping, found)
