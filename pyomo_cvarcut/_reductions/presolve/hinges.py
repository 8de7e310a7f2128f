"""Finds the *hinges*: rows that hold a variable of their own at or above some terms.

That variable is the hinge's *excess*. The excesses of one sum are all in the same other
rows. Like duplicate columns in a solver's presolve, they are found by a hash.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._reductions.presolve.tableau import Tableau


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
