"""One reading of a model, and the solves that start from it."""

from contextlib import suppress
from dataclasses import replace
from functools import wraps
from typing import Any, cast

from pyomo_cvarcut._algorithms.settings import Settings
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._parallel import single_threaded_blas
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import SOLVED
from pyomo_cvarcut._reductions.scaling.scales import Scales
from pyomo_cvarcut._solve.callback import CallbackMonitor, EarlierValues, Edit
from pyomo_cvarcut._solve.options import Function, Options
from pyomo_cvarcut._solve.pipeline.attempt import Plan
from pyomo_cvarcut._solve.pipeline.pipeline import Pipeline, logger
from pyomo_cvarcut._solve.pipeline.remedies import calls_for_default_solver
from pyomo_cvarcut._solve.pipeline.verifier import Verified
from pyomo_cvarcut._solve.progress import Log
from pyomo_cvarcut._solve.reading.translation import Translation
from pyomo_cvarcut._solve.warm_starts import first_scales

DEFAULT_SOLVER: dict[str, Any] = {"solver": Options.solver, "solver_options": None}


class NeedsDefaultSolver(Exception):
    """A named solver has failed. The model has to be read again for the default one."""


class CompiledModel:
    """Works on the model's arrays, so that the model itself stays as it is."""

    def __init__(self, model: Any, options: Options, log: Log | None = None) -> None:
        self.options, self.log = options, log or Log(None, False)
        solver = options.make_solver()
        self.translation = Translation(
            model, options.tolerance, for_highs=solver.is_highs
        )
        solver.check(self.translation.program)
        self.settings = options.settings(solver, self.translation.program)

    def run(
        self,
        problem: Problem,
        scales: Scales,
        start: WarmStart,
        options: Options | None = None,
        settings: Settings | None = None,
    ) -> tuple[Verified, Edit]:
        """``problem`` is the translation's, or one made from it."""
        translation, options = self.translation, options or self.options
        monitor = CallbackMonitor(translation, options, self.log)
        plan = Plan(scales.over(problem, translation.program.width))
        with single_threaded_blas():
            found = Pipeline(translation, self.log, options.verify).solve(
                problem, plan, settings or self.settings, start, monitor
            )
        edit = monitor.edit()
        if edit is Edit.none and calls_for_default_solver(translation, found):
            logger.debug("Solving again, on the default solver. %s", found.message)
            raise NeedsDefaultSolver
        return found, edit


class SolveSeries(CompiledModel):
    """Many solves, as for a frontier or for folds. ``log`` is that of the latest.

    ``caller`` is the public function that it serves, for messages.
    """

    def __init__(self, model: Any, options: Options, caller: str) -> None:
        super().__init__(model, options)
        self._caller = caller
        #: Those of the latest optimum.
        self.scales = first_scales(self.translation)

    def solve(
        self,
        problem: Problem,
        start: WarmStart,
        options: Options | None = None,
        settings: Settings | None = None,
    ) -> Verified:
        """Each solve has a time limit of its own."""
        options, earlier = options or self.options, EarlierValues()
        if options.callback is not None:  # It sees each round in the variables.
            earlier.note(self.translation.arrays.variables)
        self.log = Log(options.time_limit, options.tee)
        try:
            with self.log.recording():
                found, edit = self.run(problem, self.scales, start, options, settings)
        finally:
            earlier.restore()
        if edit is not Edit.none:
            raise InputError(
                f"A callback of {self._caller}() may not change the model."
            )
        if found.status in SOLVED:
            self.scales = replace(found.scales, is_centred=False)
        return found


def restarts_on_default_solver(function: Function) -> Function:
    """Calls the function again with the default solver, if its named solver fails."""

    @wraps(function)
    def with_restart(*arguments: Any, **options: Any) -> Any:
        with suppress(NeedsDefaultSolver):
            return function(*arguments, **options)
        return function(*arguments, **options | DEFAULT_SOLVER)

    return cast(Function, with_restart)
