"""Replaces the hinges, excesses and threshold of each form by one column: its total."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._reductions.presolve.forms import CVaRForm
from pyomo_cvarcut._reductions.presolve.tableau import Tableau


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
    """The forms' limits are left to the caller."""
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
