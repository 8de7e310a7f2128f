"""Solves a model again with the discrete choices of its variables' point held."""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._algorithms.monitor import Monitor
from pyomo_cvarcut._algorithms.warm_start import WarmStart
from pyomo_cvarcut._arrays import Mask
from pyomo_cvarcut._problem.status import Status
from pyomo_cvarcut._reductions.scaling.scales import Scales
from pyomo_cvarcut._sensitivity.held import with_exemptions_held, with_integers_held
from pyomo_cvarcut._solve.compiled import CompiledModel
from pyomo_cvarcut._solve.margins import Margins, lowered
from pyomo_cvarcut._solve.pipeline.attempt import Plan
from pyomo_cvarcut._solve.pipeline.pipeline import Pipeline
from pyomo_cvarcut._solve.pipeline.verifier import Verified
from pyomo_cvarcut._solve.warm_starts import recall


def solve_rest(
    compiled: CompiledModel, margins: Margins, is_held: Mask | bool = False
) -> Verified:
    """That is convex, and so has duals. The model stays as it is."""
    translation, options, log = compiled.translation, compiled.options, compiled.log
    problem = lowered(translation, margins)
    z = np.nan_to_num(problem.program.start)
    rest = with_exemptions_held(with_integers_held(problem, z, is_held), z)
    starts = [
        start and replace(start, needed_band=False) for start in recall(translation)
    ]
    settings = options.settings(options.make_solver(), rest.program)
    found = Pipeline(translation, log, verify=False).solve(
        rest,
        Plan(Scales.at(rest, z), is_rest=True),
        replace(settings, diagnoses=False, bounds_denominator=False),
        WarmStart(starts, z),
        Monitor(log.clock, None),
    )
    if found.status is Status.interrupted:
        raise KeyboardInterrupt
    return found
