"""How to solve, as opposed to what: the user's options, and the tuning."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._backends.base import Backend
from pyomo_cvarcut._backends.clarabel.backend import ConicBackend
from pyomo_cvarcut._backends.highs.backend import HighsBackend
from pyomo_cvarcut._backends.tangents.backend import TangentBackend
from pyomo_cvarcut._problem.problem import Program

#: The relative gap at which solvers end a search, unless they are told otherwise.
USUAL_GAP = 1e-4
#: The strategies whose answers need not be vertices.
INTERIOR_STRATEGIES = ("cone steps", "interior point")


@dataclass(frozen=True)
class Settings:
    #: Gives a fresh solver that suits the program.
    make_backend: Callable[[Program], Backend]
    #: False for the published loop: plain cuts on all scenarios, and nothing else.
    accelerate: bool
    #: The most bytes of scenario rows to hold.
    working_memory: float
    tuning: Tuning
    #: Whether the solver can end an integer solve after some number of nodes.
    can_limit_nodes: bool = False
    #: The relative gap that the solver may leave on purpose. Infinite if not known.
    widest_gap: float = math.inf
    #: The same, or the narrower one that the user has asked for.
    wanted_gap: float = math.inf
    #: If so, curved programs go to Clarabel or to tangents, and the duals are exact.
    is_highs: bool = True
    #: If not, an integer search may end with the best point of its own first phases.
    needs_proof: bool = True
    #: Hands an integer search to the solver at once, for so many nodes of each solve.
    most_nodes: int | None = None
    #: The share of the usual work that a search under value-at-risk gets.
    var_effort: float = 1.0
    #: If not, a verdict of infeasible comes without the limits that are out of reach.
    diagnoses: bool = True
    #: If not, an earlier solve has shown that a ratio's denominator stays positive.
    bounds_denominator: bool = True

    def on_default_solver(self, *, by_simplex: bool = False) -> "Settings":
        """Without the user's options. ``by_simplex`` keeps interior points out."""
        tuning = self.tuning

        def make_backend(program: Program) -> Backend:
            if not program.is_curved:
                return HighsBackend({})
            if by_simplex or program.integer.any():
                return TangentBackend(HighsBackend({}))
            return ConicBackend({}, make_backend)

        if by_simplex:
            kept = (
                name for name in tuning.strategies if name not in INTERIOR_STRATEGIES
            )
            tuning = replace(tuning, strategies=tuple(kept))
        return replace(
            self,
            make_backend=make_backend,
            tuning=tuning,
            can_limit_nodes=True,
            is_highs=True,
        )
