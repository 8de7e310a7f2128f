"""The Rockafellar-Uryasev reformulation, handed to HiGHS as one matrix.

On every family, its simplex method was faster than its interior-point method.
"""

from benchmarks import highs
from benchmarks.answer import Answer
from benchmarks.models.case import Case

prepare = Case.scaled


def solve(case: Case) -> Answer:
    lp = highs.portfolio(case)
    highs.add_tail(lp, case.losses, case.tail_size, -case.income)
    columns = highs.optimum(lp)
    return Answer(None if columns is None else columns[: case.instruments])
