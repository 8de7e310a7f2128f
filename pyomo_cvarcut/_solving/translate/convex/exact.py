"""Takes a result back to the user's own expressions, and checks it there.

The engine's point may leave an auxiliary variable above its term, where that costs
nothing. Here each takes its term's value, and each block's body takes the risk.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import repeat
from typing import Any

import numpy as np
from pyomo.core import expr
from pyomo.core.expr.numvalue import value

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._component.expressions import is_branch
from pyomo_cvarcut._engine import gate
from pyomo_cvarcut._engine.convex_terms import OBJECTIVE, TINY
from pyomo_cvarcut._engine.curves import ENTROPY, LOG, RECIPROCAL
from pyomo_cvarcut._engine.problem import Program
from pyomo_cvarcut._engine.result import ScaledResult
from pyomo_cvarcut._engine.status import Status
from pyomo_cvarcut._risk.limit import Limit
from pyomo_cvarcut._solving.translate.model_arrays import ModelArrays

#: What a function of a number outside its domain counts as, if only rounding put it
#: there. The rows that keep it within are checked like any other.
AT_ZERO = {"log": -math.inf, "log10": -math.inf, "sqrt": 0.0}


class Evaluator:
    """The values of Pyomo expressions at a point. It changes no variable."""

    def __init__(self, variables: list[Any], values: Vector) -> None:
        self._known = dict(zip(map(id, variables), values.tolist(), strict=False))
        self._nodes: list[Any] = []  # So that no id comes to mean another.

    def __call__(self, expression: Any) -> float:
        """NaN where it is not defined."""
        known, waiting = self._known, [expression]
        self._nodes.append(expression)
        while waiting:
            if id(node := waiting[-1]) in known:
                waiting.pop()
            elif not is_branch(node):
                known[id(node)] = value(node, exception=False)
            elif missing := [each for each in node.args if id(each) not in known]:
                waiting += missing
            else:
                known[id(node)] = _applied(node, [known[id(e)] for e in node.args])
        return float(known[id(expression)])


def _applied(node: Any, arguments: list[Any]) -> Any:
    if isinstance(node, expr.ProductExpression) and 0 in arguments:
        return 0.0  # As in 0 * log(0).
    if isinstance(node, expr.PowExpression) and arguments[1] % 1:
        arguments[0] = max(arguments[0], 0.0)
    is_function = isinstance(node, expr.UnaryFunctionExpression)
    if is_function and arguments[0] <= 0 and node.getname() in AT_ZERO:
        return AT_ZERO[node.getname()]
    try:
        return node._apply_operation(arguments)
    except ZeroDivisionError:  # A square over its divisor tends to 0 with both.
        is_limit = isinstance(node, expr.DivisionExpression) and not arguments[0]
        return 0.0 if is_limit else math.inf
    except (ArithmeticError, TypeError, ValueError):
        return math.nan


def with_auxiliaries(arrays: ModelArrays, values: Vector) -> Vector:
    """The columns' values, with each auxiliary variable at that of its term."""
    evaluate, values = Evaluator(arrays.variables, values), values.copy()
    for column, auxiliary in arrays.auxiliaries.items():
        values[column] = evaluate(auxiliary.expression)
    return values


def completed_start(arrays: ModelArrays, values: Vector) -> Vector:
    """The same for the variables' own values, if all of the user's have one."""
    if not arrays.auxiliaries:
        return values
    is_known = not np.isnan(np.delete(values, list(arrays.auxiliaries))).any()
    return with_auxiliaries(arrays, values) if is_known else values


def row_divisors(arrays: ModelArrays, values: Vector) -> Vector:
    """What each row's constraint was divided by to make it, at these values."""
    divisors = np.ones(len(arrays.constraints) + len(arrays.curved_rows))
    evaluate = cache(lambda: Evaluator(arrays.variables, values))
    for i, row in enumerate(arrays.curved_rows, len(arrays.constraints)):
        if row.divisor is not None:
            divisors[i] = max(evaluate()(row.divisor), TINY)
    return divisors


