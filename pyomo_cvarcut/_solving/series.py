"""Many solves from one reading of a model, as for a frontier or for folds."""

from typing import Any

from pyomo_cvarcut._engine.problem import Problem
from pyomo_cvarcut._engine.result import ScaledResult
from pyomo_cvarcut._engine.settings import Settings
from pyomo_cvarcut._engine.warm_start import WarmStart
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._solving.options import Options
from pyomo_cvarcut._solving.progress import Log
from pyomo_cvarcut._solving.run import Run
from pyomo_cvarcut._solving.translate.refit import Refit
from pyomo_cvarcut._solving.translate.translation import Translation
from pyomo_cvarcut._solving.writeback import EarlierValues


class Series:
    """Works on the model's arrays, so that the model itself stays as it is.

    ``caller`` is the public function that it serves, for messages.
    """

    def __init__(self, model: Any, options: Options, caller: str) -> None:
        self._model, self.options, self._caller = model, options, caller
        self.solver = options.make_solver()
        #: Of the latest solve.
        self.log = Log(None, False)
        self.read_model()

    def read_model(self, refit: Refit | None = None) -> None:
        """Points of earlier solves may then be in other units."""
        options, solver = self.options, self.solver
        self.translation = translation = Translation(
            self._model, options.tolerance, takes_curves=solver.is_highs, refit=refit
        )
        self.settings = options.settings(solver, translation.problem.program)
        solver.check(translation.problem.program)

    def solve(
        self,
        problem: Problem,
        start: WarmStart,
        options: Options | None = None,
        settings: Settings | None = None,
    ) -> ScaledResult:
        """Each solve has a time limit of its own."""
        options, earlier = options or self.options, EarlierValues()
        if options.callback is not None:  # It sees each round in the variables.
            earlier.note(self.translation.arrays.variables)
        self.log = Log(options.time_limit, options.tee)
        try:
            with self.log.recording():
                self._run = Run(self.translation, options, self.log)
                result = self._run.optimise(problem, settings or self.settings, start)
        finally:
            earlier.restore()
        if self._run.is_outdated:
            raise InputError(
                f"A callback of {self._caller}() may not change the model."
            )
        return result

    def refit(self, problem: Problem, result: ScaledResult) -> Refit | None:
        """Better units, if the latest solve shows that it should not be trusted."""
        return self._run.refit(problem, result)
