"""How the columns that stand for expressions move with the positions."""

from collections import defaultdict, deque
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pyomo_cvarcut._arrays import Indices, Mask, Sparse, row_of_each_entry, scaled_rows


def followers(
    rows: Sparse, is_equality: Mask, holds_up: Indices, moves: Sparse, is_known: Mask
) -> Sparse:
    """``moves``, which has a row for each column, with those that follow filled in.

    A column follows if an equality defines it by known columns and by followers. So
    does an auxiliary column, which the rows that name it in ``holds_up`` keep at its
    term. At a kink, it takes the steepest of them.
    """
    defining, defined = _definitions(rows[is_equality], is_known)
    if len(defined):
        own = rows[is_equality][defining]
        square, sides = (sparse.csc_array(e) for e in (own[:, defined], -own @ moves))
        rates = sparse.csr_array(spsolve(square, sides).reshape((len(defined), -1)))
        moves = moves + _placed(rates, defined, moves.shape[0])
    columns = holds_up[holds_up >= 0]
    return _with_terms(rows[holds_up >= 0], columns, moves) if len(columns) else moves


def _definitions(equalities: Sparse, is_known: Mask) -> tuple[Indices, Indices]:
    """Rows, each with the one column in it that those before it leave unknown."""
    entries = row_of_each_entry(equalities), equalities.indices
    unknowns, rows_of = defaultdict(set), defaultdict(list)
    for row, column in np.transpose(entries)[~is_known[entries[1]]].tolist():
        unknowns[row].add(column)
        rows_of[column].append(row)
    ready, found = deque(unknowns), []
    while ready:
        if len(unknowns[row := ready.popleft()]) == 1:
            (column,) = unknowns[row]
            found.append((row, column))
            for other in rows_of[column]:
                unknowns[other].remove(column)
                ready.append(other)
    rows, columns = np.array(found, np.intp).reshape(-1, 2).T
    return rows, columns


def _with_terms(rows: Sparse, columns: Indices, moves: Sparse) -> Sparse:
    """Inner terms come first."""
    width, owners = moves.shape[0], columns[row_of_each_entry(rows)]
    own = np.asarray(rows[np.arange(len(columns)), columns]).ravel()
    rates = scaled_rows(rows, np.divide(-1, own, out=0 * own, where=own != 0))
    is_open = np.isin(np.arange(width), columns)
    while is_open.any():
        is_ready = is_open.copy()
        is_ready[owners[is_open[rows.indices] & (rows.indices != owners)]] = False
        chosen = np.flatnonzero(is_ready[columns])
        # The members of a maximum share a column, and take turns here.
        chosen = chosen[np.argsort(columns[chosen], kind="stable")]
        _, firsts, counts = np.unique(columns[chosen], True, return_counts=True)
        turns = (firsts + turn % counts for turn in range(counts.max()))
        steepest = reduce(Sparse.maximum, (rates[chosen[e]] @ moves for e in turns))
        moves = moves + _placed(steepest, np.flatnonzero(is_ready), width)
        is_open &= ~is_ready
    return sparse.csr_array(moves)


def _placed(rows: Sparse, places: Indices, height: int) -> Sparse:
    entries = sparse.coo_array(rows)
    shape = height, rows.shape[1]
    return sparse.csr_array((entries.data, (places[entries.row], entries.col)), shape)