def restored(
    arrays: ModelArrays, units: Vector, result: ScaledResult, tolerance: float
) -> ScaledResult:
    """With its exact point, objective and risks, or as an error if those fail."""
    if result.point is None or not (arrays.parts.rewritten or arrays.body_columns):
        return result
    program, limits = result.problem.program, result.problem.limits
    if not _has_an_objective(program, result.point):
        return _failed(result, "leaves the objective without a value")
    z, checks = _within_domains(program, result.point), result.checks
    # One block's offset may hold the body of another.
    for _ in range(1 + len(arrays.body_columns)):
        z[: len(units)] = with_auxiliaries(arrays, z[: len(units)] * units) / units
        if not np.isfinite(z).all():
            return _failed(result, "leaves a term of the model without a value")
        checks = list(map(Limit.check_again, limits, repeat(z), checks))
        for limit, check in zip(limits, checks, strict=True):
            if (column := arrays.body_columns.get(limit.name)) is not None:
                z[column] = check.risk / units[column]
    checks = list(map(Limit.check_again, limits, repeat(z), checks))
    for limit, check in zip(limits, checks, strict=True):
        if check.violation > tolerance:
            return _failed(result, f"breaks the limit of {limit.name}")
    allowed = gate.FEASIBILITY + tolerance * bool(arrays.body_columns)
    for name in _broken_constraints(arrays, program, z, units, allowed):
        return _failed(result, f"breaks {name}, as that is written")
    objective = program.objective(z)
    bound = min(result.bound, objective)
    return replace(result, point=z, objective=objective, bound=bound, checks=checks)


def _has_an_objective(program: Program, z: Vector) -> bool:
    """Whether no logarithm or reciprocal in it is at 0."""
    if (terms := program.terms) is None:
        return True
    is_endless = terms.has_curve(LOG, RECIPROCAL) & (terms.owners == OBJECTIVE)
    return bool((terms.ratios(z)[is_endless] > TINY).all())


def _within_domains(program: Program, z: Vector) -> Vector:
    """A copy, in which Pyomo can evaluate ``x * log(x)`` and ``sqrt(x)``."""
    z, terms = z.copy(), program.terms
    if terms is None:
        return z
    arguments, offsets = terms.arguments, terms.offsets[: len(terms)]
    values = arguments @ z + offsets
    is_outside = np.where(terms.has_curve(ENTROPY), values <= 0, values < 0)
    own = np.flatnonzero(
        is_outside & terms.is_barrier & (np.diff(arguments.indptr) == 1)
    )
    entries = arguments.indptr[own]
    columns, margins = arguments.indices[entries], TINY + 1e-14 * abs(offsets[own])
    inside = (margins - offsets[own]) / arguments.data[entries]
    z[columns] = np.where(program.integer[columns], z[columns], inside)
    return z


def _broken_constraints(
    arrays: ModelArrays, program: Program, z: Vector, units: Vector, allowed: float
) -> Iterator[str]:
    """The names of the rewritten ones that are off by more than this share."""
    values, rewritten = z[: len(units)] * units, set(map(id, arrays.parts.rewritten))
    evaluate = Evaluator(arrays.variables, values)
    sizes = gate.row_sums(program, z)[1] * abs(program.row_units)
    divisors = row_divisors(arrays, values)
    for label, size, divisor in zip(program.row_labels, sizes, divisors, strict=False):
        if id(label) in rewritten:
            number = evaluate(label.body)
            room = allowed * size * max(divisor, allowed * size)
            is_above = label.lb is None or number >= label.lb - room
            if not (is_above and (label.ub is None or number <= label.ub + room)):
                yield label.name


def _failed(result: ScaledResult, fault: str) -> ScaledResult:
    message = (
        f"The solver's answer {fault}. Narrow the range of the numbers there, or give "
        "bounds that keep the arguments of its functions away from 0."
    )
    failed = ScaledResult(result.problem, Status.error, message, bound=result.bound)
    return replace(failed, cuts=result.cuts, starts=result.starts)
