"""The options of a solve, each declared once: its default, check and description."""

import inspect
import math
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial, wraps
from numbers import Integral, Real
from typing import Any, TypedDict, TypeVar, cast

from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._arrays import physical_memory
from pyomo_cvarcut._errors import InputError, is_real, show, takes_arguments
from pyomo_cvarcut._problem.problem import Program
from pyomo_cvarcut._solve.progress import Progress
from pyomo_cvarcut._solve.pyomo_solvers.solvers import Solver

METHODS = ("auto", "paper")
LARGEST_DEFAULT_MEMORY = 2 * 2**30

#: A test of a value, and what to say that was expected.
Domain = tuple[Callable[[Any], bool], str]
Function = TypeVar("Function", bound=Callable[..., Any])


def _option(default: Any, kind: str, text: str, domain: Domain | None = None) -> Any:
    return field(
        default=default, metadata={"kind": kind, "text": text, "domain": domain}
    )


def _amount(kind: type, expected: str) -> Domain:
    def is_amount(given: Any) -> bool:
        return is_real(given) and given >= 0 and isinstance(given, kind)

    text = f"{expected}, at least 0, or None"
    return lambda given: given is None or is_amount(given), text


YES_OR_NO: Domain = (lambda given: not getattr(given, "shape", ()), "True or False")


@dataclass(frozen=True)
class Options:
    solver: Any = _option(
        "appsi_highs", "str or Pyomo solver", "Solves the master problem."
    )
    method: str = _option(
        "auto",
        '{"auto", "paper"}',
        '``"paper"`` is Hofmann\'s published loop, without any acceleration.',
        (
            lambda given: isinstance(given, str) and given in METHODS,
            '"auto" or "paper"',
        ),
    )
    tolerance: float = _option(
        1e-6,
        "float",
        "By how much a risk may exceed its limit, relative to the limit.",
        (
            lambda given: is_real(given) and 0 < given < 1,
            "a number between 0 and 1, such as 1e-6",
        ),
    )
    time_limit: float | None = _option(
        None, "float", "In seconds.", _amount(Real, "a number of seconds")
    )
    rel_gap: float | None = _option(
        None,
        "float",
        "An integer search may stop once the bound is this close to the objective, "
        "relative to the objective. By default the solver's own gap.",
        (
            lambda given: given is None or (is_real(given) and 0 <= given < math.inf),
            "a share, at least 0, such as 0.01",
        ),
    )
    max_iterations: int | None = _option(
        None, "int", "The most rounds.", _amount(Integral, "a whole number")
    )
    callback: Callable[[Progress], Any] | None = _option(
        None,
        "callable",
        "Called each round with a :class:`Progress`, while the variables hold the "
        "round's point. It stops the solve by returning True.",
        (
            lambda given: given is None or takes_arguments(given, 1),
            "a function of one argument",
        ),
    )
    tee: bool = _option(
        False,
        "bool",
        "Print a line for each round, or each second of an integer search.",
        YES_OR_NO,
    )
    verify: bool = _option(
        False,
        "bool",
        "Rebuild the binding cuts from the scenarios for the proof, and report that "
        "as a :class:`Certificate`.",
        YES_OR_NO,
    )
    solver_options: Mapping[str, Any] | None = _option(
        None,
        "dict",
        "Passed to the solver.",
        (lambda given: isinstance(given, Mapping | None), "a dict"),
    )
    working_memory: float | None = _option(
        None,
        "float",
        "The most bytes of scenario rows to keep between passes. Less means more "
        "passes. By default the smaller of 2 GiB and an eighth of physical memory.",
        _amount(Real, "a number of bytes"),
    )
    raise_exception_on_nonoptimal_result: bool = _option(
        True, "bool", "If False, return the result however the solve ends."
    )
    #: For tests and benchmarks. It is no part of the public interface.
    _tuning: Tuning = Tuning()

    def __post_init__(self) -> None:
        for option in PUBLIC:
            given, domain = getattr(self, option.name), option.metadata["domain"]
            if domain is not None and not domain[0](given):
                raise InputError(
                    f"{option.name} is {show(given)}; expected {domain[1]}."
                )

    def make_solver(self) -> Solver:
        return Solver(self.solver, self.solver_options, self.rel_gap)

    def settings(self, solver: Solver, program: Program) -> Settings:
        memory = self.working_memory
        if memory is None:
            memory = min(LARGEST_DEFAULT_MEMORY, physical_memory() / 8)
        widest_gap = solver.widest_gap(program)
        return Settings(
            partial(solver.backend, program.is_curved),
            self.method == "auto",
            memory,
            self._tuning,
            solver.can_limit_nodes,
            widest_gap,
            widest_gap if self.rel_gap is None else min(widest_gap, self.rel_gap),
            solver.is_highs,
        )


class SweepKeywords(TypedDict, total=False):
    """The options again, for type checkers: those that apply to a series of solves."""

    solver: Any
    method: str
    tolerance: float
    time_limit: float | None
    rel_gap: float | None
    max_iterations: int | None
    callback: Callable[[Progress], Any] | None
    tee: bool
    solver_options: Mapping[str, Any] | None
    working_memory: float | None


class SolveKeywords(SweepKeywords, total=False):
    verify: bool
    raise_exception_on_nonoptimal_result: bool


PUBLIC = [option for option in fields(Options) if not option.name.startswith("_")]


def takes_options(known: type) -> Callable[[Function], Function]:
    """Spell out a function's ``**options``, in its signature and in its docstring."""
    options = [option for option in PUBLIC if option.name in known.__annotations__]
    keywords = [
        inspect.Parameter(
            o.name, inspect.Parameter.KEYWORD_ONLY, default=o.default, annotation=o.type
        )
        for o in options
    ]
    lines = []
    for option in options:
        usual = "optional" if option.default is None else f"default {option.default!r}"
        lines.append(f"{option.name} : {option.metadata['kind']}, {usual}")
        lines += [f"    {line}" for line in textwrap.wrap(option.metadata["text"], 80)]

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        own = list(signature.parameters.values())[:-1]
        signature = signature.replace(parameters=[*own, *keywords])

        @wraps(function)
        def checked(*arguments: Any, **given: Any) -> Any:
            for name in given.keys() - signature.parameters.keys() - {"_tuning"}:
                raise TypeError(
                    f"{function.__name__}() got an unexpected keyword argument {name!r}"
                )
            return function(*arguments, **given)

        text = inspect.getdoc(function) or ""
        checked.__doc__ = text.replace("**options", "\n".join(lines))
        vars(checked)["__signature__"] = signature
        annotations = {name: p.annotation for name, p in signature.parameters.items()}
        checked.__annotations__ = annotations | {"return": signature.return_annotation}
        return cast(Function, checked)

    return decorate
