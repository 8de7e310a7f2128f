"""The duals of a problem, and the reduced costs that they give.

With duals ``y`` of the rows ``A z``, and multipliers ``m`` of cuts, the Lagrangian is

    objective's tangent at the point - y @ (A z - sides) + sum_k m[k] * excess_k(z),

where ``excess_k`` is by how much cut k exceeds its limit. It is linear in z, lies below
the objective at every feasible point, and has the reduced costs as its coefficients.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from pyomo_cvarcut._arrays import Vector, weighted_rows
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE
from pyomo_cvarcut._problem.problem import Problem, Program
from pyomo_cvarcut._risk.function import Cut
from pyomo_cvarcut._risk.limit import LinearForm

#: On a variable without a bound, a reduced cost up to this counts as rounding. It is a
#: share of the terms that cancel in it, if those add up to more than 1.
ROUNDING = 1e-7
#: A column beyond this has drifted, so that even such a cost adds up on its way back.
DRIFTED = 1e5

#: Cuts, each with the rate at which the objective would fall if it were loosened.
#: A cut is None where the duals were too inexact to make a valid one, and its rate is
#: NaN where they were plainly wrong.
Multipliers: TypeAlias = list[tuple[float, Cut | None]]


def on_risk(pairs: Multipliers) -> Multipliers:
    """Without the feasibility cuts, which no limit loosens."""
    return [(rate, cut) for rate, cut in pairs if not (cut and cut.is_feasibility)]


def on_domain(pairs: Multipliers) -> list[tuple[float, Cut]]:
    """The feasibility cuts alone."""
    return [(rate, cut) for rate, cut in pairs if cut and cut.is_feasibility]


class Prices(NamedTuple):
    """The reduced costs of a program's columns, and the duals of its rows."""

    costs: Vector
    rows: Vector


@dataclass(frozen=True, eq=False)
class Duals:
    """Those of a continuous problem, or of an integer problem's relaxation."""

    point: Vector
    #: d objective / d right-hand side. NaN where the solver gave none.
    rows: Vector
    #: One entry per limit.
    cuts: list[Multipliers]
    nonlinear: Vector = field(default_factory=lambda: np.zeros(0))
    #: Where the tangents of the program's terms go with these duals.
    ratios: Vector = field(default_factory=lambda: np.zeros(0))
    #: Whether they come from the interior-point method, and so belong to no basis.
    are_interior: bool = False

    @property
    def has_cuts(self) -> bool:
        """Whether each dual of a limit has its cut."""
        return all(cut is not None for pairs in self.cuts for _, cut in pairs)

    @property
    def are_complete(self) -> bool:
        return self.has_cuts and not np.isnan(self.rows).any()

    @property
    def are_wrong(self) -> bool:
        return any(np.isnan(rate) for pairs in self.cuts for rate, _ in pairs)

    def price(self, limit: int) -> float:
        """By how much the scaled objective falls when the limit rises by one."""
        return float(sum(multiplier for multiplier, _ in on_risk(self.cuts[limit])))

    def scaled(self, factor: float) -> "Duals":
        """For an objective that is multiplied by this."""
        cuts = [[(factor * rate, cut) for rate, cut in pairs] for pairs in self.cuts]
        rows, nonlinear = factor * self.rows, factor * self.nonlinear
        return replace(self, rows=rows, cuts=cuts, nonlinear=nonlinear)

    def without_objective(self, program: Program) -> "Duals":
        """From a solve of its constraints alone: with ratios for all of its terms."""
        if program.terms is None:
            return self
        ratios = program.ratios(self.point)
        ratios[program.terms.owners != OBJECTIVE] = self.ratios
        return replace(self, ratios=ratios)

    def limit_prices(self) -> Vector:
        """Each limit's price, or 0 where it is not known."""
        return np.nan_to_num([self.price(i) for i in range(len(self.cuts))])

    def prices(self, problem: Problem) -> Prices:
        return Prices(self.lagrangian(problem).coefficients, np.nan_to_num(self.rows))

    def bound(self, problem: Problem, most_rounding: float = np.inf) -> float:
        """No feasible point is better. Minus infinity if the duals show nothing."""
        below = self.lagrangian(problem)
        rounding = np.minimum(self.rounding(problem), most_rounding)
        return least(below, problem.program, self.point, rounding, 1e3)

    def rounding(self, problem: Problem) -> Vector:
        """What each reduced cost may be off by."""
        return ROUNDING * np.maximum(1.0, self.term_sizes(problem))

    def term_sizes(self, problem: Problem) -> Vector:
        """Of the terms that add up to each reduced cost."""
        program = problem.program
        terms = abs(program.gradient(self.point))
        terms = terms + abs(np.nan_to_num(self.rows)) @ abs(program.matrix)
        for i, limit in enumerate(problem.limits):
            terms += np.nan_to_num(self.price(i)) * limit.column_sizes
        return terms

    def lagrangian(self, problem: Problem) -> LinearForm:
        program, z = problem.program.linearised(self.ratios), self.point
        slope = program.gradient(z)
        sides = np.where(self.rows > 0, program.row_lower, program.row_upper)
        rows = np.where(np.isfinite(sides), np.nan_to_num(self.rows), 0.0)
        constant = program.objective(z) - slope @ z
        constant += rows @ np.where(rows != 0, sides, 0.0)
        coefficients = slope - weighted_rows(rows, program.matrix)
        for limit, pairs in zip(problem.limits, self.cuts, strict=True):
            for multiplier, cut in pairs:
                if cut is not None:
                    excess = limit.excess(cut)
                    coefficients = coefficients + multiplier * excess.coefficients
                    constant += multiplier * excess.constant
        return LinearForm(coefficients, float(constant))


def least(
    below: LinearForm, program: Program, z: Vector, negligible: Vector, far: float
) -> float:
    """The least value within the bounds.

    A column stays as in z if its cost is ``negligible`` and its bound is ``far``.
    """
    costs = below.coefficients
    lowest: Vector = np.where(costs > 0, program.lower, program.upper)
    stays = (abs(lowest) >= far) & (abs(costs) <= negligible)
    kept = np.where(costs * z > 0, np.clip(z, -DRIFTED, DRIFTED), z)
    return below.at(np.where(stays, kept, lowest))
