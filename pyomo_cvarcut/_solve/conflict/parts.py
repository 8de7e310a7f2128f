"""The parts of a problem that a conflict can be made of, and a problem with fewer."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_cvarcut._arrays import Mask
from pyomo_cvarcut._problem.problem import Problem


class ByPart(NamedTuple):
    """An entry for each part. As one array, they come in this order."""

    #: A column stands for its bounds. Whether it is integer is no part.
    columns: NDArray
    rows: NDArray
    nonlinear: NDArray
    limits: NDArray

    @classmethod
    def of(cls, problem: Problem, entries: NDArray) -> "ByPart":
        program = problem.program
        nonlinear = len(program.nonlinear.constraints) if program.nonlinear else 0
        ends = np.cumsum([program.width, len(program.row_upper), nonlinear])
        return cls(*np.split(entries, ends))


def only(problem: Problem, is_kept: Mask) -> Problem:
    """With those parts alone. Rows and columns keep their places, without sides."""
    program, kept = problem.program, ByPart.of(problem, is_kept)
    program = replace(
        program,
        lower=np.where(kept.columns, program.lower, -np.inf),
        upper=np.where(kept.columns, program.upper, np.inf),
        nonlinear=program.nonlinear and program.nonlinear.only(kept.nonlinear),
    )
    limits = tuple(problem.limits[i] for i in np.flatnonzero(kept.limits))
    return Problem(program.without_rows(~kept.rows), limits)
