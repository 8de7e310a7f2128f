"""Finds the scenarios that are copies of each other, as after a bootstrap.

A fold that is tested on a copy of what it has seen looks too safe. But some scenarios
repeat by nature, as the years do that exhaust a layer. New scenarios will repeat those
too, so a fold that had seen none of them would look too risky.
"""

import numpy as np
import pandas as pd

from pyomo_cvarcut._analysis.validation.sampling_units import Family
from pyomo_cvarcut._arrays import (
    Indices,
    Mask,
    SparseRows,
    Vector,
    row_of_each_entry,
    sum_by,
    uneven_shares,
)
from pyomo_cvarcut._blocks.block_arrays import BlockArrays
from pyomo_cvarcut._data.storage.base import SAMPLE_CELLS, Scenarios, row_blocks

#: Units are equal if their checksums differ by less than this, relatively.
ROUNDING = 1e-12
#: Equal units that are likelier than this together are an atom of the distribution.
HEAVIEST_COPIES = 0.05
#: Copies are widespread if over this share of the units have one.
WIDESPREAD = 0.2
#: A resample draws no unit more than so many times as often as is usual.
MOST_DRAWS = 4
#: A value is usual in a column if it makes up this share of the entries that are not 0.
USUAL_SHARE = 0.01


def checksums(family: Family) -> Vector:
    """A random sum of each unit's losses, in which rare losses count for more."""
    random, size = np.random.default_rng(0), family.size
    totals = np.zeros(size)
    for block in _covering(family):
        risk, sizes = block.snapshot.losses, block.survey.column_sizes
        sizes = np.where(sizes, sizes, sizes.max(initial=0.0) or 1.0)
        factors = risk.sign * random.uniform(1, 2, len(sizes)) / sizes
        totals += sum_by(family.of_rows(block), risk.source.product(factors), size)
    return totals


def originals(family: Family, sums: Vector) -> Indices:
    """For each unit the first of its copies, or itself. ``sums`` are the checksums."""
    own, order = np.arange(len(sums)), np.argsort(sums)
    is_new = np.append(True, np.diff(sums[order]) > ROUNDING * abs(sums).mean())
    kinds = np.empty_like(order)
    kinds[order] = np.cumsum(is_new) - 1
    firsts = np.minimum.reduceat(order, np.flatnonzero(is_new))
    counts, masses = np.bincount(kinds), sum_by(kinds, family.weights)
    is_copied = (counts > 1) & (masses <= HEAVIEST_COPIES) & (sums[firsts] != 0)
    if not is_copied.any() or _is_discrete(counts, masses):
        return own
    is_drawn = counts <= _most_draws(counts, abs(sums[firsts]))
    if (is_in_doubt := is_copied & ~is_drawn).any():
        is_copied &= is_drawn | _are_distinctive(family, firsts, is_in_doubt)
    return np.where(is_copied[kinds], firsts[kinds], own)


def _covering(family: Family) -> list[BlockArrays]:
    """The blocks that have all units or, if there is none, all blocks."""
    size, pairs = family.size, family.units.items()
    whole = [block for block, own in pairs if np.bincount(own, minlength=size).all()]
    return whole or list(family.units)


def _is_discrete(counts: Indices, masses: Vector) -> bool:
    """Whether much of the distribution is in atoms that chance would not pile up."""
    rest = np.argsort(masses)[:-1]  # A resample too may have many years without a loss.
    usual, total = np.median(counts), masses[rest].sum()
    is_atom = (counts > usual + 3 * usual**0.5) & (masses > HEAVIEST_COPIES * total)
    return bool((masses * is_atom)[rest].sum() > WIDESPREAD * total)


def _most_draws(counts: Indices, sizes: Vector) -> float:
    """How often a resample may have drawn one unit. It is 0 if this is no resample.

    That repeats the most extreme units as often as any others, and nature does not.
    """
    extreme = counts[sizes >= np.quantile(sizes, 0.9)]
    is_resample = np.mean(extreme > 1) > WIDESPREAD
    return MOST_DRAWS * float(np.median(extreme[extreme > 1])) if is_resample else 0.0


def _are_distinctive(family: Family, distinct: Indices, is_asked: Mask) -> Mask:
    """Whether most of a unit's entries are unusual, unlike the limit of a layer."""
    size = family.size
    unusual, filled = np.zeros((2, size))
    for block in _covering(family):
        source, units = block.snapshot.losses.source, family.of_rows(block)
        usual = _usual_entries(source, np.flatnonzero(np.isin(units, distinct)))
        asked = np.flatnonzero(np.isin(units, distinct[is_asked]))
        for part in row_blocks(len(asked), int(source.row_cells), 8 * SAMPLE_CELLS):
            rows, _, codes = _entries(source, asked[part])
            filled += np.bincount(units[rows], minlength=size)
            unusual += sum_by(units[rows], 1.0 * ~pd.Index(codes).isin(usual), size)
    return np.asarray(unusual > np.maximum(1, filled / 2))[distinct]


def _usual_entries(source: Scenarios, rows: Indices) -> Vector:
    """The codes of those that recur among a sample of these rows."""
    step = 1 + int(len(rows) * source.row_cells / SAMPLE_CELLS)
    _, columns, codes = _entries(source, rows[::step])
    codes, places, counts = np.unique(codes, return_index=True, return_counts=True)
    least = USUAL_SHARE * np.bincount(columns)[columns[places]]
    return np.asarray(codes[counts > np.maximum(1, least)])


def _entries(source: Scenarios, rows: Indices) -> tuple[Indices, Indices, Vector]:
    """Of those that are not 0: the row, the column, and a code for column and value."""
    found = SparseRows.of(source.rows(rows))
    is_filled = found.data != 0
    columns = found.indices[is_filled]
    codes = found.data[is_filled] * uneven_shares(source.shape[1])[columns]
    return rows[row_of_each_entry(found)[is_filled]], columns, codes
