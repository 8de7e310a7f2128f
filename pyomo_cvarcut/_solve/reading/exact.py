"""Takes a point back to the user's own expressions, and evaluates them there.

A solver's point may leave an auxiliary variable above its term, where that costs
nothing. Here each takes its term's value, and each block's body takes the risk.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import repeat
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core import expr
from pyomo.core.expr.numvalue import value

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._expressions.components import sides_of
from pyomo_cvarcut._expressions.trees import is_branch
from pyomo_cvarcut._problem.convex_terms import OBJECTIVE, SMALLEST, TINY
from pyomo_cvarcut._problem.curves import ENTROPY, LOG, RECIPROCAL
from pyomo_cvarcut._problem.problem import Problem, Program
from pyomo_cvarcut._proof.check import Check
from pyomo_cvarcut._proof.rounding import ROUNDING
from pyomo_cvarcut._risk.limit import Limit, LimitCheck
from pyomo_cvarcut._solve.reading.model_arrays import ModelArrays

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
                known[id(node)] = _leaf(node)
            elif missing := [each for each in node.args if id(each) not in known]:
                waiting += missing
            else:
                known[id(node)] = _applied(node, [known[id(e)] for e in node.args])
        return float(known[id(expression)])


def _leaf(node: Any) -> Any:
    """A number as a float, since the negative of one of NumPy's may wrap round."""
    found = value(node, exception=False)
    return float(found) if isinstance(found, Real) else found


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
    if not arrays.auxiliaries:
        return values.copy()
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
    linear, curved = arrays.rows
    divisors = np.ones(len(linear) + len(curved))
    evaluate = cache(lambda: Evaluator(arrays.variables, values))
    for i, row in enumerate(curved, len(linear)):
        if row.divisor is not None:
            divisors[i] = max(evaluate()(row.divisor), TINY)
    return divisors


def completed(
    arrays: ModelArrays, problem: Problem, z: Vector, known: Sequence[LimitCheck]
) -> tuple[Vector, list[LimitCheck]] | None:
    """With exact terms and risks, and the limits there. None if a term has no value."""
    limits, checks, bodies = problem.limits, list(known), arrays.bodies_of_limits
    # One block's offset may hold the body of another.
    for _ in range(1 + len(bodies) if arrays.auxiliaries or bodies else 0):
        z = with_auxiliaries(arrays, z)
        if not np.isfinite(z).all():
            return None
        before = z.copy()
        checks = list(map(Limit.check_again, limits, repeat(z), checks))
        for limit, check in zip(limits, checks, strict=True):
            if limit.name in bodies:
                column, power = bodies[limit.name]
                z[column] = check.risk**power
        if np.array_equal(z, before):
            break
    if not _has_an_objective(problem.program, z):
        return None
    return z, list(map(Limit.check_again, limits, repeat(z), checks))


def _has_an_objective(program: Program, z: Vector) -> bool:
    """Whether no logarithm or reciprocal in it is at 0."""
    if (terms := program.terms) is None:
        return True
    is_endless = terms.has_curve(LOG, RECIPROCAL) & (terms.owners == OBJECTIVE)
    return bool((terms.ratios(z)[is_endless] > SMALLEST).all())


def within_domains(program: Program, z: Vector) -> Vector:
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


def broken(arrays: ModelArrays, check: Check) -> str:
    """The name of a rewritten constraint that the point breaks, or an empty one."""
    program, rewritten = check.problem.program, arrays.rewritten
    if not rewritten:
        return ""
    evaluate = Evaluator(arrays.variables, check.point)
    # The second half is for the rounding of Pyomo's own sums.
    rooms = 2 * check.allowances * abs(program.row_units)
    divisors = row_divisors(arrays, check.point)
    for label, room, divisor in zip(program.row_labels, rooms, divisors, strict=False):
        if id(label) in rewritten:
            (lower, body, upper), room = sides_of(label), room * max(divisor, room)
            room += ROUNDING * abs(number := evaluate(body))
            if not lower - room <= number <= upper + room:
                return f"{label.name}, as that is written"
    return ""
