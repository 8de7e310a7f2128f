"""The CVaR of Rockafellar and Uryasev (2000), as rows and columns spell it.

Up to the sign and the scale of each row and column, a *form* is a threshold v and
excesses u, which are in hinges

    u[j] >= loss[j] - v,   u[j] >= 0,

and are otherwise used only in multiples of the *total* ``v + weights @ u``. The weights
are not negative, and add up to one over the tail's probability. The total can then be
any number from the CVaR of the losses upwards. So one column can stand for it, under a
limit, however the model uses it.

A threshold with a bound stays a column. Its least total is a CVaR too: the mean of the
worse half, where half of the probability is on a loss of v, and the other half on the
losses ``v + sum(weights) * (loss[j] - v)``.

An upper bound on an excess is left out. The check finds out if it was needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import (
    Affine,
    Indices,
    Vector,
    row_of_each_entry,
    scaled_rows,
)
from pyomo_cvarcut._problem.implied_bounds import row_ranges
from pyomo_cvarcut._reductions.presolve.row_limits import RowLimit, new_limit
from pyomo_cvarcut._reductions.presolve.tableau import Tableau
from pyomo_cvarcut._risk.cvar import CVaR
from pyomo_cvarcut._risk.limit import LinearForm


@dataclass(frozen=True, eq=False)
class CVaRForm:
    """As it was found in ``tableau``. Most arrays have an entry for each hinge."""

    tableau: Tableau
    #: v is ``sign * z[threshold]``.
    threshold: int
    sign: float
    hinges: Indices
    #: What a hinge's row is divided by, to be ``loss - v - u <= 0``.
    divisors: Vector
    #: ``z[excesses] = floors + rates * u``
    excesses: Indices
    floors: Vector
    rates: Vector
    weights: Vector
    #: The rows that use the total, and its coefficient in each.
    users: Indices
    coefficients: Vector

    @property
    def total(self) -> int:
        """The column that comes to stand for it."""
        return int(self.excesses[0])

    @cached_property
    def tail(self) -> CVaR:
        return CVaR(np.array([1 / self.weights.sum()]), np.ones(1))

    @cached_property
    def shortfalls(self) -> Affine:
        """``loss - v``"""
        tableau, rows = self.tableau, self.hinges
        matrix = tableau.matrix[rows]
        owners = row_of_each_entry(matrix)
        matrix.data /= self.divisors[owners]
        matrix.data[matrix.indices == self.excesses[owners]] = 0.0
        sides = np.where(
            tableau.row_upper < np.inf, tableau.row_upper, tableau.row_lower
        )
        constants = (tableau.constants - sides)[rows] / self.divisors
        return Affine(matrix, constants - self.floors / self.rates)

    @cached_property
    def keeps_threshold(self) -> bool:
        """Whether it has a bound that some loss could pass."""
        tableau, column = self.tableau, self.threshold
        bounds = self.sign * tableau.lower[column], self.sign * tableau.upper[column]
        if np.isinf(bounds).all():
            return False
        matrix, constants = self._plus_threshold(self.shortfalls)
        least, most = row_ranges(matrix, tableau.lower, tableau.upper) + constants
        return bool(least.min() < min(bounds) or most.max() > max(bounds))

    def limit(self, name: str, unit: float) -> RowLimit:
        """With the losses in the user's terms, by this ``unit`` of the threshold."""
        used, odds = np.flatnonzero(self.weights), self.weights.sum()
        measure, chances = self.tail, self.weights[used] / odds
        scales = np.ones(len(used))
        if self.keeps_threshold:  # The added scenario is any hinge, scaled by 0.
            measure = CVaR(np.array([0.5]), np.ones(1))
            chances = np.append(chances, 1) / 2
            used, scales = np.append(used, 0), np.append(odds * scales, 0.0)
        matrix, constants = self.shortfalls
        scaled = Affine(scaled_rows(matrix[used], scales), scales * constants[used])
        matrix, constants = self._plus_threshold(scaled)
        cap = LinearForm(unit * (np.arange(matrix.shape[1]) == self.total), 0.0)
        losses = Affine(unit * matrix, unit * constants)
        limit = new_limit(name, losses, measure, chances, cap)
        return RowLimit(limit, self.hinges[used], unit * scales / self.divisors[used])

    def total_at(self, z: Vector) -> float:
        excesses = (z[self.excesses] - self.floors) / self.rates
        return float(self.sign * z[self.threshold] + self.weights @ excesses)

    def least_total(self, z: Vector) -> tuple[float, float, Vector]:
        """At the positions of z, with the v and the u that give it."""
        matrix, constants = self.shortfalls
        tableau, column, z = self.tableau, self.threshold, z.copy()
        z[column], chances = 0.0, self.weights / self.weights.sum()
        (quantile,) = self.tail.thresholds(matrix @ z + constants, chances)
        z[column] = np.clip(
            self.sign * quantile, tableau.lower[column], tableau.upper[column]
        )
        v, u = self.sign * z[self.threshold], np.maximum(matrix @ z + constants, 0.0)
        return float(v + self.weights @ u), v, u

    def _plus_threshold(self, rows: Affine) -> Affine:
        count = len(rows.constants)
        entries = np.full(count, self.sign), np.full(count, self.threshold)
        on_v = sparse.csr_array((*entries, np.arange(count + 1)), rows.matrix.shape)
        return Affine(sparse.csr_array(rows.matrix + on_v), rows.constants)


