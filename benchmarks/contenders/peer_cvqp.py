"""CVQP's operator splitting, at its default tolerances and at ours."""

import cvqp
import numpy as np
from scipy import sparse

from benchmarks.answer import TOLERANCE, ContenderAnswer
from benchmarks.models.case import Array, PortfolioCase

#: Its tolerances bound residuals. These leave an excess risk near ours, or above.
TIGHT = cvqp.Settings(abstol=TOLERANCE / 10, reltol=TOLERANCE)


def prepare(case: PortfolioCase) -> PortfolioCase:
    """Of five choices of units, these gave it the smallest errors."""
    if case.limit is None or case.premium is not None:
        return case.scaled()
    return case.scaled(abs(case.limit), top_profit=0.1)


def solve(
    case: PortfolioCase, settings: cvqp.Settings | None = None
) -> ContenderAnswer:
    n = case.instruments
    rows = np.eye(n)
    lower, upper = np.full(n, case.lower), np.full(n, case.upper)
    if case.budget is not None:
        rows = np.vstack([rows, np.ones(n)])
        lower, upper = np.r_[lower, case.budget], np.r_[upper, case.budget]
    losses, cost, limit = case.net_losses(), -case.profit, case.limit
    if limit is None:
        # Minimise a further variable t, with CVaR(losses - t) <= 0.
        losses = np.c_[losses, np.full(case.scenarios, -1.0)]
        rows = np.c_[rows, np.zeros(len(rows))]
        cost, limit = np.r_[np.zeros(n), 1.0], 0.0
    result = cvqp.solve(
        P=None,
        q=cost,
        A=losses,
        B=sparse.csr_matrix(rows),
        l=lower,
        u=upper,
        beta=case.confidence,
        kappa=limit,
        settings=settings,
    )
    return ContenderAnswer(result.x[:n], {"iterations": result.iterations})


def solve_tight(case: PortfolioCase) -> ContenderAnswer:
    return solve(case, TIGHT)


def mean_variance(returns: Array, limit: float) -> float:
    """The optimum of `spellings.mean_variance`, at tight tolerances."""
    n, means, covariance = returns.shape[1], returns.mean(axis=0), np.cov(returns.T)
    x = cvqp.solve(
        P=covariance,
        q=-means,
        A=-returns,
        B=sparse.vstack([sparse.eye(n), np.ones((1, n))], "csr"),
        l=np.r_[np.zeros(n), 1],
        u=np.r_[np.full(n, np.inf), 1],
        beta=0.95,
        kappa=limit,
        settings=TIGHT,
    ).x
    return means @ x - x @ covariance @ x / 2
