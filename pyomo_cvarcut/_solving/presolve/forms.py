"""Recognises the CVaR of Rockafellar and Uryasev (2000) among rows and columns.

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

An upper bound on an excess is left out. The last gate finds out if it was needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Vector, row_of_each_entry
from pyomo_cvarcut._component.linear import Affine
from pyomo_cvarcut._risk.cvar import CVaR
from pyomo_cvarcut._risk.limit import LinearForm
from pyomo_cvarcut._solving.presolve.hinges import Hinges
from pyomo_cvarcut._solving.presolve.row_limits import RowLimit, new_limit
from pyomo_cvarcut._solving.presolve.table import FEW_ROWS, Table, selection

#: Coefficients that differ by less than this share are equal.
ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Form:
    """In the table where it was found. Its arrays have an entry for each hinge."""

    table: Table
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
        table, rows = self.table, self.hinges
        matrix = table.matrix[rows]
        owners = row_of_each_entry(matrix)
        matrix.data /= self.divisors[owners]
        matrix.data[matrix.indices == self.excesses[owners]] = 0.0
        sides = np.where(table.row_upper < np.inf, table.row_upper, table.row_lower)
        constants = (table.constants - sides)[rows] / self.divisors
        return Affine(matrix, constants - self.floors / self.rates)

    @cached_property
    def keeps_threshold(self) -> bool:
        """Whether it has a bound that some loss could pass."""
        table, column = self.table, self.threshold
        lower, upper = np.sort(
            self.sign * np.array([table.lower, table.upper])[:, column]
        )
        if lower == -np.inf and upper == np.inf:
            return False
        matrix, constants = self._losses(1.0, np.arange(len(self.hinges)))
        least, most = table.ranges_of(matrix) + constants
        return bool(least.min() < lower or most.max() > upper)

    def limit(self, name: str, unit: float) -> RowLimit:
        """With the losses in the user's terms, by this ``unit`` of the threshold."""
        likely, odds = np.flatnonzero(self.weights), self.weights.sum()
        measure, chances, factor = self.tail, self.weights[likely] / odds, 1.0
        factors = 1 / self.divisors[likely]
        if self.keeps_threshold:
            measure, factor = CVaR(np.array([0.5]), np.ones(1)), odds
            chances, factors = np.append(chances, 1.0) / 2, np.append(factors, 0.0)
        matrix, constants = self._losses(factor, likely, len(chances))
        cap = np.zeros(matrix.shape[1])
        cap[self.total] = unit
        losses = Affine(unit * matrix, unit * constants)
        limit = new_limit(name, losses, measure, chances, LinearForm(cap, 0.0))
        rows = np.resize(self.hinges[likely], len(chances))
        return RowLimit(limit, rows, unit * factor * factors)

    def total_at(self, z: Vector) -> float:
        excesses = (z[self.excesses] - self.floors) / self.rates
        return float(self.sign * z[self.threshold] + self.weights @ excesses)

    def least_total(self, z: Vector) -> tuple[float, float, Vector]:
        """At the positions of z, with the v and the u that give it."""
        matrix, constants = self.shortfalls
        if not self.keeps_threshold:
            z = z.copy()
            z[self.threshold] = 0.0
            chances = self.weights / self.weights.sum()
            (quantile,) = self.tail.thresholds(matrix @ z + constants, chances)
            z[self.threshold] = self.sign * quantile
        v, u = self.sign * z[self.threshold], np.maximum(matrix @ z + constants, 0.0)
        return float(v + self.weights @ u), v, u

    def _losses(self, factor: float, hinges: Indices, count: int = 0) -> Affine:
        """``v + factor * (loss - v)`` for these, and then v until there are so many."""
        matrix, constants = self.shortfalls
        matrix, count = factor * matrix[hinges], max(count, len(hinges))
        matrix.resize(count, matrix.shape[1])
        rows = np.arange(count)
        on_v = selection(
            rows, 0 * rows + self.threshold, 0 * rows + self.sign, matrix.shape
        )
        constants = np.pad(factor * constants[hinges], (0, count - len(hinges)))
        return Affine(sparse.csr_array(matrix + on_v), constants)


