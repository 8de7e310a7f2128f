"""The Rockafellar-Uryasev reformulation, handed to HiGHS as one matrix.

On every family, its simplex method was faster than its interior-point method.
"""

from benchmarks import highs
from benchmarks.answer import ContenderAnswer
from benchmarks.models.case import PortfolioCase

prepare = PortfolioCase.scaled


def solve(case: PortfolioCase) -> ContenderAnswer:
    lp = highs.portfolio(case)
    highs.add_tail(lp, case.losses, case.tail_size, -case.income)
    columns = highs.optimum(lp)
    return ContenderAnswer(None if columns is None else columns[: case.instruments])
