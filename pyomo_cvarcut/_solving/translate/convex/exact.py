"""Takes a result back to the user's own expressions, and checks it there.

The engine's point may leave an auxiliary variable above its term, where that costs
nothing. Here each takes its term's value, and each block's body takes the risk.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import expr
from pyomo.core.expr.numvalue import value

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._component.expressions import is_branch
from pyomo_cvarcut._engine import gate
from pyomo_cvarcut._engine.convex_terms import TINY
from pyomo_cvarcut._engine.result import ScaledResult
from pyomo_cvarcut._engine.status import Status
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
    is_known = not np.isnan(np.delete(values, list(arrays.auxiliaries))).any()
    return (
        with_auxiliaries(arrays, values) if arrays.auxiliaries and is_known else values
    )


def row_divisors(arrays: ModelArrays, values: Vector) -> Vector:
    """What each row's constraint was divided by to make it, at these values."""
    evaluate, rows = Evaluator(arrays.variables, values), arrays.curved_rows
    curved = [1.0 if row.divisor is None else evaluate(row.divisor) for row in rows]
    return np.append(np.ones(len(arrays.constraints)), np.maximum(curved, TINY))


def restored(arrays: ModelArrays, units: Vector, result: ScaledResult) -> ScaledResult:
    """With its exact point, objective and risks, or as an error if those fail."""
    if result.point is None or not arrays.parts.rewritten:
        return result
    program, limits = result.problem.program, result.problem.limits
    z, checks, own = result.point.copy(), result.checks, slice(len(units))
    terms = (entry for entry in arrays.blocks if entry.is_term)
    bodies = {entry.cap.name: arrays.columns.numbers[id(entry.cap)] for entry in terms}
    # One block's offset may hold the body of another.
    for _ in range(1 + len(bodies)):
        z[own] = with_auxiliaries(arrays, z[own] * units) / units
        if not np.isfinite(z).all():
            return _failed(result, "leaves a term of the model without a value")
        pairs = zip(limits, checks, strict=True)
        checks = [limit.check_again(z, check) for limit, check in pairs]
        for limit, check in zip(limits, checks, strict=True):
            if (column := bodies.get(limit.name)) is not None:
                z[column] = check.risk / units[column]
    checks = [e.check_again(z, check) for e, check in zip(limits, checks, strict=True)]
    allowed = gate.FEASIBILITY + max((e.tolerance for e in limits), default=0.0)
    for limit, check in zip(limits, checks, strict=True):
        if check.violation > allowed:
            return _failed(result, f"breaks the limit of {limit.name}")
    if (name := _broken_part(arrays, units, result, z, allowed)) is not None:
        return _failed(result, f"breaks {name}, as that is written")
    objective = program.objective(z)
    bound = min(result.bound, objective)
    return replace(result, point=z, objective=objective, bound=bound, checks=checks)


def _broken_part(
    arrays: ModelArrays, units: Vector, result: ScaledResult, z: Vector, allowed: float
) -> str | None:
    """The name of a rewritten constraint that fails, if any does."""
    program, values = result.problem.program, z[: len(units)] * units
    evaluate, divisors = (
        Evaluator(arrays.variables, values),
        row_divisors(arrays, values),
    )
    sizes = gate.row_sizes(program, z) * abs(program.row_units)
    rewritten = set(map(id, arrays.parts.rewritten))
    for label, size, divisor in zip(program.row_labels, sizes, divisors, strict=False):
        if id(label) in rewritten:
            number = evaluate(label.body)
            room = allowed * size * max(divisor, allowed * size)
            is_above = label.lb is None or number >= label.lb - room
            if not (is_above and (label.ub is None or number <= label.ub + room)):
                return str(label.name)
    return None


def _failed(result: ScaledResult, fault: str) -> ScaledResult:
    message = (
        f"The solver's answer {fault}. Narrow the range of the numbers there, or give "
        "bounds that keep the arguments of its functions away from 0."
    )
    return replace(
        result,
        status=Status.error,
        message=message,
        point=None,
        objective=np.inf,
        checks=[],
        proof=None,
    )
