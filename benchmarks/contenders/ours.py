"""pyomo_cvarcut, called as its users call it."""

import pyomo_cvarcut as cvarcut
from benchmarks.answer import MIP_GAP, TOLERANCE, ContenderAnswer
from benchmarks.models.case import PortfolioCase
from benchmarks.models.pyomo_cases import values, with_block


def solve(case: PortfolioCase, method: str = "auto") -> ContenderAnswer:
    options = {"mip_rel_gap": MIP_GAP} if case.max_names else None
    m = with_block(case)
    try:
        result = cvarcut.solve(
            m, tolerance=TOLERANCE, method=method, solver_options=options
        )
    except cvarcut.SolveError as error:
        if error.result.status == "infeasible":
            return ContenderAnswer(None)
        raise
    counts = {
        "iterations": result.iterations,
        "passes": result.passes,
        "cuts": len(m.risk.cuts),
    }
    return ContenderAnswer(values(m.x), counts)
