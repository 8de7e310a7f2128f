"""What the master problem needs from a solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Indices, Mask, SparseRows, Vector
from pyomo_cvarcut._backends.cost_model import COSTS, Size
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.problem import Program
from pyomo_cvarcut._problem.status import SolverFailure, Status
from pyomo_cvarcut._signals import keeping_handler_errors

#: In typical terms of its row, the big M from which even good solvers go wrong.
TOO_BIG = 5e7


@contextmanager
def calling_solver() -> Iterator[None]:
    """Around a solver's code alone, so that no other error passes for its failure."""
    with keeping_handler_errors():
        try:
            yield
        except Exception as error:  # Each solver and interface has its own.
            raise SolverFailure(error) from error


class Stalled(Exception):
    """A solver got no further than these values, and any other way it has is slow."""

    def __init__(self, values: Vector) -> None:
        self.values = values


class SolverNews(NamedTuple):
    """From within an integer solve."""

    bound: float
    #: What it has cost so far, by the cost model.
    work: float
    #: Of all columns, if it has just found a better point.
    values: Vector | None


Listener = Callable[[SolverNews], None]


class SolveRequest(NamedTuple):
    """A solver may ignore all that follows ``any_point``."""

    seconds: float | None
    #: Whether to ignore the objective.
    any_point: bool = False
    #: A linear program with no point below this may be reported as infeasible.
    cutoff: float = np.inf
    #: Beyond so much, a solver that counts its iterations raises ``Overrun``.
    work: float = np.inf
    listener: Listener | None = None
    #: Whether the caller has another way on from a point where the solver ``Stalled``.
    may_stall: bool = False


@dataclass(eq=False)
class MasterSolution:
    """What one solve gave. A status of None is "infeasible or unbounded"."""

    status: Status | None
    message: str = ""
    #: Values of all columns, where the solver has a feasible point.
    values: Vector | None = None
    objective: float = np.nan
    #: No point is better. It differs from the objective in an integer program.
    bound: float = -np.inf
    activities: Vector | None = None
    #: d objective / d right-hand side, by row. NaN where a program's row has none.
    duals: Vector | None = None
    nonlinear_duals: Vector = field(default_factory=lambda: np.zeros(0))
    #: Where the tangents of the program's terms go with the duals.
    ratios: Vector = field(default_factory=lambda: np.zeros(0))
    #: Of this solve, by the cost model.
    cost: float = 0.0
    #: If not, the solver took some terms too low. It will not give this point again.
    is_exact: bool = True
    #: Where a strategy has solved the problem itself, the duals that prove it.
    proof: Duals | None = None


class Backend(ABC):
    """A solver that holds a program and lets it grow. Rows and columns are appended."""

    #: By how much two solves of one program may differ in a column.
    noise = 0.0
    #: Whether a solve is known to start from the basis of the one before.
    is_warm = False
    #: How closely a direction must keep the limits. Some solvers write only 8 digits.
    ray_tolerance = 1e-3
    #: See ``indicator_rows``.
    too_big_m = TOO_BIG

    def cost_from_cold(self, size: Size) -> float:
        """What a solve of a program of this size would cost."""
        return COSTS.simplex(size)

    @abstractmethod
    def load(self, program: Program) -> None:
        """Start again with this program, its integers relaxed."""

    @abstractmethod
    def add_rows(self, matrix: SparseRows, upper: Vector) -> None:
        """Add ``matrix @ z <= upper``."""

    @abstractmethod
    def delete_rows(self, rows: Indices) -> None:
        """Remove the rows at these sorted places. Later rows move up."""

    @abstractmethod
    def add_columns(self, lower: Vector, row: int, coefficients: Vector) -> None:
        """Add columns without cost or upper bound, each with an entry in ``row``."""

    @abstractmethod
    def set_bounds(self, lower: Vector, upper: Vector) -> None:
        """Change the bounds of the program's columns."""

    @abstractmethod
    def set_row_bounds(self, rows: Indices, lower: Vector, upper: Vector) -> None:
        """Change the bounds of some of the program's rows."""

    @abstractmethod
    def set_integer(self, integer: Mask) -> None:
        """Say which of the program's columns are integer from now on."""

    @abstractmethod
    def solve(self, request: SolveRequest) -> MasterSolution:
        """Optimise the program as it now stands."""

    def suggest(self, values: Vector) -> None:  # noqa: B027
        """Offer a point near the optimum, with NaN for unknown values."""

    def limit_nodes(self, most: int) -> None:  # noqa: B027
        """From now on, integer solves end after so many nodes, if the solver can."""

    def favour_proof(self) -> None:  # noqa: B027
        """From now on, integer solves get a good point as their start."""

    def start_branching(self) -> None:  # noqa: B027
        """From now on, a point with fractional integers need only be near enough."""

    def allowed_gap(self, objective: float) -> float:
        """The gap that the user lets an integer solve leave, where that is known."""
        return 0.0
