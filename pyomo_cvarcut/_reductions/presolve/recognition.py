"""Finds the forms of ``forms.py`` in a tableau: the hinges, and then each threshold.

A *hinge* is a row that holds a variable of its own, its *excess*, at or above some
terms. The excesses of one sum are all in the same other rows. Like duplicate columns in
a solver's presolve, they are found by a hash.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._reductions.presolve.forms import CVaRForm
from pyomo_cvarcut._reductions.presolve.tableau import FEW_ROWS, Tableau

#: Coefficients that differ by less than this share are equal.
ROUNDING = 1e-12
#: Many small forms are quicker as rows than as limits. Each needs so many scenarios for
#: every other form of its size.
SCENARIOS_PER_FORM = 8


class ExcessRows(NamedTuple):
    """Each array has an entry for each row of the tableau."""

    #: The column of the excess, and its coefficient.
    excesses: Indices
    slopes: Vector
    #: How many hinges have an excess that is in the same other rows. 0 for no hinge.
    peers: Indices

    @property
    def columns(self) -> Indices:
        """The excesses that are one among several."""
        return self.excesses[self.peers > 1]


def hinges_of(tableau: Tableau) -> ExcessRows:
    """Where several columns could be a row's excess, it is the one with most peers."""
    rows, columns, slopes = tableau.entries_of(tableau.is_local)
    height = len(tableau.constants)
    of_rows = pd.util.hash_array(np.arange(1, height + 1))
    of_columns = np.zeros(len(tableau.lower), np.uint64)
    np.add.at(of_columns, columns, of_rows[rows])

    has_lower, has_upper = tableau.row_lower > -np.inf, tableau.row_upper < np.inf
    is_held_up = (slopes > 0) == has_lower[rows]
    floors = np.where(is_held_up, tableau.lower[columns], tableau.upper[columns])
    fits = (tableau.is_linear & (has_lower != has_upper))[rows] & np.isfinite(floors)
    rows, columns, slopes = rows[fits], columns[fits], slopes[fits]
    groups = np.unique(of_columns[columns] - of_rows[rows], return_inverse=True)[1]
    peers = np.bincount(np.unique(groups * height + rows) // height)[groups]

    order = np.lexsort((-peers, rows))
    best = order[np.unique(rows[order], return_index=True)[1]]
    found = ExcessRows(np.zeros(height, int), np.zeros(height), np.zeros(height, int))
    for by_row, values in zip(found, (columns, slopes, peers), strict=True):
        by_row[rows[best]] = values[best]
    return found


def forms_in(tableau: Tableau, hinges: ExcessRows) -> list[CVaRForm]:
    """No two share a hinge, and no hinge of one uses the total of another."""
    if not len(candidates := _likely_thresholds(tableau, hinges)):
        return []
    columns, forms = sparse.csc_array(tableau.matrix), []
    is_hinge, is_user = np.zeros((2, len(tableau.constants)), bool)
    for threshold in candidates.tolist():
        if (form := _form(tableau, hinges, columns, threshold)) is None:
            continue
        overlaps = is_hinge[form.hinges] | is_user[form.hinges]
        if not (overlaps.any() or is_hinge[form.users].any()):
            is_hinge[form.hinges] = is_user[form.users] = True
            forms.append(form)
    return forms


def _likely_thresholds(tableau: Tableau, hinges: ExcessRows) -> Indices:
    """The likeliest first, since a hedge that lowers every loss can serve as one."""
    counts = np.bincount(
        tableau.matrix[hinges.peers > 0].indices, None, len(tableau.uses)
    )
    others = np.count_nonzero(hinges.peers > 1) - counts
    is_large = (counts > 1) & (counts**2 >= SCENARIOS_PER_FORM * others)
    fits = tableau.is_removable & is_large & (tableau.uses - counts <= FEW_ROWS)
    found = np.flatnonzero(fits)
    bounds = np.isfinite([tableau.lower[found], tableau.upper[found]]).sum(axis=0)
    return found[np.lexsort((bounds, -counts[found]))]


def _form(
    tableau: Tableau, hinges: ExcessRows, columns: sparse.csc_array, threshold: int
) -> CVaRForm | None:
    """That with this threshold, if there is one."""
    rows, slopes = _entries(columns, threshold)
    # The excess of a typical hinge shows which rows use the total.
    has_weight = tableau.uses[hinges.excesses[rows]] > 1
    typical = rows[np.argmax(hinges.peers[rows] * has_weight)]
    users, _ = _entries(columns, hinges.excesses[typical])
    users = users[users != typical]
    is_user = np.isin(rows, users)
    rows, slopes, coefficients = rows[~is_user], slopes[~is_user], slopes[is_user]
    excesses = hinges.excesses[rows]
    is_private = 0 < len(users) == len(coefficients) and hinges.peers[rows].all()
    if not is_private or threshold in excesses:
        return None

    divisors = np.where(tableau.row_upper[rows] < np.inf, 1.0, -1.0) * abs(slopes)
    rates, signs = -divisors / hinges.slopes[rows], -slopes / divisors
    sign = float(signs[np.searchsorted(rows, typical)])
    in_users = columns[:, excesses][users].toarray() * rates
    coefficients = sign * coefficients
    weights = in_users[0] / coefficients[0]
    is_form = (
        (tableau.uses[excesses] == 1 + np.count_nonzero(in_users, axis=0)).all()
        and np.allclose(in_users, np.outer(coefficients, weights), ROUNDING, 0.0)
        and ((weights == 0) | (weights > 0) & (signs == sign)).all()
        and weights.sum() > 1 + ROUNDING
    )
    if not is_form:
        return None
    floors = np.where(rates > 0, tableau.lower[excesses], tableau.upper[excesses])
    found = excesses, floors, rates, weights, users, coefficients
    return CVaRForm(tableau, threshold, sign, rows, divisors, *found)


def _entries(columns: sparse.csc_array, column: int) -> tuple[Indices, Vector]:
    own = slice(*columns.indptr[column : column + 2])
    return columns.indices[own], columns.data[own]
