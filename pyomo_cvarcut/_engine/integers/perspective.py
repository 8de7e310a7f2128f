"""Tightens the terms of positions that a binary switches off, as in ``x <= on``.

If f(0) = 0, then ``on * f(x / on)`` equals f(x) wherever the binary is integral. In
between it is far larger, so the relaxation pays for spreading itself over many names
(Frangioni and Gentile, 2006).
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices
from pyomo_cvarcut._engine.curves import ENTROPY, POWER, ROOT, SQUARE
from pyomo_cvarcut._engine.problem import Program


def with_perspectives(program: Program) -> Program:
    """The same integral points, with the same objective."""
    if (terms := program.terms) is None or not program.integer.any():
        return program
    count, arguments = len(terms), terms.arguments
    is_simple = (np.diff(arguments.indptr) == 1) & (terms.offsets[:count] == 0)
    is_simple &= terms.has_curve(SQUARE, POWER, ROOT, ENTROPY) & ~terms.is_perspective
    own = np.flatnonzero(is_simple)
    switches = _switches(program)[arguments.indices[arguments.indptr[own]]]
    lines, switches = count + own[switches >= 0], switches[switches >= 0]
    entries = terms.offsets[lines], (lines, switches)
    matrix = sparse.csr_array(
        terms.matrix + sparse.csr_array(entries, terms.matrix.shape)
    )
    offsets = terms.offsets.copy()
    offsets[lines] = 0.0
    return replace(program, terms=replace(terms, matrix=matrix, offsets=offsets))


def _switches(program: Program) -> Indices:
    """For each column, a binary whose 0 holds it at 0, or else -1."""
    matrix, lower, upper = program.matrix, program.lower, program.upper
    is_binary = program.integer & (lower == 0) & (upper == 1)
    rows = np.flatnonzero((np.diff(matrix.indptr) == 2) & ~program.is_row_curved)
    pairs = matrix.indptr[rows] + np.array([[0], [1]])
    own, other = np.hstack([pairs, pairs[::-1]])
    is_switched = is_binary[matrix.indices[other]]
    rows, own, other = (each[is_switched] for each in (np.tile(rows, 2), own, other))
    sides = np.array([program.row_lower[rows], program.row_upper[rows]])
    least, most = np.sort(sides / matrix.data[own], axis=0)
    columns, binaries = matrix.indices[own], matrix.indices[other]
    # The binaries that hold each column from below, and from above.
    below, above = np.full((2, program.width), -1)
    below[columns[least >= 0]] = binaries[least >= 0]
    above[columns[most <= 0]] = binaries[most <= 0]
    return np.select(
        [lower >= 0, upper <= 0, below == above], [above, below, above], -1
    )
