"""The checked arguments of a solve."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from pyomo_cvarcut._arrays import physical_memory
from pyomo_cvarcut._errors import InputError, show
from pyomo_cvarcut._solving.loop import Method
from pyomo_cvarcut._solving.master.solvers import Solver

METHODS = ("auto", "paper")
LARGEST_DEFAULT_MEMORY = 2 * 2**30


@dataclass(frozen=True)
class Options:
    """See :func:`solve`."""

    solver: Any = "appsi_highs"
    method: str = "auto"
    tolerance: float = 1e-6
    time_limit: float | None = None
    max_iterations: int | None = None
    callback: Callable[[Any], Any] | None = None
    tee: bool = False
    verify: bool = False
    solver_options: Any = None
    working_memory: float | None = None

    def __post_init__(self) -> None:
        self._expect("method", self.method in METHODS, '"auto" or "paper"')
        is_share = isinstance(self.tolerance, Real) and 0 < float(self.tolerance) < 1
        self._expect("tolerance", is_share, "a number between 0 and 1, such as 1e-6")
        for name, kind, expected in (
            ("time_limit", Real, "a number of seconds"),
            ("max_iterations", Integral, "a whole number"),
            ("working_memory", Real, "a number of bytes"),
        ):
            given = getattr(self, name)
            is_valid = given is None or (isinstance(given, kind) and float(given) >= 0)
            self._expect(name, is_valid, f"{expected}, at least 0, or None")
        self._expect(
            "callback", self.callback is None or callable(self.callback), "a function"
        )
        is_mapping = isinstance(self.solver_options, Mapping | None)
        self._expect("solver_options", is_mapping, "a dict")

    def make_method(self) -> Method:
        memory = self.working_memory
        if memory is None:
            memory = min(LARGEST_DEFAULT_MEMORY, physical_memory() / 8)
        return Method(
            Solver(self.solver, self.solver_options), self.method == "auto", memory
        )

    def _expect(self, name: str, is_valid: bool, expected: str) -> None:
        if not is_valid:
            raise InputError(
                f"{name} is {show(getattr(self, name))}; expected {expected}."
            )
