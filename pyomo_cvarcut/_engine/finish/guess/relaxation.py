"""States a problem on its bands in the form that the interior-point method takes.

Its variables are the free columns, then each limit's thresholds, then an overrun for
each limit. An overrun is dear but allowed: a sample may be unable to meet a limit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Mask, Vector, dense
from pyomo_cvarcut._engine.cost_model import Budget, Overrun
from pyomo_cvarcut._engine.finish.band import Band
from pyomo_cvarcut._engine.finish.guess.free_columns import FreeColumns
from pyomo_cvarcut._engine.finish.guess.hinge_sum import SPARSE_BELOW, HingeSum
from pyomo_cvarcut._engine.finish.guess.interior import InteriorSolution, minimise
from pyomo_cvarcut._engine.master.backend import Prices
from pyomo_cvarcut._engine.problem import Problem, Program
from pyomo_cvarcut._risk.limit import Limit

OVERRUN_PRICE = 1e4
#: For rough answers single precision will do, and it halves the time.
SINGLE_PRECISION_FROM = 1e-3


class Estimate(NamedTuple):
    """A point of the whole program, with each limit's thresholds."""

    point: Vector
    thresholds: list[Vector]


def solve_on_bands(
    problem: Problem,
    columns: FreeColumns,
    bands: list[tuple[Band, Mask]],
    start: Estimate,
    accuracy: float,
    budget: Budget,
) -> tuple[Estimate, Prices] | None:
    """Give each band's chosen scenarios hinges, and improve on the start.

    Also returns the prices of all columns and rows.
    """
    small = columns.restrict(problem)
    firsts = small.program.width + np.cumsum([0, *map(len, start.thresholds)])
    parts = [
        _Part(limit, *band, np.arange(firsts[i], firsts[i + 1]))
        for i, (limit, band) in enumerate(zip(small.limits, bands, strict=True))
    ]
    width = firsts[-1] + len(parts)
    precision = np.float32 if accuracy >= SINGLE_PRECISION_FROM else np.float64
    groups = [
        part.group(firsts[-1] + i, width, precision) for i, part in enumerate(parts)
    ]
    scaled = (v / part.unit for v, part in zip(start.thresholds, parts, strict=True))
    y = np.concatenate([start.point[columns.free], *scaled])
    solved = solve_with_overruns(small.program, groups, y, accuracy, budget)
    if solved is None:
        return None

    point = columns.whole(solved.y[: small.program.width])
    costs = problem.program.gradient(point) - solved.row_duals @ problem.program.matrix
    for limit, part, price, duals in zip(
        problem.limits, parts, solved.prices, solved.hinge_duals, strict=True
    ):
        gradient = part.base.gradient + (duals / price) @ part.hinges.matrix
        excess = limit.excess(replace(part.base, gradient=gradient))
        costs += price / part.unit * excess.coefficients
    return Estimate(point, [part.unit * solved.y[part.own] for part in parts]), Prices(
        costs, solved.row_duals
    )


def solve_with_overruns(
    program: Program,
    groups: list[HingeSum],
    start: Vector,
    accuracy: float,
    budget: Budget,
) -> InteriorSolution | None:
    """From a start for all but the overruns."""
    y = np.append(start, np.zeros(len(groups)))
    try:
        return minimise(
            _extended(program, len(y), len(groups)), groups, y, accuracy, budget
        )
    except Overrun:
        return None


def _extended(program: Program, width: int, overruns: int) -> Program:
    cost = np.append(program.cost, np.zeros(width - program.width))
    cost[-overruns:] = OVERRUN_PRICE
    extended = program.with_cost(cost)
    extended.lower[-overruns:] = 0.0
    if program.hessian is None:
        return extended
    hessian = program.hessian.copy()
    hessian.resize((width, width))
    return replace(extended, hessian=hessian)


class _Part:
    """One limit. Its thresholds are the columns ``own``, measured in ``unit``."""

    def __init__(self, limit: Limit, band: Band, chosen: Mask, own: Indices) -> None:
        self._limit, self.own = limit, own
        self.base, self._on_thresholds = band.base()
        self.hinges = band.admit(chosen)
        self.unit = limit.loss_size(self.base) or 1.0

    def group(self, overrun: int, width: int, precision: type) -> HingeSum:
        """Each piece becomes a hinge of its own.

        That overstates the risk only where two rows of one scenario both exceed the
        threshold, which is rare.
        """
        limit, hinges, unit = self._limit, self.hinges, self.unit
        on_z, count = limit.on_columns(hinges.matrix, 1 / unit), len(hinges.owners)
        if not sparse.issparse(on_z) or on_z.nnz > SPARSE_BELOW * count * on_z.shape[1]:
            on_z = np.ascontiguousarray(dense(on_z), precision)
        excess, linear = limit.excess(self.base), np.zeros(width)
        linear[: len(excess.coefficients)] = excess.coefficients / unit
        linear[self.own], linear[overrun] = self._on_thresholds, -1.0
        return HingeSum(
            columns=limit.columns,
            matrix=on_z,
            thresholds=self.own[hinges.levels],
            slopes=hinges.slopes,
            constants=(hinges.matrix @ limit.base + hinges.constants) / unit,
            weights=hinges.weights[hinges.owners],
            linear=linear,
            upper=-excess.constant / unit,
        )
