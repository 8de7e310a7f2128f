"""The dual of the reformulation on raw highspy: a row per position, and no more.

That is the dual of the least CVaR for a given profit. A limit takes a few warm solves,
in which Newton's method finds the profit that it allows.
"""

import highspy
import numpy as np
from scipy import sparse

from benchmarks import highs
from benchmarks.answer import TOLERANCE, ContenderAnswer
from benchmarks.models.case import Array, PortfolioCase

MOST_SOLVES = 100

prepare = PortfolioCase.scaled


def solve(case: PortfolioCase) -> ContenderAnswer:
    lp = _dual(case)
    if case.limit is None:
        return ContenderAnswer(_positions(lp))
    most = _most_profit(case)
    # The first solve takes the price of profit as given, which is the easier problem.
    price = abs(case.limit) / (abs(most) or 1.0)
    lp.changeColBounds(0, price, price)
    for solves in range(1, MOST_SOLVES):
        x = _positions(lp)
        profit, price = case.profit @ x, lp.getSolution().col_value[0]
        room, counts = case.limit - case.risk(x), {"iterations": solves}
        is_at_most = room > 0 and profit >= most - 1e-9 * abs(most)
        if abs(room) <= TOLERANCE * abs(case.limit) or is_at_most:
            return ContenderAnswer(x, counts)
        if price <= 0 and room < 0:
            return ContenderAnswer(None)
        lp.changeColBounds(0, 0, highs.INF)
        lp.changeColCost(0, -min(most, profit + room / max(price, 1e-12)))
    raise RuntimeError("Newton's method does not settle")


def _dual(case: PortfolioCase) -> highspy.Highs:
    """Columns: the prices of profit, budget and bounds, then the scenarios' weights."""
    count, n = case.scenarios, case.instruments
    lp = highs.quiet()
    sides = np.append(case.income, 1.0)
    lp.addRows(n + 1, sides, sides, 0, np.zeros(n + 1), [], [])
    eye, budget = sparse.eye_array(n), highs.INF if case.budget is not None else 0.0
    prices = sparse.vstack([[-case.profit], [-np.ones(n)], -eye, eye])
    weights = sparse.csr_array(np.c_[case.losses, np.ones(count)])
    columns = sparse.vstack(
        [sparse.hstack([prices, np.zeros((2 * n + 2, 1))]), weights], "csr"
    )
    gains = np.r_[
        0, case.budget or 0, [case.lower] * n, [-case.upper] * n, np.zeros(count)
    ]
    lower = np.r_[0, -budget, np.zeros(2 * n + count)]
    upper = np.r_[0, budget, [highs.INF] * (2 * n), np.full(count, 1 / case.tail_size)]
    entries = columns.nnz, columns.indptr, columns.indices, columns.data
    lp.addCols(len(gains), -gains, lower, upper, *entries)
    return lp


def _positions(lp: highspy.Highs) -> Array:
    highs.optimum(lp)
    return np.array(lp.getSolution().row_dual[:-1])


def _most_profit(case: PortfolioCase) -> float:
    columns = highs.optimum(highs.portfolio(case))
    assert columns is not None
    return float(case.profit @ columns[:-1])
