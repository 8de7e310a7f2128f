"""A yardstick, not a solver: one product of the matrix with a vector."""

import numpy as np

from benchmarks.answer import Answer
from benchmarks.models.case import Case


def solve(case: Case) -> Answer:
    positions = np.ones(case.instruments)
    np.asarray(case.losses @ positions)
    return Answer(positions)
