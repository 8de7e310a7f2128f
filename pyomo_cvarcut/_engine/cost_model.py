"""Rough costs in seconds, from sizes alone, for choosing between methods.

A clock would do better at times, but the same model could then get different answers.
Only the ratios matter, and only to within a small factor.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Matrix
from pyomo_cvarcut._engine.status import Clock
from pyomo_cvarcut._risk.curvature import ROWS_PER_COLUMN, SPARE_ROWS
from pyomo_cvarcut._risk.function import RiskFunction

#: The bookkeeping of one round, and of one limit's check and cut in it.
ROUND = 5e-4
LIMIT = 2e-4
#: Making a solver and loading a program.
NEW_LOOP = 5e-3
#: What even the smallest solve from cold costs.
NEW_SOLVE = 1e-3
READ_CELL = 2.5e-10
READ_ENTRY = 1.5e-9
LAZY_CELL = 3e-9
RANK_SCENARIO = 1e-8
#: One solve of the master, per coefficient of its cuts.
MASTER_CELL = 1e-7
MULTIPLY_ADD = 1e-11
#: Interior-point steps that a guess takes, over all its stages.
GUESS_STEPS = 45
#: What its passes, and its sorting of scenarios into bands, cost in evaluations.
GUESS_EVALUATIONS = 10
FETCH_CELL = 2e-8
#: The bookkeeping of one such step and of each limit in it, and its sparse part.
STEP = 5e-4
STEP_LIMIT = 1.5e-4
SPARSE_UNKNOWN = 1.5e-6
SPARSE_CELL = 3e-8
#: The steps of a solve on all periods of a drawdown, and each step's cost by size.
WHOLE_STEPS = 40
CHAIN_ROW = 1e-6
CHAIN_CELL = 1e-8


class Size(NamedTuple):
    """Of a master problem."""

    rows: float
    columns: float
    nonzeros: float
    #: The hinges among its rows, and how many of those are positive at the optimum.
    hinges: float
    busy_hinges: float


class Overrun(Exception):
    """An accelerator has used up its budget."""


class Budget:
    """What an accelerator may still spend. Spending also looks at the clock."""

    def __init__(self, allowed: float, clock: Clock) -> None:
        self._left, self._clock = allowed, clock

    def require(self, cost: float) -> None:
        """Give up now on work that cannot be finished."""
        self._clock.remaining("guessing the optimum")
        if cost > self._left:
            raise Overrun

    def spend(self, cost: float) -> None:
        self.require(cost)
        self._left -= cost


def evaluation(risk: RiskFunction) -> float:
    """Computing all losses once and finding their tail."""
    source = risk.source
    per_cell = READ_CELL if source.row_cells == source.shape[1] else READ_ENTRY
    per_cell = LAZY_CELL if source.lazy else per_cell
    return per_cell * source.cells + RANK_SCENARIO * risk.scenario_count


def simplex_step(size: Size) -> float:
    return 1e-5 + 1.5e-8 * (size.rows + size.columns) + 1.5e-9 * size.nonzeros


def simplex(size: Size) -> float:
    """Loading and solving a linear program from cold."""
    at_threshold = min(size.hinges, size.columns - size.hinges)
    steps = (size.rows - size.hinges) / 2 + 1.5 * (size.busy_hinges + at_threshold)
    return NEW_SOLVE + 4e-7 * size.nonzeros + steps * simplex_step(size)


def conic(size: Size) -> float:
    """One solve by Clarabel. Long rows fill its factors in."""
    length = size.nonzeros / max(1.0, size.hinges)
    filling = size.hinges * length * min(size.hinges, length)
    setting_up = 4e-6 * (size.rows + size.columns) + 1e-6 * size.nonzeros
    return NEW_SOLVE + setting_up + 2e-9 * filling


def guess(
    risks: list[tuple[RiskFunction, int]], dense: int, others: int, loose: int
) -> float:
    """Guessing the optimum and finishing there.

    Each risk comes with its free positions. The Newton system has ``dense`` unknowns
    and so many ``others``, of which the ``loose`` may be tied to any dense one.
    """
    step = STEP + factorisation(dense) + SPARSE_UNKNOWN * others
    step += SPARSE_CELL * loose * dense
    rest = 0.0
    for risk, positions in risks:
        levels = len(risk.hinge_form.levels)
        band = 4 * (risk.tail_count * (positions + 10) * levels) ** 0.5
        band = min(band, risk.scenario_count * levels)
        step += STEP_LIMIT + MULTIPLY_ADD * band * positions * (positions + 250)
        step += 10 * RANK_SCENARIO * band
        rest += FETCH_CELL * band * risk.source.row_cells
        rest += GUESS_EVALUATIONS * (evaluation(risk) + LIMIT)
    return GUESS_STEPS * step + rest


def whole(shapes: list[tuple[int, int]], dense: int, others: int) -> float:
    """Solving on all rows of matrices of these shapes, with drawdowns among them."""
    step = STEP + factorisation(dense) + SPARSE_UNKNOWN * others
    for rows, columns in shapes:
        step += STEP_LIMIT + rows * (CHAIN_ROW + CHAIN_CELL * columns)
        step += MULTIPLY_ADD * rows * columns**2
    return WHOLE_STEPS * step


def cone_step(risk: RiskFunction, positions: int) -> float:
    """One limit's part in a step of Newton's method, with so many free positions."""
    rows = min(risk.tail_count, ROWS_PER_COLUMN * positions + SPARE_ROWS)
    fitting = rows * (FETCH_CELL / 10 * risk.source.row_cells + 3e-8 * positions)
    solving = 3e-7 * positions**2 + 1.5e-9 * positions**3
    return 2 * (LIMIT + evaluation(risk)) + fitting + solving


def gram(matrix: Matrix) -> float:
    """Multiplying a matrix's transpose by itself."""
    if sparse.issparse(matrix):
        return SPARSE_CELL / 3 * float((np.diff(matrix.indptr) ** 2.0).sum())
    products = matrix.size * (matrix.shape[1] + 250)
    return float(MULTIPLY_ADD * products * matrix.itemsize / 8)


def factorisation(size: int) -> float:
    """Assembling and factorising a dense symmetric matrix."""
    return 1.5 * MULTIPLY_ADD * size**2 * (size + 500)
