"""A yardstick, not a solver: one product of the matrix with a vector."""

import numpy as np

from benchmarks.answer import ContenderAnswer
from benchmarks.models.case import PortfolioCase


def solve(case: PortfolioCase) -> ContenderAnswer:
    positions = np.ones(case.instruments)
    np.asarray(case.losses @ positions)
    return ContenderAnswer(positions)
