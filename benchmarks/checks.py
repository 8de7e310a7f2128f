"""Judge an answer from the data alone, using nothing from the library."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from benchmarks import highs
from benchmarks.answer import TOLERANCE, ContenderAnswer
from benchmarks.models.case import Array, PortfolioCase
from benchmarks.models.published import Programme

SPARE_BAND = 100  # scenarios on each side, for positions that are only near-optimal
WIDENINGS = (1, 3, 9)


@dataclass(frozen=True)
class Score:
    objective: float  # higher is better: a profit, or a negated risk or cost
    limit_violation: float  # relative to the limit
    bound_violation: float  # absolute: bounds, budget, and names beyond those allowed

    @property
    def feasible(self) -> bool:
        # The margin is for rounding in an answer that uses the whole tolerance.
        return max(self.limit_violation, self.bound_violation) <= 1.01 * TOLERANCE

    def error(self, optimum: float) -> float:
        """The relative shortfall; negative if a violation bought more than is due."""
        return (optimum - self.objective) / (abs(optimum) or 1.0)


def score(case: PortfolioCase | Programme, answer: ContenderAnswer) -> Score | None:
    """None for "infeasible"."""
    x = answer.positions
    if x is None:
        return None
    if not np.isfinite(x).all():
        raise ValueError("the positions are not all finite")
    if isinstance(case, Programme):
        limited = [risk for risk in case.risks if risk.limit is not None]
        excesses = (_excess(case.value_of(risk, x), risk.limit) for risk in limited)
        violation = _bound_violation(case, x)
        return Score(-case.objective(x), max(excesses, default=0.0), violation)
    if case.limit is None:
        return Score(-case.risk(x), 0.0, _bound_violation(case, x))
    excess = _excess(case.risk(x), case.limit)
    return Score(float(case.profit @ x), excess, _bound_violation(case, x))


def objective_bound(case: PortfolioCase, x: Array) -> float:
    """An objective that no feasible portfolio beats: the optimum, if `x` is near it.

    It solves a relaxation of the reformulation. Scenarios near the value-at-risk of
    `x` keep their rows, worse ones are summed, and milder ones are dropped.
    """
    order = np.argsort(-(case.losses @ x))
    unit = abs(case.risk(x)) or 1.0
    # About one scenario ties at the value-at-risk per position off its bounds.
    free = np.count_nonzero((x > case.lower + TOLERANCE) & (x < case.upper - TOLERANCE))
    for widening in WIDENINGS:
        best, risk = _relaxation(case, order, widening * (free + SPARE_BAND), unit)
        if _excess(case.risk(best), risk) < TOLERANCE / 100:
            break  # the relaxation's answer is feasible, so the bound is tight
    return -risk if case.limit is None else float(case.profit @ best)


def _relaxation(
    case: PortfolioCase, worst_first: NDArray[np.intp], reach: int, unit: float
) -> tuple[Array, float]:
    deep = max(0, int(case.tail_size) - reach)
    band = case.losses[worst_first[deep : int(case.tail_size) + reach]]
    linear = case.losses[worst_first[:deep]].sum(axis=0) / case.tail_size - case.income
    lp = highs.portfolio(case, unit)
    highs.add_tail(lp, band / unit, case.tail_size, linear / unit, deep)
    lp.setOptionValue("solver", "ipm")
    columns = highs.optimum(lp)
    if columns is None:
        raise ValueError("no portfolio meets the limit")
    return columns[: case.instruments], unit * float(columns[case.instruments])


def _excess(risk: float, limit: float) -> float:
    return max(0.0, risk - limit) / (abs(limit) or 1.0)


def _bound_violation(case: PortfolioCase | Programme, x: Array) -> float:
    violations = [0.0, case.lower - x.min(), x.max() - case.upper]
    if case.budget is not None:
        violations.append(abs(x.sum() - case.budget))
    if isinstance(case, PortfolioCase) and case.max_names is not None:
        violations.append(np.sort(np.abs(x))[: -case.max_names].max(initial=0))
    return float(max(violations))
