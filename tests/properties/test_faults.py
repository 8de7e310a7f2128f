"""A failure at any point of a solve never ends as optimal or alters the model."""

import itertools
import os
import pkgutil
import signal
import threading
from unittest.mock import patch

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from recipes import BlockRecipe, Instance, Recipe

from pyomo_cvarcut import solve

CONTINUOUS = ("free", "short", "short", "bounded", "positive")
RECIPES = {
    "cuts": Recipe(3, CONTINUOUS, (BlockRecipe(scenarios=150),), forced="working set"),
    "finish": Recipe(3, CONTINUOUS, (BlockRecipe(scenarios=150),), forced="finish"),
    "band for integers": Recipe(
        3, ("integer", *CONTINUOUS), (BlockRecipe(scenarios=150),), forced="finish"
    ),
    "tree": Recipe(3, ("integer",) * 3 + CONTINUOUS, (BlockRecipe(scenarios=150),)),
    "integer solves": Recipe(
        3,
        ("integer",) * 3 + CONTINUOUS,
        (BlockRecipe(scenarios=150),),
        forced="solver on cuts",
    ),
}
PHASES = [
    "_solve.compiled.Translation",
    "_backends.highs.backend.HighsBackend.solve",
    "_backends.highs.backend.HighsBackend.add_rows",
    "_risk.function.RiskFunction.scan",
    "_algorithms.separation.working_set.WorkingSet.absorb",
    "_algorithms.interior.method.Path.advance",
    "_algorithms.master.hinge_rows.HingeRows.complete",
    "_solve.pipeline.optimum.from_scenarios",
    "_blocks.state.BlockState.add_cut",
    "_solve.writeback.assign",
]


def structure(model):
    own = [model.budget] if model.component("budget") else []
    return (
        [(v.bounds, v.fixed, v.domain) for v in model.component_data_objects(pyo.Var)],
        [c.active for c in [*own, model.goal, model.risk0, model.risk0.guard]],
        str(model.goal.expr),
        list(model.component_map()),
    )


def fails_at(call, original, fault):
    """`original`, except that the given call raises the fault."""
    calls = itertools.count(1)

    def wrapper(*arguments, **keywords):
        if next(calls) == call:
            wrapper.has_failed = True
            raise fault
        return original(*arguments, **keywords)

    wrapper.has_failed = False
    return wrapper


def run_with_fault(recipe, **options):
    """Solve, check that the model is intact, and give the result or the exception."""
    instance = Instance(recipe)
    model, before = instance.model, structure(instance.model)
    for variable in model.x.values():
        variable.set_value(1)
    try:
        end = solve(
            model,
            _tuning=recipe.tuning,
            verify=True,
            raise_exception_on_nonoptimal_result=False,
            **options,
        )
    except (KeyboardInterrupt, MemoryError, ZeroDivisionError) as error:
        end = error
    assert structure(model) == before
    z = instance.point()
    if getattr(end, "variables", "unchanged") == "unchanged":
        assert (z[: instance.n] == 1).all()
    else:
        assert instance.risks[0].value(z) <= instance.risks[0].limit * (1 + 2e-6)
    return instance, end


def assert_recovers(instance):
    result = solve(instance.model)
    expected = instance.optimum().objective + instance.constant
    assert result.objective == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("phase", PHASES)
def test_a_fault_in_any_phase(phase):
    target, failures = "pyomo_cvarcut." + phase, 0
    faults = itertools.cycle([KeyboardInterrupt, MemoryError, MemoryError])
    for recipe, call in itertools.product(RECIPES.values(), [1, 3]):
        fault = next(faults)
        owner, _, name = target.rpartition(".")
        original = getattr(pkgutil.resolve_name(owner), name)
        with patch(target, fails_at(call, original, fault)) as wrapper:
            instance, end = run_with_fault(recipe)
        if wrapper.has_failed:
            failures += 1
            assert isinstance(end, fault) or end.status in ("interrupted", "error")
            assert_recovers(instance)
    assert failures


@pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)
@pytest.mark.parametrize("fault", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("call", [1, 2])
def test_a_fault_in_the_callback(recipe, fault, call):
    callback = fails_at(call, lambda progress: None, fault)
    instance, end = run_with_fault(recipe, callback=callback)
    if fault is KeyboardInterrupt:
        assert end.status == "interrupted"
    else:
        assert isinstance(end, fault)
    assert_recovers(instance)


@pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)
def test_a_solver_that_keeps_failing(recipe):
    failure = highspy.HighsModelStatus.kSolveError
    with patch.object(highspy.Highs, "getModelStatus", lambda self: failure):
        _, end = run_with_fault(recipe)
    assert end.status == "error"
    assert "Solve error" in end.message


def test_a_solve_that_ends_as_unknown_is_tried_again():
    original, calls = highspy.Highs.getModelStatus, itertools.count(1)

    def status(highs):
        is_lost = next(calls) == 3
        return highspy.HighsModelStatus.kUnknown if is_lost else original(highs)

    with patch.object(highspy.Highs, "getModelStatus", status):
        assert_recovers(Instance(RECIPES["cuts"]))


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_solver_that_ignores_the_rows_it_is_given(method):
    from pyomo_cvarcut._backends.highs.backend import HighsBackend

    original = HighsBackend.add_rows
    recipe = Recipe(3, ("short",) * 4, (BlockRecipe(scenarios=150, limit="zero"),))
    with patch.object(
        HighsBackend,
        "add_rows",
        lambda self, rows, upper: original(self, rows, upper + 1e12),
    ):
        _, end = run_with_fault(recipe, method=method)
    assert end.status == "error"
    assert "keeps returning a point" in end.message


@pytest.mark.skipif(os.name != "posix", reason="sends itself a signal")
def test_ctrl_c_ends_a_long_integer_solve(request):
    # A shell starts its background jobs with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    # Market split problems are tiny, and take a solver hours.
    weights = np.random.default_rng(0).integers(0, 100, (6, 50))
    m = pyo.ConcreteModel()
    m.y = pyo.Var(range(50), domain=pyo.Binary)
    m.split = pyo.ConstraintList()
    for row in weights:
        m.split.add(sum(int(w) * m.y[j] for j, w in enumerate(row)) == row.sum() // 2)
    timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))

    def start_the_timer(progress):
        if progress.iteration == 1:
            timer.start()

    result = solve(
        m,
        callback=start_the_timer,
        time_limit=60,
        raise_exception_on_nonoptimal_result=False,
    )
    timer.cancel()
    assert result.status == "interrupted"
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
