"""Finds the solver that the user asked for and the backend that suits it."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import highspy
import numpy as np
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.appsi import base as appsi
from pyomo.contrib.appsi.solvers import Highs as AppsiHighs
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.solvers.highs import Highs
from pyomo.environ import SolverFactory
from pyomo.opt.base.solvers import LegacySolverFactory

from pyomo_cvarcut._algorithms.settings import USUAL_GAP
from pyomo_cvarcut._backends.base import Backend
from pyomo_cvarcut._backends.clarabel.backend import ConicBackend, is_setting
from pyomo_cvarcut._backends.highs.backend import HighsBackend, set_options
from pyomo_cvarcut._backends.tangents.backend import TangentBackend
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._problem.problem import Program
from pyomo_cvarcut._solve.pyomo_solvers.adapter import SolverAdapter, options_of
from pyomo_cvarcut._solve.pyomo_solvers.features import features_of
from pyomo_cvarcut._solve.pyomo_solvers.pyomo_backend import PyomoBackend
from pyomo_cvarcut._threads import one_at_a_time

HIGHS_NAMES = ("appsi_highs", "highs")
#: A subclass with a ``solve`` of its own has to be called through it.
STOCK_SOLVE = (
    AppsiHighs.solve,
    Highs.solve,
    appsi.LegacySolverInterface.solve,
    LegacySolverWrapper.solve,
)
HOW_TO_INSTALL = {
    "scip": 'In a checkout, pip install ".[scip]" provides solver="scip_direct".',
    "gurobi": "It needs pip install gurobipy.",
    "ipopt": "It needs the program ipopt on the PATH.",
    "glpk": "It needs the program glpsol on the PATH.",
    "cbc": "It needs the program cbc on the PATH.",
}


class Solver:
    """The user's choice of solver and options, as a maker of backends."""

    def __init__(
        self, solver: Any, options: Mapping[str, Any] | None, rel_gap: float | None
    ) -> None:
        self._solver = _available(solver)
        self._options = {str(n): _as_builtin(v) for n, v in (options or {}).items()}
        self._rel_gap = None if rel_gap is None else float(rel_gap)

    @property
    def is_highs(self) -> bool:
        """If so, curved programs without integers go to Clarabel instead."""
        return isinstance(self._solver, AppsiHighs | Highs)

    @property
    def can_limit_nodes(self) -> bool:
        return self.is_highs or bool(features_of(self._solver).node_option)

    def widest_gap(self, program: Program) -> float:
        """Relative to the objective. Infinite if set in the solver's own terms."""
        features = features_of(self._solver)
        for name in self._all_options:
            if "gap" in name.lower() or name in features.gap_options:
                return math.inf
        is_spatial_search = program.nonlinear is not None and features.leaves_a_gap
        usual = USUAL_GAP if program.integer.any() or is_spatial_search else 0.0
        return max(usual, self._rel_gap or 0.0)

    def check(self, program: Program) -> None:
        """Refuse what HiGHS cannot solve, in words that say what can."""
        if self.is_highs and program.nonlinear is not None:
            raise InputError(
                f"{program.nonlinear.constraints[0]} is an SOS constraint, so HiGHS "
                "cannot solve it. Choose a solver that can, such as "
                'solver="scip_direct".'
            )

    def backend(self, is_curved: bool, program: Program) -> Backend:
        """For a program that was made from a model which ``is_curved``, or not."""
        solver, options = self._solver, self._options
        if self.is_highs:
            options = self._all_options
            own = {n: v for n, v in options.items() if is_curved and is_setting(n)}
            options = {
                n: v for n, v in options.items() if n not in own or n == "time_limit"
            }
            if options:  # Here, since a model may never come to need HiGHS's arrays.
                set_options(highspy.Highs(), {"output_flag": False} | options)
            if program.is_curved and program.integer.any():
                linear = replace(program, terms=None)
                return TangentBackend(self.backend(is_curved, linear))
            if program.is_curved:
                return ConicBackend(own, partial(self.backend, is_curved))
            if self._rel_gap is not None:
                # HiGHS's absolute gap would hold in our units, and could be the wider.
                options = {"mip_abs_gap": 0.0} | options
                options["mip_rel_gap"] = self._rel_gap
            # Pyomo's interfaces take rows only as expressions, which costs several
            # times HiGHS's own time, and they take no basis.
            if getattr(solver.solve, "__func__", None) in STOCK_SOLVE:
                return HighsBackend(options)
        adapter = SolverAdapter(solver, options, self._rel_gap)
        return PyomoBackend(adapter, self.widest_gap(program))

    @cached_property
    def _all_options(self) -> dict[str, Any]:
        return {
            **_settings_of(self._solver),
            **options_of(self._solver),
            **self._options,
        }


def factory_for(name: str) -> Any:
    """The one in use, unless it is a newer one that lacks the name, as appsi_highs."""
    return SolverFactory if name in SolverFactory else LegacySolverFactory


def _as_builtin(value: Any) -> Any:
    """An option's value as Python's own text or number, which is all that some take."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.item() if isinstance(value, np.generic) else value


@contextmanager
def _quietly(name: str) -> Iterator[None]:
    """Pyomo logs a traceback for a solver that it cannot find. HiGHS is installed."""
    if name in HIGHS_NAMES:
        yield
        return
    with one_at_a_time(), LoggingIntercept(module="pyomo"):
        yield


@cache
def _never_called(kind: type) -> Any:
    """HiGHS gets arrays, so one interface can stand for it in all solves."""
    return kind()


def _available(solver: Any) -> Any:
    name = solver if isinstance(solver, str) else type(solver).__name__
    if name in ("cvarcut", "CVaRCutSolver", "CVaRCutSolverV2"):
        raise InputError("solver names the solver of the master problem, not cvarcut.")
    if isinstance(solver, str):
        kind = factory_for(name).get_class(name) if name in HIGHS_NAMES else None
        if kind is not None and kind.solve in STOCK_SOLVE:
            return _never_called(kind)
        with _quietly(name):
            solver = factory_for(name)(name)
    elif not hasattr(type(solver), "solve"):
        raise InputError(f"solver is a {name}; expected a Pyomo solver or its name.")
    try:
        with _quietly(name):
            if not hasattr(solver, "available") or solver.available():
                return solver
    except Exception:  # Each interface has its own error for a missing program.
        pass
    hint = next((text for key, text in HOW_TO_INSTALL.items() if key in name), "")
    raise InputError(
        f"The solver {name!r} is not available: Pyomo does not know it or cannot find "
        f"it. {hint}".strip()
    )


def _settings_of(solver: Any) -> dict[str, Any]:
    """The HiGHS options that stand for the interface's own settings."""
    names = {
        "mip_gap": "mip_rel_gap",
        "rel_gap": "mip_rel_gap",
        "abs_gap": "mip_abs_gap",
        "threads": "threads",
        "time_limit": "time_limit",
    }
    config = getattr(solver, "config", None)
    given = {option: getattr(config, name, None) for name, option in names.items()}
    return {option: value for option, value in given.items() if value is not None}
