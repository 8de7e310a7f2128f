"""Estimates of work from sizes alone, for choosing between methods.

Work is counted in seconds of a reference machine, but no clock is read, so a model
always takes the same path. Only ratios matter, and only to within a small factor: the
controller drops a strategy that costs several times its estimate.

The rates come from timings on two AMD EPYC cores. The benchmark ``regression:rates``
times each operation beside its estimate. To refit them, multiply those that a row names
by its ratio, and keep that if ``regression:release`` and ``regression:race`` are no
worse.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Matrix, Sparse
from pyomo_cvarcut._problem.status import Clock
from pyomo_cvarcut._risk.curvature import ROWS_PER_COLUMN, SPARE_ROWS
from pyomo_cvarcut._risk.function import RiskFunction


class Size(NamedTuple):
    """Of a master problem."""

    rows: float
    columns: float
    nonzeros: float
    #: The hinges among its rows, and how many of those are positive at the optimum.
    hinges: float = 0
    positive_hinges: float = 0


class Overrun(Exception):
    """The work that was allowed is used up."""


class Budget:
    """The work that a strategy may spend. Spending also checks the time limit.

    ``extension`` gives a larger allowance. It is called only if that is needed.
    """

    def __init__(
        self, allowed: float, clock: Clock, extension: Callable[[], float] = lambda: 0.0
    ) -> None:
        self._allowed, self._extension = allowed, extension
        self.clock, self.spent = clock, 0.0

    def require(self, cost: float) -> None:
        """Give up now on work that cannot be finished."""
        self.clock.remaining("approaching the optimum")
        total = self.spent + cost
        if total > self._allowed:
            self._allowed = max(self._allowed, self._extension())
        if total > self._allowed:
            raise Overrun

    def spend(self, cost: float) -> None:
        self.require(cost)
        self.spent += cost


@dataclass(frozen=True)
class CostModel:
    """The fields are rates in seconds. The methods combine them."""

    #: Python's overhead for one round, and for each limit's check and cut in it.
    per_round: float = 5e-4
    per_limit: float = 2e-4
    #: Making a solver and loading a program, and the smallest solve from cold.
    per_loop: float = 5e-3
    per_cold_solve: float = 1e-3
    #: Pyomo's overhead to call a solver, and to hand it a row or a column.
    per_pyomo_call: float = 1e-2
    per_pyomo_row: float = 5e-5
    #: A product with the scenario matrix: dense, sparse, or not in memory.
    per_dense_cell: float = 2.5e-10
    per_sparse_entry: float = 1.5e-9
    per_lazy_cell: float = 3e-9
    #: Finding the tail among the losses.
    per_ranked_scenario: float = 1e-8
    #: Copying a scattered row of the matrix.
    per_copied_cell: float = 3e-9
    #: What each coefficient of a cut adds to every later solve of the master.
    per_cut_cell: float = 1e-7
    #: The simplex method: loading, and then the three terms of each iteration.
    per_loaded_entry: float = 4e-7
    per_pivot: float = 1e-5
    per_pivot_row: float = 1.5e-8
    per_pivot_entry: float = 5e-9
    #: Clarabel: all iterations for each row or column, entry and operation on fill-in.
    per_conic_row: float = 4e-6
    per_conic_entry: float = 1e-6
    per_conic_fill: float = 6e-9
    #: Cones take more iterations, and more work in each.
    cone_factor: float = 2.5
    #: A power cone or an exponential one.
    per_nonsymmetric_cone: float = 6e-5
    #: Dense linear algebra.
    per_multiply_add: float = 1e-11
    #: An interior-point iteration: overhead, that of each limit, and its sparse part.
    per_iteration: float = 5e-4
    per_iteration_limit: float = 1.5e-4
    per_sparse_unknown: float = 1.5e-6
    per_sparse_cell: float = 3e-8
    #: Setting up its system for other bands.
    per_relaxation: float = 2e-3
    #: Eliminating a chain of drawdowns, in each iteration.
    per_period: float = 1e-6
    per_period_cell: float = 1e-8
    #: A Newton step on n positions: fitting the Hessian to a row, and n**2 and n**3.
    per_fitted_cell: float = 3e-8
    per_hessian_cell: float = 3e-7
    per_hessian_operation: float = 1.5e-9

    def evaluation(self, risk: RiskFunction) -> float:
        """Computing all losses once and finding their tail."""
        source = risk.source
        is_dense = source.row_cells == source.shape[1]
        per_cell = self.per_dense_cell if is_dense else self.per_sparse_entry
        per_cell = self.per_lazy_cell if source.lazy else per_cell
        return per_cell * source.cells + self.per_ranked_scenario * risk.scenario_count

    def pivot(self, size: Size) -> float:
        """One iteration of the simplex method."""
        by_rows = self.per_pivot_row * (size.rows + size.columns)
        return self.per_pivot + by_rows + self.per_pivot_entry * size.nonzeros

    def simplex(self, size: Size) -> float:
        """Loading and solving a linear program from cold."""
        at_threshold = min(size.hinges, size.columns - size.hinges)
        pivots = (size.rows - size.hinges) / 2
        pivots += 1.5 * (size.positive_hinges + at_threshold)
        loading = self.per_cold_solve + self.per_loaded_entry * size.nonzeros
        return loading + pivots * self.pivot(size)

    def conic(self, size: Size) -> float:
        """One solve by Clarabel, but for quadratics. Long rows fill its factors in."""
        length = size.nonzeros / max(1.0, size.hinges)
        return (
            self.per_cold_solve
            + self.per_conic_row * (size.rows + size.columns)
            + self.per_conic_entry * size.nonzeros
            + self.per_conic_fill * size.hinges * length * min(size.hinges, length)
        )

    def conic_curvature(self, matrix: Sparse) -> float:
        """What a Hessian, or the factors of squares, add to that."""
        lengths = np.diff(matrix.indptr).astype(float)
        fill = lengths @ np.minimum(lengths, len(lengths))
        return float(self.per_conic_entry * matrix.nnz + self.per_conic_fill * fill)

    def iteration(self, limits: int, dense: int, sparse: int) -> float:
        """Of the interior-point method, but for its products with scenarios.

        The Newton system has so many ``dense`` unknowns and so many ``sparse`` ones.
        """
        overhead = self.per_iteration + self.per_iteration_limit * limits
        factorising = 1.5 * self.per_multiply_add * dense**2 * (dense + 500)
        return overhead + factorising + self.per_sparse_unknown * sparse

    def newton_solve(self, limits: int, dense: int, sparse: int) -> float:
        """One solve with the factors of such a system."""
        overhead = self.per_iteration + self.per_iteration_limit * limits
        solving = 2 * self.per_dense_cell * dense**2
        solving += self.per_sparse_unknown / 10 * sparse
        return overhead / 4 + solving

    def newton_products(
        self, cells: float, hinges: float, is_dense: bool = True
    ) -> float:
        """The two products with some hinges' rows that go with that solve."""
        per_cell = self.per_dense_cell if is_dense else self.per_sparse_entry
        return 2 * per_cell * cells + 4 * self.per_ranked_scenario * hinges

    def dense_gram(self, rows: float, columns: float) -> float:
        """Multiplying a matrix's transpose by itself. Narrow ones run below peak."""
        return self.per_multiply_add * rows * columns * (columns + 250)

    def gram(self, matrix: Matrix) -> float:
        if isinstance(matrix, np.ndarray):
            return self.dense_gram(*matrix.shape) * matrix.itemsize / 8
        return self.per_sparse_cell / 3 * float((np.diff(matrix.indptr) ** 2.0).sum())

    def checkpoint(self, risk: RiskFunction, hinges: float) -> float:
        """Measuring a limit at an iterate, and moving a band of so many hinges."""
        ranking = 2 * self.per_ranked_scenario * risk.level_count * risk.scenario_count
        moving = self.per_copied_cell * hinges * risk.source.row_cells
        return 3 * self.per_limit + self.evaluation(risk) + ranking + moving

    def drawdown_sweep(self, periods: int, columns: int) -> float:
        """A limit on drawdowns in one iteration: its chain, and then a Gram matrix."""
        per_period = self.per_period + self.per_period_cell * columns
        return periods * (per_period + self.per_multiply_add * columns**2)

    def newton_step(self, risk: RiskFunction, positions: int) -> float:
        """One limit's part in a step on a fitted Hessian of so many positions."""
        rows = min(risk.tail_count, ROWS_PER_COLUMN * positions + SPARE_ROWS)
        per_row = self.per_copied_cell * risk.source.row_cells
        return (
            2 * (self.per_limit + self.evaluation(risk))
            + rows * (per_row + self.per_fitted_cell * positions)
            + self.per_hessian_cell * positions**2
            + self.per_hessian_operation * positions**3
        )


COSTS = CostModel()
