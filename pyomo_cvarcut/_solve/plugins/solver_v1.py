"""``SolverFactory("cvarcut")``: the same solve, in Pyomo's usual terms."""

import os
import shutil
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import fields
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.opt import OptSolver, SolverResults
from pyomo.opt.base.solvers import LegacySolverFactory

from pyomo_cvarcut._errors import InputError, show, some
from pyomo_cvarcut._solve.options import METHODS, Options
from pyomo_cvarcut._solve.plugins.pyomo_results import (
    as_solver_results,
    package_version,
)
from pyomo_cvarcut._solve.plugins.solver_v2 import CVaRCutSolverV2
from pyomo_cvarcut._solve.pyomo_solvers.solvers import factory_for
from pyomo_cvarcut._solve.session import Session

KEYWORDS = {field.name for field in fields(Options)}
#: Pyomo's usual keywords that mean nothing here. No file is written for the user's
#: model, and the variables' values always are the start.
IGNORED = {
    "file_determinism",
    "io_options",
    "keepfiles",
    "report_timing",
    "save_results",
    "skip_trivial_constraints",
    "solnfile",
    "symbolic_solver_labels",
    "use_signal_handling",
    "warmstart",
}
#: Keywords of ``SolverFactory`` that say how to reach the master's solver.
FOR_THE_FACTORY = ("executable", "solver_io")


class CVaRCutSolver(OptSolver):
    """Takes the keywords of :func:`solve` when made, in ``options`` or when called.

    Any other entry of ``options`` goes to the master solver. As with Pyomo's other
    solvers, an end without an optimum is reported in the results and not raised.
    """

    def __init__(self, *, options: Mapping | None = None, **keywords: Any) -> None:
        super().__init__(type="cvarcut")
        self._capabilities = Bunch(
            linear=True,
            integer=True,
            quadratic_objective=True,
            quadratic_constraint=True,
            sos1=True,
            sos2=True,
        )
        self._for_the_factory = {
            name: value
            for name in FOR_THE_FACTORY
            if (value := keywords.pop(name, None)) is not None
        }
        # These two stay ours even if ``options`` later gives the master its own.
        self._chosen = {n: v for n, v in keywords.items() if n in ("solver", "method")}
        self.options.update({**keywords, **(options or {})})

    def set_options(self, istr: str | Mapping[str, Any]) -> None:
        """Add options, from a dict or from text such as ``"tolerance=1e-7"``."""
        given = istr if isinstance(istr, Mapping) else self._from_text(istr)
        # SolverFactory repeats its keyword ``solver`` here.
        repeated = ("solver", self._chosen.get("solver"))
        self.options.update(dict(item for item in given.items() if item != repeated))

    def warm_start_capable(self) -> bool:
        return True

    def _get_version(self) -> tuple[int, ...]:
        return package_version()

    def solve(
        self,
        model: Any,
        *,
        options: Mapping[str, Any] | None = None,
        options_string: str | None = None,
        timelimit: float | None = None,
        load_solutions: bool = True,
        logfile: Any = None,
        suffixes: Iterable[str] | None = None,
        **keywords: Any,
    ) -> SolverResults:
        """Pyomo's results, with the :class:`Result` as their attribute ``cvarcut``."""
        if unknown := keywords.keys() - KEYWORDS - IGNORED:
            raise InputError(
                f"cvarcut does not know the keywords {some(sorted(unknown))}."
            )
        _check_type("options", options, Mapping, "a dict")
        _check_type("logfile", logfile or None, str | os.PathLike, "a path")
        _check_type("suffixes", suffixes, Iterable, "a list of names")
        from_text = self._from_text("" if options_string is None else options_string)
        settings = self._settings([self.options, options or {}, from_text], keywords)
        if timelimit is not None:
            settings["time_limit"] = timelimit
        settings.setdefault("raise_exception_on_nonoptimal_result", False)
        checked = Options(**settings)
        with open(logfile, "w", encoding="utf-8") if logfile else nullcontext() as log:
            session = Session(model, checked, log)
            result = session.solve(load=load_solutions)
        wanted = [] if suffixes is None else list(map(str, suffixes))
        return as_solver_results(
            model, result, session.values, wanted, is_loaded=load_solutions
        )

    def _from_text(self, text: str) -> Mapping[str, Any]:
        _check_type("options_string", text, str, "text")
        try:
            return dict(self._options_string_to_dict(text))
        except ValueError as error:
            raise InputError(str(error)) from error

    def _settings(
        self, layers: list[Mapping[str, Any]], keywords: dict[str, Any]
    ) -> dict[str, Any]:
        """The keywords of :func:`solve`. Each layer of options overrides the last."""
        ours: dict[str, Any] = dict(self._chosen)
        passed_on: dict[str, Any] = {}
        for layer in layers:
            for name, value in layer.items():
                is_ours = _is_ours(name, value) or (name, value) in self._chosen.items()
                (ours if is_ours else passed_on)[name] = value
        # The command "pyomo solve" gives this option to every solver, mostly as None.
        if (seconds := passed_on.pop("timelimit", None)) is not None:
            ours["time_limit"] = seconds
        ours |= {name: keywords[name] for name in keywords.keys() & KEYWORDS}
        ours["solver_options"] = passed_on | dict(ours.get("solver_options") or {})
        if self._for_the_factory and isinstance(ours.get("solver"), str):
            name = ours["solver"]
            ours["solver"] = factory_for(name)(name, **self._for_the_factory)
        return ours


def _check_type(name: str, given: Any, kind: Any, expected: str) -> None:
    if given is not None and not isinstance(given, kind):
        raise InputError(f"{name} is {show(given)}; expected {expected}.")


def _is_ours(name: str, value: Any) -> bool:
    """HiGHS has a ``solver`` of its own and Gurobi a ``method``. The value tells."""
    if name == "method":
        return value in METHODS
    if name == "solver" and isinstance(value, str):
        return value in factory_for(value) or shutil.which(value) is not None
    return name in KEYWORDS


DOC = "Solves models with CVaRConstraint blocks."
SolverFactory.register("cvarcut", doc=DOC)(CVaRCutSolverV2)
# In place of the wrapper that the line above has put in the older factory.
LegacySolverFactory.register("cvarcut", doc=DOC)(CVaRCutSolver)
