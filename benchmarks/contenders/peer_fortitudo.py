"""fortitudo.tech's Benders method. It minimises CVaR and cannot limit it.

It scales returns itself, and is slower on ones that have been scaled for it.
"""

import numpy as np
from fortitudo.tech import MeanCVaR

from benchmarks.answer import TOLERANCE, ContenderAnswer
from benchmarks.models.case import PortfolioCase


def solve(case: PortfolioCase) -> ContenderAnswer:
    if case.limit is not None:
        raise NotImplementedError("fortitudo.tech takes no CVaR limit")
    if case.budget != 1:
        raise NotImplementedError("fortitudo.tech's positions sum to one")
    n = case.instruments
    rows, sides = -np.eye(n), np.full(n, -case.lower)
    # Its bounds are rows, so leave out upper ones that the budget implies.
    if case.upper < case.budget - (n - 1) * case.lower:
        rows, sides = np.r_[rows, np.eye(n)], np.r_[sides, np.full(n, case.upper)]
    optimiser = MeanCVaR(
        -case.net_losses(),
        G=rows,
        h=sides,
        alpha=case.confidence,
        # By default it measures deviation from the mean, and to more digits than we do.
        options={"demean": False, "reltol": TOLERANCE},
    )
    return ContenderAnswer(optimiser.efficient_portfolio()[:, 0])
