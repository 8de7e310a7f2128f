"""Replaces the hinges, excesses and threshold of each form by one column: its total."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._reductions.presolve.forms import Form
from pyomo_cvarcut._reductions.presolve.table import Table


@dataclass(frozen=True, eq=False)
class Totals:
    """The forms, and the table that has their totals."""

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
    """The forms' limits are left to the caller."""
    table = table.without_rows(np.concatenate([form.hinges for form in forms]))
    matrix, floors = table.matrix, np.zeros(len(table.lower))
    is_in_form, is_gone = np.zeros((2, len(floors)), bool)
    lower, upper = table.lower.copy(), table.upper.copy()
    for form in forms:
        floors[form.excesses] = form.floors
        is_in_form[form.excesses] = is_in_form[form.threshold] = True
        is_gone[form.excesses] = form.excesses != form.total
        is_gone[form.threshold] = not form.keeps_threshold
        lower[form.total], upper[form.total] = -np.inf, np.inf
    constants = table.constants + matrix @ floors
    matrix.data[is_in_form[matrix.indices]] = 0.0
    entries = [(f.users, np.full(len(f.users), f.total), f.coefficients) for f in forms]
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    totals = sparse.csr_array((values, (rows, columns)), matrix.shape)
    matrix = sparse.csr_array(matrix + totals)
    table = replace(table, matrix=matrix, constants=constants, lower=lower, upper=upper)
    table = table.without_columns(np.flatnonzero(is_gone))
    return table, Totals(forms, table)
