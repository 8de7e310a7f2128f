"""Tightens some components of a model in its problem, and leaves the model as it is."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._solve.reading.translation import Translation

#: Components, each with the amount to tighten it by: a block for its own limit, a
#: constraint with one side for that side, or a block's body for its upper bound.
Margins = Sequence[tuple[Any, float]]


def lowered(translation: Translation, margins: Margins) -> Problem:
    """The translation's problem. It may be of any reading of the margins' model."""
    problem, by_id = translation.problem, {id(part): size for part, size in margins}
    if not by_id:
        return problem
    program = problem.program
    of_rows, of_columns = (
        np.array([by_id.get(id(label), 0.0) for label in labels])
        for labels in (program.row_labels, program.column_labels)
    )
    of_rows /= abs(program.row_units)
    program = replace(
        program,
        row_lower=program.row_lower + of_rows,
        row_upper=program.row_upper - of_rows,
        upper=program.upper - of_columns,
    )
    limits = (
        limit if entry.is_term else limit.lowered(by_id.get(id(entry.state.block), 0.0))
        for limit, entry in zip(problem.limits, translation.arrays.blocks, strict=True)
    )
    return Problem(program, tuple(limits))
