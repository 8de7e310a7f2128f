"""The reformulation in CVXPY, on Clarabel with its faster factorisation."""

import cvxpy as cp

from benchmarks.answer import ContenderAnswer
from benchmarks.models.case import PortfolioCase

prepare = PortfolioCase.scaled


def solve(case: PortfolioCase) -> ContenderAnswer:
    x, threshold = cp.Variable(case.instruments), cp.Variable()
    excess = cp.sum(cp.pos(case.losses @ x - threshold))
    risk = threshold + excess / case.tail_size - case.income @ x
    constraints = [x >= case.lower, x <= case.upper]
    if case.budget is not None:
        constraints.append(cp.sum(x) == case.budget)
    if case.limit is None:
        problem = cp.Problem(cp.Minimize(risk), constraints)
    else:
        constraints.append(risk <= case.limit)
        problem = cp.Problem(cp.Maximize(case.profit @ x), constraints)
    problem.solve(solver=cp.CLARABEL, direct_solve_method="qdldl")
    if x.value is None and problem.status != cp.INFEASIBLE:
        raise RuntimeError(f"Clarabel: {problem.status}")
    return ContenderAnswer(x.value)
