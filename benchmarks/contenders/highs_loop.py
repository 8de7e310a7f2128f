"""The paper's loop on raw highspy: warm re-solves, selection, no Pyomo."""

from itertools import count

import numpy as np

from benchmarks import highs
from benchmarks.answer import TOLERANCE, ContenderAnswer
from benchmarks.models.case import Array, PortfolioCase


def solve(case: PortfolioCase) -> ContenderAnswer:
    n = case.instruments
    first_cut = _cut(case, np.full(n, 1 / n)) if case.limit is None else None
    # Cuts are scaled to the limit, or HiGHS's own tolerance would stall the loop.
    unit = abs(case.limit if first_cut is None else first_cut.mean()) or 1.0
    lp = highs.portfolio(case, unit)

    def add(cut: Array) -> None:
        lp.addRow(-highs.INF, 0, n + 1, np.arange(n + 1), np.r_[cut / unit, -1])

    if first_cut is not None:
        add(first_cut)  # without it the least risk is unbounded
    rounds = count(1)
    while (columns := highs.optimum(lp)) is not None:
        iteration = next(rounds)
        x, limit = columns[:n], columns[n] * unit
        cut = _cut(case, x)
        if cut @ x - limit <= TOLERANCE * (abs(limit) or unit):
            return ContenderAnswer(x, {"iterations": iteration})
        add(cut)
    return ContenderAnswer(None)


def _cut(case: PortfolioCase, x: Array) -> Array:
    size = int(np.ceil(case.tail_size))
    worst = np.argpartition(case.losses @ x, -size)[-size:]
    weights = np.ones(size)
    weights[0] -= size - case.tail_size  # argpartition puts the mildest first
    return weights @ case.losses[worst] / case.tail_size - case.income
