"""What it means for a solve to agree with the oracle."""

import os
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import HealthCheck, Phase, reject, settings
from models import worst_breach

from pyomo_cvarcut import solve

#: Covers our tolerance and the oracle's, on data whose size is about 1.
MARGIN = 1e-5
#: So that a solve which would never end is a failure like any other.
LONGEST_SECONDS = 30


def seeded(examples):
    """CVARCUT_EXAMPLES=20000 makes a long search with fresh seeds instead."""
    longer = int(os.environ.get("CVARCUT_EXAMPLES", 0))
    return settings(
        max_examples=longer or examples,
        derandomize=not longer,
        database=None,
        phases=[
            Phase.generate
        ],  # Cases are small already, and shrinking takes minutes.
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


def assert_agrees(instance, **options):
    recipe, model = instance.recipe, instance.model
    before = [variable.value for variable in model.x.values()]
    result = solve(
        model,
        _tuning=recipe.tuning,
        method=recipe.method,
        verify=True,
        max_iterations=5000,
        time_limit=LONGEST_SECONDS,
        raise_exception_on_nonoptimal_result=False,
        **options,
    )
    if result.status == "optimal":  # Also where the oracle then gives up.
        assert_feasible(instance)
    expected = instance.optimum()
    if result.status != expected.status:
        # Only a limit on the very edge of reach may go either way.
        edge = {instance.optimum(slack).status for slack in (-MARGIN, MARGIN)}
        assert result.status in edge, result
    if result.status != "optimal":
        assert [variable.value for variable in model.x.values()] == before
    elif expected.status == "optimal":
        _assert_optimal(instance, result, expected.objective)
        if not (instance.integer.any() or "solver" in options):  # Not all have duals.
            _assert_proved(instance, result)
    return result


def assert_claims_hold(instance, with_binaries):
    """Under a limit on value-at-risk: a point is feasible, and a proof is right."""
    tuning = replace(
        instance.recipe.tuning,
        max_exempt_for_binaries=99 * with_binaries,
        var_budget=0.1,
    )
    result = solve(
        instance.model,
        _tuning=tuning,
        method=instance.recipe.method,
        verify=True,
        raise_exception_on_nonoptimal_result=False,
    )
    loose, strict = instance.optimum(MARGIN), instance.optimum(-MARGIN)
    if result.variables == "unchanged":
        assert (
            result.status in (loose.status, strict.status)
            or "No point was found" in result.message
        ), result
        return
    assert_feasible(instance)
    slack = _slack(instance.point())
    if strict.status == "optimal":
        best, unit = strict.objective + instance.constant, instance.recipe.unit
        slack += 2e-4 * abs(best)
        proved = [
            result.bound,
            result.certificate.bound,
            result.objective if result.status == "optimal" else None,
        ]
        assert all(
            instance.sense * b / unit <= best + slack for b in proved if b is not None
        )
    else:
        assert strict.status == "infeasible" or result.status == "locally_optimal", (
            result
        )


def _slack(z):
    return MARGIN * max(1.0, abs(z).max())


def assert_feasible(instance):
    slack = _slack(z := instance.point())
    assert (z >= instance.lower - 1e-7).all()
    assert (z <= instance.upper + 1e-7).all()
    assert (z == np.round(z))[instance.integer].all()
    for low, row, high in instance.rows:
        assert low - slack <= row @ z <= high + slack
    assert worst_breach(instance.model) <= slack
    for risk in instance.active_risks():
        # Without any loss, nothing tells the package in which unit the limit is.
        floor = (
            slack / 100
            if risk.probabilities[risk.owners] @ abs(risk.losses).sum(1)
            else slack
        )
        assert risk.value(z) - risk.cap(z) <= 1e-6 * abs(risk.cap(z)) + floor


def _breaks_a_limit(instance, z):
    return any(risk.value(z) > risk.cap(z) + 1e-9 for risk in instance.active_risks())


def _assert_optimal(instance, result, best):
    z, unit = instance.point(), instance.recipe.unit
    slack = _slack(z)
    as_cost = instance.as_cost
    gap = 1e-4 * abs(best + instance.constant) if instance.integer.any() else 0.0
    slack += MARGIN * abs(best)
    if instance.cost @ z > best + gap + slack:
        # The oracle overlooks tiny probabilities, which count where a limit is 0.
        stricter = instance.optimum(-MARGIN)
        if stricter.status != "optimal" or _breaks_a_limit(instance, stricter.z):
            stricter = instance.strict_optimum()
            if stricter.z is None or _breaks_a_limit(instance, stricter.z):
                reject()  # The oracle has no optimum to compare with.
        best = stricter.objective
    assert instance.cost @ z <= best + gap + slack
    assert as_cost(result.objective) == pytest.approx(instance.cost @ z, abs=slack)
    assert result.objective == pytest.approx(
        pyo.value(instance.model.goal), abs=unit * slack
    )
    # On large and curved models, the oracle stops within the gap.
    assert as_cost(result.bound) <= best + gap / 2 + slack
    assert as_cost(result.certificate.bound) <= best + gap / 2 + slack
    assert result.certificate.violation <= 1e-6


def _assert_proved(instance, result):
    z, bound = instance.point(), instance.as_cost(result.certificate.bound)
    if (
        instance.balls
        and np.isinf([instance.lower, instance.upper])[:, : instance.n].any()
    ):
        return  # An interior point's duals may be too inexact for a free position.
    cost = instance.cost @ z
    assert bound >= cost - _slack(z) - MARGIN * abs(cost)