@dataclass(frozen=True, eq=False)
class Totals:
    """The forms, and the tableau that has their totals."""

    forms: Sequence[CVaRForm]
    tableau: Tableau

    def restore_point(self, z: Vector) -> None:
        """Each total is the CVaR, unless a row holds it higher."""
        least = [form.least_total(z) for form in self.forms]
        for form, (total, _, _) in zip(self.forms, least, strict=True):
            z[form.total] = max(total, z[form.total] - self._room(form, z))
        for form, (total, v, u) in zip(self.forms, least, strict=True):
            u = u + (z[form.total] - total) / form.weights.sum()
            z[form.threshold] = form.sign * v
            z[form.excesses] = form.floors + form.rates * u

    def restore_multipliers(self, multipliers: Vector) -> None:
        """The hinges have theirs from the limits."""

    def _room(self, form: CVaRForm, z: Vector) -> float:
        """How far the total may fall, at no cost."""
        tableau, rows, slopes = self.tableau, form.users, form.coefficients
        values = tableau.matrix[rows] @ z + tableau.constants[rows]
        # Any other row than a linear constraint may fall, but not rise.
        upper = np.where(tableau.is_linear[rows], tableau.row_upper[rows], values)
        sides = np.where(slopes > 0, tableau.row_lower[rows], upper)
        return max(0.0, float(((values - sides) / slopes).min()))


def with_totals(tableau: Tableau, forms: Sequence[CVaRForm]) -> tuple[Tableau, Totals]:
    """In place of each form's hinges, excesses and threshold. It makes no limits."""
    tableau = tableau.without_rows(np.concatenate([form.hinges for form in forms]))
    matrix, floors = tableau.matrix, np.zeros(len(tableau.lower))
    is_in_form, is_gone = np.zeros((2, len(floors)), bool)
    lower, upper = tableau.lower.copy(), tableau.upper.copy()
    for form in forms:
        floors[form.excesses] = form.floors
        is_in_form[form.excesses] = is_in_form[form.threshold] = True
        is_gone[form.excesses] = form.excesses != form.total
        is_gone[form.threshold] = not form.keeps_threshold
        lower[form.total], upper[form.total] = -np.inf, np.inf
    constants = tableau.constants + matrix @ floors
    matrix.data[is_in_form[matrix.indices]] = 0.0
    entries = [(f.users, np.full(len(f.users), f.total), f.coefficients) for f in forms]
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    totals = sparse.csr_array((values, (rows, columns)), matrix.shape)
    matrix = sparse.csr_array(matrix + totals)
    tableau = replace(
        tableau, matrix=matrix, constants=constants, lower=lower, upper=upper
    )
    tableau = tableau.without_columns(np.flatnonzero(is_gone))
    return tableau, Totals(forms, tableau)
