"""The best ratio so far, and what the steps prove of any other.

A step at a level bounds ``f - level * g`` from below by some b. That says two things:

- If b <= 0, no ratio is below ``level + b / floor``. The *floor* is the least g of any
  point whose ratio is below the level.
- If b > 0, a point with a ratio below a higher level has ``g >= b / (higher - level)``.
  So steps below the optimum prove floors for those above it.
"""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._algorithms.monitor import PrimalDualBounds
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.problem import Program

#: A number is as good as 0 up to this share of its terms, or of one unit.
ZERO = 1e-7
#: No tolerance takes a point further below a bound than this share.
REFUTED = 1e-3


class RatioBounds:
    def __init__(self, program: Program) -> None:
        assert program.denominator is not None
        self._program, self._denominator = program, program.denominator
        self._numerator = replace(program, denominator=None)
        self.best: Answer | None = None
        self.bound = -np.inf
        #: A positive bound on the denominator, or on the numerator over a concave one.
        #: It comes from a rough solve, and serves where no step has proved a floor.
        self.least_risk = 1.0
        #: The ratio and the denominator at the optimum of a relaxation.
        self._relaxed = -np.inf, 1.0
        #: Each level whose step has a positive bound, with that bound.
        self._surpluses: dict[float, float] = {}

    @property
    def objective(self) -> float:
        return np.inf if self.best is None else self.best.objective

    def ratio(self, z: Vector) -> float:
        """Infinite unless a step at this level would be convex."""
        numerator = self._numerator
        has_gain = numerator.objective(z) < -ZERO * numerator.objective_size(z)
        is_usable = has_gain or not self._denominator.is_gain
        return self._program.objective(z) if is_usable else np.inf

    def risk(self, z: Vector) -> float:
        """What :attr:`least_risk` is a bound on."""
        if self._denominator.is_concave:
            return self._numerator.objective(z)
        return self._denominator.form.at(z)

    def floor(self, level: float) -> float:
        if level <= self._relaxed[0]:  # No ratio is below it, so any floor holds.
            return self._relaxed[1]
        pairs = self._surpluses.items()
        proved = [
            surplus / (level - lower) for lower, surplus in pairs if lower < level
        ]
        rough = self.least_risk / (level if self._denominator.is_concave else 1.0)
        return max(proved, default=rough)

    def offer(self, found: Answer) -> None:
        """Of two that are as good, it keeps the later, which goes with the duals."""
        ratio = np.inf if found.point is None else self.ratio(found.point)
        if ratio < np.inf and ratio - 1e-9 * abs(ratio) <= self.objective:
            self.best = replace(found, objective=ratio)

    def note_step(self, level: float, bound: float) -> None:
        """``bound`` is on the objective of the step, as :meth:`step` has it."""
        self.bound = self.primal_dual(level, bound).dual

    def note_relaxation(self, relaxed: "RatioBounds") -> None:
        """Once its search has found the optimum."""
        assert relaxed.best is not None and relaxed.best.point is not None
        self._relaxed = relaxed.objective, self._denominator.form.at(relaxed.best.point)
        self.least_risk = relaxed.least_risk

    def note_surplus(self, level: float, surplus: float) -> None:
        """It is a bound on ``f - level * g``."""
        if 0 < surplus < np.inf:
            self._surpluses[level] = surplus

    def check_least_risk(self, z: Vector | None) -> None:
        """A point below the least risk refutes it, and the bounds that rest on it."""
        if (
            z is not None
            and 0 < (risk := self.risk(z)) < (1 - REFUTED) * self.least_risk
        ):
            self.least_risk, self.bound = risk / 2, -np.inf

    def step(self, level: float) -> Program:
        """Its objective is about the floor times the ratio, so gaps mean the same."""
        if level == np.inf:
            return self._program.with_cost(-self._denominator.form.coefficients)
        program, floor = self._program.less_denominator(level), self.floor(level)
        return replace(
            program,
            constant=program.constant + level * floor,
            objective_unit=program.objective_unit / floor,
        )

    def primal_dual(self, level: float, of_step: float) -> PrimalDualBounds:
        """Of the ratio, given a bound on the objective of the step at this level."""
        bound = -np.inf if level == np.inf else min(level, of_step / self.floor(level))
        return PrimalDualBounds(self.objective, max(self.bound, bound))
