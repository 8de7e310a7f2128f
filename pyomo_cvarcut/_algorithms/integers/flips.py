"""What flipping one switch lets a position do, or makes it do."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._algorithms.integers.rounding import NEAR, Rounder
from pyomo_cvarcut._arrays import (
    Indices,
    Mask,
    Sparse,
    Vector,
    ranges,
    row_of_each_entry,
    scaled_columns,
)
from pyomo_cvarcut._problem.problem import Program


class Flips(NamedTuple):
    """Each moves a switch by a step, and a column by an amount within a range.

    A switch may have several, such as one to buy and one to sell.
    """

    switches: Indices
    steps: Vector
    columns: Indices
    signs: Vector
    #: A row for each: how all columns but the switch move, for each unit of the amount.
    directions: Sparse
    least: Vector
    most: Vector

    def only(self, kept: Mask | Indices) -> "Flips":
        parts: Any = (each[kept] for each in self)
        return Flips(*parts)


def flips_at(program: Program, rounder: Rounder, z: Vector, is_free: Mask) -> Flips:
    """Of the binary switches. Columns that are free at z look after themselves."""
    is_binary = rounder.is_switch & (program.upper - program.lower == 1)
    links = np.flatnonzero(rounder.is_own_link)
    on_switches = scaled_columns(program.matrix[links], is_binary)
    on_others = scaled_columns(program.matrix[links], ~rounder.is_switch)
    is_own = rounder.is_short & ~program.is_row_curved
    is_own &= abs(program.matrix) @ (is_free | rounder.is_switch) == 0
    is_linked = abs(on_others).sum(axis=0) > 0
    directions = _directions(program, z, np.flatnonzero(is_own), is_linked)
    places, switches = (abs(directions) @ abs(on_others).T @ abs(on_switches)).nonzero()
    steps = np.where(z[switches] > program.lower[switches], -1.0, 1.0)
    directions = directions[places]
    rates = sparse.csr_array(directions @ on_others.T)
    owners, rows = row_of_each_entry(rates), links[rates.indices]
    sums = (program.matrix @ z)[rows]
    sums += steps[owners] * on_switches[rates.indices, switches[owners]]
    rooms = np.array([program.row_lower[rows], program.row_upper[rows]]) - sums
    reach = np.array([program.lower - z, program.upper - z])[:, directions.indices]
    ends = np.hstack([rooms / rates.data, reach / directions.data])
    owners = np.append(owners, row_of_each_entry(directions))
    least, most = np.zeros(len(places)), np.full(len(places), np.inf)
    np.maximum.at(least, owners, ends.min(axis=0))
    np.minimum.at(most, owners, ends.max(axis=0))
    is_down, columns = np.divmod(places, program.width)
    flips = Flips(switches, steps, columns, 1 - 2.0 * is_down, directions, least, most)
    return flips.only(least <= most + NEAR)


def _directions(program: Program, z: Vector, rows: Indices, is_linked: Mask) -> Sparse:
    """Each column up, and then each down, with those that these rows drag along.

    So a position at 0 takes its absolute value with it, and a sale its position.
    """
    width, matrix = program.width, program.matrix[rows]
    sums, lengths = matrix @ z, np.diff(matrix.indptr)
    is_tight = np.array(
        [program.row_upper[rows] - sums, sums - program.row_lower[rows]]
    )
    is_tight = is_tight <= NEAR
    can_move = np.array([z < program.upper - NEAR, z > program.lower + NEAR])
    # Every entry leads, with every other of its row as its follower.
    owners = row_of_each_entry(matrix)
    leads = np.arange(matrix.nnz).repeat(lengths[owners])
    follows = ranges(matrix.indptr[owners], matrix.indptr[owners + 1])
    order = np.argsort(is_linked[matrix.indices[follows]], kind="stable")
    leads, follows = leads[order], follows[order]
    halves = []
    for sign in (1.0, -1.0):
        pushes, followers = sign * matrix.data[leads], matrix.indices[follows]
        rates = -pushes / matrix.data[follows]
        is_needed = is_tight[1 * (pushes < 0), owners[leads]] & (leads != follows)
        (able,) = (is_needed & can_move[1 * (rates < 0), followers]).nonzero()
        first = able[np.unique(leads[able], return_index=True)[1]]
        places = matrix.indices[leads[first]], followers[first]
        dragged = sparse.csr_array((rates[first], places), (width, width))
        halves.append(dragged + sign * sparse.eye_array(width))
    return sparse.csr_array(sparse.vstack(halves))
