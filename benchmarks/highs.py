"""Linear programmes on raw highspy, shared by two contenders and the checks."""

import highspy
import numpy as np
from scipy import sparse

from benchmarks.models.case import Array, PortfolioCase

INF = highspy.kHighsInf


def quiet() -> highspy.Highs:
    """Without presolve, which finds nothing to remove here and takes long to see so."""
    lp = highspy.Highs()
    lp.silent()
    lp.setOptionValue("presolve", "off")
    return lp


def portfolio(case: PortfolioCase, unit: float = 1.0) -> highspy.Highs:
    """A minimisation over the positions and one more column: the risk, in `unit`s."""
    if case.max_names is not None:
        raise NotImplementedError("only the Pyomo models limit the number of names")
    n = case.instruments
    lp = quiet()
    lp.addVars(n, np.full(n, case.lower), np.full(n, case.upper))
    if case.limit is None:
        lp.addVar(-INF, INF)
        lp.changeColCost(n, 1.0)
    else:
        lp.addVar(case.limit / unit, case.limit / unit)
        lp.changeColsCost(n, np.arange(n), -case.profit / profit_unit(case))
    if case.budget is not None:
        lp.addRow(case.budget, case.budget, n, np.arange(n), np.ones(n))
    return lp


def profit_unit(case: PortfolioCase) -> float:
    """HiGHS's tolerances are absolute, so profits are given to it near one."""
    return float(np.abs(case.profit).max()) or 1.0


def add_tail(
    lp: highspy.Highs, losses: Array, tail_size: float, linear: Array, deep: int = 0
) -> None:
    """Add `linear @ x + (1 - deep / k) v + sum(u) / k <= risk`, for k = `tail_size`.

    `v` is free, and `u >= max(losses @ x - v, 0)`.
    """
    rows = losses.shape[0]
    lp.addVar(-INF, INF)
    lp.addVars(rows, np.zeros(rows), np.full(rows, INF))
    risk_and_v = sparse.csr_array(np.tile([0.0, -1.0], (rows, 1)))
    excess = [sparse.csr_array(losses), risk_and_v, -sparse.eye_array(rows).tocsr()]
    add_rows(lp, sparse.hstack(excess, format="csr"))
    limit_row = np.r_[linear, -1, 1 - deep / tail_size, np.full(rows, 1 / tail_size)]
    add_rows(lp, sparse.csr_array(limit_row[None]))


def add_rows(lp: highspy.Highs, rows: sparse.csr_array) -> None:
    """Add `rows @ columns <= 0`."""
    count = rows.shape[0]
    bounds = np.full(count, -INF), np.zeros(count)
    status = lp.addRows(count, *bounds, rows.nnz, rows.indptr, rows.indices, rows.data)
    if status == highspy.HighsStatus.kError:
        raise RuntimeError("HiGHS refused the rows")


def optimum(lp: highspy.Highs) -> Array | None:
    """The values of all columns, or None if there is no feasible point."""
    lp.run()
    status = lp.getModelStatus()
    if status == highspy.HighsModelStatus.kInfeasible:
        return None
    if status != highspy.HighsModelStatus.kOptimal:
        raise RuntimeError(f"HiGHS: {lp.modelStatusToString(status)}")
    return np.array(lp.getSolution().col_value)
