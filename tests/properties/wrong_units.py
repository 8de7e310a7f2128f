"""In units that are wrong on purpose, a solve may fail but may not say a false thing.

The same model in the usual units is all the oracle that this needs.
"""

from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo
from hypothesis import reject
from models import attempt

from pyomo_cvarcut._solve.reading import translation

#: Covers the gaps of both solves, and the limits' tolerance.
MARGIN = 3e-4


def misjudged(seed):
    """The guess is off by up to 2**30, which is 1e9: for all variables or for each."""
    infer = translation.infer_units

    def guess(arrays, program, *more):
        rng, units = np.random.default_rng(seed), infer(arrays, program, *more)
        powers = rng.integers(-30, 31, rng.choice([1, len(units)]))
        powers = powers * (rng.random(len(units)) < rng.choice([0.3, 1.0]))
        return np.where(program.integer, 1.0, units * 2.0**powers)

    return patch.object(translation, "infer_units", guess)


def assert_never_false(build, seed, noise=0.0, **options):
    """`build` gives the model afresh. `noise` is what its objective may be off by."""
    options = {"time_limit": 10, "max_iterations": 3000} | options
    right, model = attempt(build(), **options), build()
    if right.status not in ("optimal", "infeasible", "unbounded"):
        reject()
    with misjudged(seed):
        found = attempt(model, **options)
    ends = right.status, "error", "iteration_limit", "time_limit"
    assert found.status in ends, (right, found)
    if right.status == "infeasible":
        assert found.variables == "unchanged", found
    if right.status == "unbounded":
        assert found.bound is None, found
    if right.status == "optimal":
        _assert_consistent(model, right, found, noise)
    return found


def _assert_consistent(model, right, found, noise):
    goal = next(model.component_data_objects(pyo.Objective, active=True), None)
    sense = 1 if goal is None else int(goal.sense)
    margin = MARGIN * abs(right.objective) + noise
    if found.bound is not None:
        assert sense * (found.bound - right.objective) <= margin, (right, found)
    if found.objective is not None:  # A point that beats the optimum is not feasible.
        shortfall = sense * (found.objective - right.objective)
        assert shortfall >= -margin, (right, found)
        assert found.status != "optimal" or shortfall <= margin, (right, found)
