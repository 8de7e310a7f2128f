"""Writes a convex expression as a linear one, in variables that rows hold above it.

A piecewise linear expression gets only linear rows, so any solver takes it.
"""

from typing import Any

import pyomo.environ as pyo

from pyomo_cvarcut._expressions.convex.parts import Part
from pyomo_cvarcut._expressions.convex.rewriter import Auxiliary
from pyomo_cvarcut._expressions.sums import Loss, Smooth, Sum
from pyomo_cvarcut._problem.curves import ENTROPY, EXP, LOG, ROOT


class ConvexRows:
    """Adds ``term`` and ``convex`` to the block. The parts are those of one reader."""

    def __init__(self, form: Any) -> None:
        form.term, form.convex = pyo.VarList(), pyo.ConstraintList()
        self._form = form
        #: By the id of each auxiliary variable whose rows have been written.
        self._variables: dict[int, Any] = {}
        self._loss: Any = None

    def linear(self, part: Part) -> Any:
        """What stands for a side of a block."""
        assert part.row is not None
        needs = (each for each in part.needs if type(each) is Auxiliary)
        added = [each for each in needs if id(each) not in self._variables]
        for each in added:
            self._variables[id(each)] = own = self._form.term.add()
            own.setlb(each.lb)
        for row in (row for each in added for row in each.rows):
            if not isinstance(holds := self._expression(row.total) <= row.upper, bool):
                self._form.convex.add(holds)
        return self._expression(part.row.total)

    def of_loss(self, function: Part, loss: Any) -> Any:
        """The same for a block's function, which needs rows for each scenario."""
        self._loss = loss
        for each in function.needs:
            self._variables.pop(id(each), None)
        return self.linear(function)

    def _expression(self, total: Sum) -> Any:
        pairs = zip(total.coefficients, total.variables, strict=True)
        terms = [float(weight) * self._variable(each) for weight, each in pairs]
        for weight, a, b in total.products:
            first = self._expression(a)
            terms.append(weight * (first**2 if a is b else first * self._expression(b)))
        terms += [weight * self._smooth(atom) for weight, atom in total.atoms]
        return sum(terms) + float(total.constant)

    def _variable(self, variable: Any) -> Any:
        if type(variable) is Auxiliary:
            return self._variables[id(variable)]
        return self._loss if type(variable) is Loss else variable

    def _smooth(self, atom: Any) -> Any:
        assert isinstance(atom, Smooth)
        r, p = self._expression(atom.argument), atom.exponent
        r = self._positive(r) if atom.needs_positive else r
        d = self._positive(self._expression(atom.divisor)) if atom.divisor else 1
        if atom.curve in (LOG, EXP):
            return -pyo.log(r) if atom.curve is LOG else pyo.exp(r)
        if atom.curve is ENTROPY:
            return r * pyo.log(r / d)
        power = (r if atom.needs_positive or p % 2 == 0 else abs(r)) ** p
        return -power * d ** (1 - p) if atom.curve is ROOT else power / d ** (p - 1)

    def _positive(self, linear: Any) -> Any:
        """Nonlinear solvers keep within bounds, and need a start there."""
        own = self._form.term.add()
        own.bounds, own.value = (0, None), 1.0
        self._form.convex.add(own == linear)
        return own
