"""The contenders by name. Each is imported only in the process that measures it."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from benchmarks.answer import ContenderAnswer


@dataclass(frozen=True)
class Contender:
    name: str
    module: str
    function: str = "solve"
    arguments: tuple[Any, ...] = ()
    stand_in: "Contender | None" = None  # for the warm-up, if even a tiny solve is slow

    def prepare(self, case: Any) -> Any:
        """The case in the units that suit it, as a careful user would have the data."""
        module = import_module(f"{__name__}.{self.module}")
        return getattr(module, "prepare", lambda given: given)(case)

    def load(self) -> Callable[[Any], ContenderAnswer]:
        function = getattr(import_module(f"{__name__}.{self.module}"), self.function)
        return lambda case: function(case, *self.arguments)


OURS = Contender("cvarcut", "ours")
OURS_PAPER = Contender('cvarcut, method="paper"', "ours", arguments=("paper",))
PAPER_LOOP = Contender("paper's loop, highspy", "highs_loop")
REFORMULATION = Contender("reformulation, highspy", "highs_reformulation")
DUAL = Contender("its dual, highspy", "highs_dual")
PYOMO = Contender("reformulation, Pyomo", "pyomo_reformulation")
CVXPY = Contender("CVXPY, Clarabel", "peer_cvxpy")
SKFOLIO = Contender("skfolio", "peer_skfolio")
CVQP = Contender("CVQP, defaults", "peer_cvqp")
CVQP_TIGHT = Contender("CVQP, tight", "peer_cvqp", "solve_tight", stand_in=CVQP)
FORTITUDO = Contender("fortitudo.tech", "peer_fortitudo")
ONE_PASS = Contender("one pass over the matrix", "one_pass")
