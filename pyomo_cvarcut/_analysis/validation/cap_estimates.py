"""Carries the blocks' estimates through to all that their bodies are part of.

The value of a cap on new scenarios is its value with each body at its new risk.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._analysis.validation.caps import (
    Cap,
    blocks_by_body,
    holds_a_body,
    least_by_block,
)
from pyomo_cvarcut._analysis.validation.estimate import Estimate
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.convex_terms import TINY
from pyomo_cvarcut._problem.feasibility import FEASIBILITY
from pyomo_cvarcut._risk.limit import Limit
from pyomo_cvarcut._solve.reading.exact import Evaluator
from pyomo_cvarcut._solve.reading.translation import Translation


class RiskEstimates(NamedTuple):
    """Each has an entry for each block, or for each cap."""

    limit: Vector
    risk: Vector
    new_risk: Vector
    standard_error: Vector
    #: By how much a solve may let the risk exceed the limit.
    tolerance: Vector


class CapEstimator:
    """``limits`` has each block's, as it was stated."""

    def __init__(
        self, translation: Translation, limits: list[Limit], caps: list[Cap]
    ) -> None:
        self._caps, self._program = caps, translation.problem.program
        self._slopes = sparse.vstack([cap.slopes for cap in caps], "csr")
        self._variables = translation.arrays.variables
        self._tolerance = translation.tolerance
        self._blocks = blocks_by_body(translation.arrays)
        #: By column, the terms that have a body in them.
        self._terms = {
            column: auxiliary.expression
            for column, auxiliary in translation.arrays.auxiliaries.items()
            if self._blocks and holds_a_body(auxiliary.expression)
        }
        #: What each column adds to each block's risk, through its offset.
        shifts = (e.risk.measure.shift_rate * e.shift.coefficients for e in limits)
        self._shifts = sparse.vstack([sparse.csr_array(e[None]) for e in shifts], "csr")
        #: No chain of offsets that hold bodies is longer than this.
        self._depth = self._shifts[:, [*self._blocks, *self._terms]].nnz

    def read(
        self, z: Vector, estimates: list[Estimate]
    ) -> tuple[RiskEstimates, RiskEstimates]:
        """Those of the blocks and those of the caps, at the optimum z."""
        risks, new_risks, deviations, tolerances = (
            np.array([getattr(each, name) for each in estimates])
            for name in ("risk", "new_risk", "deviations", "tolerance")
        )
        at, count = partial(self._values, z, risks), len(estimates)
        own, new = at(0 * risks), at(gaps := new_risks - risks)
        errors = np.linalg.norm([at(gaps + e) - new for e in deviations.T], axis=0)
        of_rows = abs(at(self._tolerance * abs(risks)) - own)[2 * count :] + TINY
        of_rows += FEASIBILITY * (abs(self._slopes[count:]) @ abs(z))
        slack = np.concatenate([tolerances, tolerances, of_rows])
        limits = np.array([cap.side for cap in self._caps])
        limits[:count] -= self._slopes[:count] @ z
        of_blocks, of_caps = np.hsplit(np.array([own, new, errors, slack]), [count])
        least = least_by_block(self._caps, limits)
        return RiskEstimates(least, *of_blocks), RiskEstimates(limits, *of_caps)

    def _values(self, z: Vector, risks: Vector, rises: Vector) -> Vector:
        """Of each block and then of each cap, if the risks at z were so much higher."""
        moved, count = self._with_higher_bodies(z, rises), len(risks)
        risks = risks + rises + self._shifts @ (moved - z)
        values = self._slopes @ moved
        # A block's limit stays as it is at z, so what a body takes from it is risk.
        values[:count] = risks + (self._slopes @ (moved - z))[:count]
        if len(values) > count and (terms := self._program.terms) is not None:
            curved = terms.by_owner(terms.values(moved), len(self._program.row_upper))
            values += [0.0 if e.row is None else curved[e.row] for e in self._caps]
        return np.append(risks, values)

    def _with_higher_bodies(self, z: Vector, rises: Vector) -> Vector:
        moved, columns, blocks = z.copy(), [*self._blocks], [*self._blocks.values()]
        for _ in range(1 + min(self._depth, len(blocks))):
            moved[columns] = z[columns] + (rises + self._shifts @ (moved - z))[blocks]
            if self._terms:
                evaluate = Evaluator(self._variables, moved)
                moved[[*self._terms]] = list(map(evaluate, self._terms.values()))
        return moved
