"""The Rockafellar-Uryasev reformulation, written by hand in Pyomo for appsi_highs."""

import pyomo.environ as pyo

from benchmarks.answer import MIP_GAP, ContenderAnswer
from benchmarks.models.case import PortfolioCase
from benchmarks.models.expressions import fast_dot
from benchmarks.models.pyomo_cases import values, without_risk


def prepare(case: PortfolioCase) -> PortfolioCase:
    """HiGHS branches faster on returns as they come."""
    return case if case.max_names else case.scaled()


def solve(case: PortfolioCase) -> ContenderAnswer:
    m, scenarios = without_risk(case), range(case.scenarios)
    x = list(m.x.values())
    m.threshold = pyo.Var()
    m.excess = pyo.Var(scenarios, domain=pyo.NonNegativeReals)
    m.tail = pyo.Constraint(
        scenarios,
        rule=lambda m, j: fast_dot(case.losses[j], x) - m.threshold - m.excess[j] <= 0,
    )
    risk = m.threshold + pyo.quicksum(m.excess.values()) / case.tail_size
    m.risk = pyo.Constraint(expr=risk - fast_dot(case.income, x) <= m.limit)
    options = {
        "mip_rel_gap": MIP_GAP,
        "presolve": "choose" if case.max_names else "off",
    }
    results = pyo.SolverFactory("appsi_highs").solve(
        m, load_solutions=False, options=options
    )
    if results.solver.termination_condition == pyo.TerminationCondition.infeasible:
        return ContenderAnswer(None)
    pyo.assert_optimal_termination(results)
    m.solutions.load_from(results)
    return ContenderAnswer(values(m.x))
