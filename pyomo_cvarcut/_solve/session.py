"""One solve, from reading the model to the result. It changes nothing but values."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, TextIO

from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._parallel import single_threaded_blas
from pyomo_cvarcut._problem.status import INTERRUPTED, SOLVED, Status
from pyomo_cvarcut._solve import writeback
from pyomo_cvarcut._solve.callback import EarlierValues, Edit
from pyomo_cvarcut._solve.compiled import (
    DEFAULT_SOLVER,
    CompiledModel,
    NeedsDefaultSolver,
)
from pyomo_cvarcut._solve.options import Options
from pyomo_cvarcut._solve.pipeline.verifier import Verified
from pyomo_cvarcut._solve.progress import Log
from pyomo_cvarcut._solve.reports.verdict import infeasible, verdict, worded
from pyomo_cvarcut._solve.result import Result, SolveError
from pyomo_cvarcut._solve.warm_starts import first_scales, recall, remember


class Session:
    """The model is only read until :meth:`solve` has its result."""

    def __init__(
        self, model: Any, options: Options, file: TextIO | None = None
    ) -> None:
        self._model, self._options = model, options
        self._log = Log(options.time_limit, options.tee, file)
        self._earlier = EarlierValues()
        #: What the solve found, whether or not it was loaded into the model.
        self.values: writeback.Values | None = None

    def solve(self, *, load: bool = True) -> Result:
        with self._log.recording(), single_threaded_blas():
            try:
                searched = self._search()
                self._earlier.restore()
                if searched is None:
                    result = worded(Status.interrupted, [INTERRUPTED], self._log)
                else:
                    result = self._conclude(*searched, load)
            except BaseException:
                self._earlier.restore()
                raise
        self._log.write(result)
        is_optimal = result.status in SOLVED
        if self._options.raise_exception_on_nonoptimal_result and not is_optimal:
            raise SolveError(result) from searched and searched[1].cause
        return result

    def _search(self) -> tuple[CompiledModel, Verified] | None:
        """Read the model again whenever that is needed. None if it was interrupted."""
        with suppress(KeyboardInterrupt):
            while True:
                self._earlier.restore()
                compiled = CompiledModel(self._model, self._options, self._log)
                translation = compiled.translation
                self._earlier.note(translation.arrays.variables)
                start = WarmStart(recall(translation), translation.program.known_start)
                try:
                    found, edit = compiled.run(
                        translation.problem, first_scales(translation), start
                    )
                except NeedsDefaultSolver:
                    self._options = replace(self._options, **DEFAULT_SOLVER)
                    continue
                if edit is Edit.none:
                    return compiled, found
                if edit is Edit.at_the_end and found.status is Status.interrupted:
                    break
                remember(translation, found.scales, found.starts)
        return None

    def _conclude(self, compiled: CompiledModel, found: Verified, load: bool) -> Result:
        translation = compiled.translation
        self.values = writeback.publish(translation, found, self._options)
        if found.status is Status.infeasible:
            return infeasible(compiled, found)
        if load and self.values is not None:
            self.values.load(self._model)
        return verdict(translation, found, self._log, self._options.verify)