def forms_in(table: Table, hinges: Hinges) -> list[Form]:
    """No two share a hinge, and none uses the total of another in a hinge."""
    counts = np.bincount(
        table.matrix.indices, hinges.peers[table.owners] > 0, len(table.uses)
    )
    # Many small forms are quicker as rows than as so many limits.
    is_large = counts**2 >= max(4, 2 * np.count_nonzero(hinges.peers > 1))
    candidates = np.flatnonzero(
        table.is_removable & is_large & (table.uses - counts <= FEW_ROWS)
    )
    if not len(candidates):
        return []
    # A hedge that lowers every loss fits too, so the likeliest comes first.
    bounds = np.isfinite([table.lower, table.upper]).sum(axis=0)
    candidates = candidates[np.lexsort((bounds[candidates], -counts[candidates]))]
    columns, forms = sparse.csc_array(table.matrix), []
    is_hinge, is_user = np.zeros((2, len(table.constants)), bool)
    for threshold in candidates.tolist():
        form = _form(table, hinges, columns, threshold)
        if form and not (
            (is_hinge | is_user)[form.hinges].any() or is_hinge[form.users].any()
        ):
            is_hinge[form.hinges] = is_user[form.users] = True
            forms.append(form)
    return forms


def _form(
    table: Table, hinges: Hinges, columns: sparse.csc_array, threshold: int
) -> Form | None:
    """That with this threshold, if there is one."""
    own = slice(*columns.indptr[threshold : threshold + 2])
    rows, slopes = columns.indices[own], columns.data[own]
    # The excess of a typical hinge shows which rows use the total.
    typical = rows[
        np.argmax(hinges.peers[rows] * (table.uses[hinges.excesses[rows]] > 1))
    ]
    excess = hinges.excesses[typical]
    users = columns.indices[slice(*columns.indptr[excess : excess + 2])]
    users = users[users != typical]
    is_user = np.isin(rows, users)
    rows, slopes, coefficients = rows[~is_user], slopes[~is_user], slopes[is_user]
    if not (0 < len(users) == len(coefficients) and hinges.peers[rows].all()):
        return None

    sides = np.where(table.row_upper[rows] < np.inf, 1.0, -1.0)
    excesses, divisors = hinges.excesses[rows], sides * abs(slopes)
    rates, signs = -divisors / hinges.slopes[rows], -slopes / divisors
    if threshold in excesses:
        return None
    sign = float(signs[np.searchsorted(rows, typical)])
    in_users = columns[:, excesses][users].toarray() * rates
    coefficients = sign * coefficients
    weights = in_users[0] / coefficients[0]
    is_form = (
        (table.uses[excesses] == 1 + np.count_nonzero(in_users, axis=0)).all()
        and np.allclose(in_users, np.outer(coefficients, weights), ROUNDING, 0.0)
        and ((weights == 0) | (weights > 0) & (signs == sign)).all()
        and weights.sum() > 1 + 1e-9
    )
    if not is_form:
        return None
    floors = np.where(rates > 0, table.lower[excesses], table.upper[excesses])
    found = excesses, floors, rates, weights, users, coefficients
    return Form(table, threshold, sign, rows, divisors, *found)


@dataclass(frozen=True, eq=False)
class Totals:
    """The forms that have given way to their totals, and the table with those."""

    forms: Sequence[Form]
    table: Table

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

    def _room(self, form: Form, z: Vector) -> float:
        """How far the total may fall, at no cost."""
        table, rows, slopes = self.table, form.users, form.coefficients
        values = table.matrix[rows] @ z + table.constants[rows]
        # Any other row than a linear constraint may fall, but not rise.
        upper = np.where(table.is_linear[rows], table.row_upper[rows], values)
        sides = np.where(slopes > 0, table.row_lower[rows], upper)
        return max(0.0, float(((values - sides) / slopes).min()))


def with_totals(table: Table, forms: Sequence[Form]) -> tuple[Table, Totals]:
    """Without the forms' hinges, and with one column for each in place of the rest."""
    table = table.without_rows(np.concatenate([form.hinges for form in forms]))
    matrix, floors = table.matrix, np.zeros(len(table.lower))
    is_in_form, is_gone = np.zeros((2, len(floors)), bool)
    lower, upper = table.lower.copy(), table.upper.copy()
    for form in forms:
        floors[form.excesses] = form.floors
        is_in_form[form.excesses] = is_in_form[form.threshold] = True
        is_gone[form.excesses[1:]], is_gone[form.threshold] = (
            True,
            not form.keeps_threshold,
        )
        lower[form.total], upper[form.total] = -np.inf, np.inf
    constants = table.constants + matrix @ floors
    matrix.data[is_in_form[matrix.indices]] = 0.0
    entries = [(f.users, np.full(len(f.users), f.total), f.coefficients) for f in forms]
    totals = selection(*map(np.concatenate, zip(*entries, strict=True)), matrix.shape)
    table = replace(
        table.without_columns(np.flatnonzero(is_gone)),
        matrix=sparse.csr_array(matrix + totals),
        constants=constants,
        lower=lower,
        upper=upper,
    )
    return table, Totals(forms, table)
