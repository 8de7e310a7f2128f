"""Infers a typical size for each variable, before anything is solved.

The terms of a row balance each other and its sides, so each row suggests a size for
each of its variables. Where the suggestions are mixed or mild, the user's unit stays.

A side is a *floor* if it keeps the terms away from 0, as in a budget. Otherwise it is a
*ceiling*, which they may never come near.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_cvarcut._arrays import Indices, Mask, Vector, power_of_two, row_of_each_entry
from pyomo_cvarcut._problem.implied_bounds import split_sides
from pyomo_cvarcut._reductions.scaling.units import nearest_one

#: Sizes within this factor of 1 are left alone. Where a solver gets curved terms as
#: expressions, they magnify it.
HARMLESS = 256.0
HARMLESS_IF_CURVED = 8.0
#: A ceiling that suggests a larger size than this may be there to mean "none".
WIDE = 1e5
#: How often sizes are passed on from row to row.
PROPAGATIONS = 8


@dataclass(frozen=True, eq=False)
class ScaleHints:
    """Rows whose terms have the sizes ``coefficient * variable ** power``."""

    rows: Indices
    columns: Indices
    coefficients: Vector
    powers: Vector
    #: For each row, as ``split_sides`` gives them.
    floors: Vector
    ceilings: Vector

    @classmethod
    def linear(cls, matrix: Any, floors: Vector, ceilings: Vector) -> "ScaleHints":
        """From a CSR matrix, or its arrays."""
        entries = row_of_each_entry(matrix), matrix.indices, abs(matrix.data)
        found = cls(*entries, np.ones(len(matrix.data)), floors, ceilings)
        return found.only(matrix.data != 0)

    @classmethod
    def stack(cls, parts: list["ScaleHints"]) -> "ScaleHints":
        firsts = np.cumsum([0, *(len(part.floors) for part in parts)])
        rows = [part.rows + first for part, first in zip(parts, firsts, strict=False)]
        others = zip(*(list(vars(part).values())[1:] for part in parts), strict=True)
        return cls(np.concatenate(rows), *map(np.concatenate, others))

    def only(self, is_kept: Mask) -> "ScaleHints":
        """With some of the terms."""
        if is_kept.all():
            return self
        terms = ("rows", "columns", "coefficients", "powers")
        return replace(self, **{name: getattr(self, name)[is_kept] for name in terms})

    def with_powers(
        self, rows: Indices, columns: Indices, weights: Vector, powers: Any = 2.0
    ) -> "ScaleHints":
        """They stand in for their variables' linear terms, which only shift them."""
        width = 1 + max(columns.max(initial=0), self.columns.max(initial=0))
        is_shift = np.isin(self.rows * width + self.columns, rows * width + columns)
        rest = self.only(~is_shift)
        return ScaleHints(
            np.append(rest.rows, rows),
            np.append(rest.columns, columns),
            np.append(rest.coefficients, abs(weights)),
            np.append(rest.powers, np.full(len(rows), powers)),
            self.floors,
            self.ceilings,
        )

    def without(self, is_marked: Mask) -> "ScaleHints":
        """Without the rows that hold any of these columns."""
        if not is_marked.any():
            return self
        is_kept = np.ones(len(self.floors), bool)
        is_kept[self.rows[is_marked[self.columns]]] = False
        return self.of_rows(is_kept)

    def of_rows(self, is_kept: Mask) -> "ScaleHints":
        return self.only(is_kept[self.rows])

    def suggestions(self, units: Vector) -> tuple[Indices, Vector, Vector]:
        """For each term of unknown size in a row that says something.

        They are its column, and the size by the row's largest term and by its ceiling.
        """
        largest, sizes = self.floors.copy(), units[self.columns]
        is_unknown, curved = sizes == 0, np.flatnonzero(self.powers != 1)
        sizes[curved] **= self.powers[curved]
        np.maximum.at(largest, self.rows, sizes * self.coefficients)
        asked = self.only(is_unknown & ((largest > 0) | (self.ceilings > 0))[self.rows])
        by_terms, by_ceiling = (
            (sizes[asked.rows] / asked.coefficients) ** (1 / asked.powers)
            for sizes in (largest, self.ceilings)
        )
        return asked.columns, by_terms, by_ceiling


def column_units(
    lower: Vector,
    upper: Vector,
    positions: Mask,
    integer: Mask,
    harmless: float,
    kinks: ScaleHints,
    known: Vector,
    rows: list[ScaleHints],
    objective: ScaleHints,
    believes_wide: bool = True,
) -> Vector:
    """Those that are ``known``, and in place of each 0 one from the best hints.

    Positions come first. The others take their size from the terms that they balance.
    Wide ceilings are believed only where nothing else speaks, if at all.
    """
    inference, everything = _Inference(lower, upper, known), np.ones_like(positions)
    stated = ScaleHints.stack(rows)
    all_rows = ScaleHints.stack([stated, kinks]) if len(kinks.rows) else stated
    # A big M says little about the variable that it switches, and so does the place of
    # a kink, such as a small holding. So their rows come later.
    plain_rows = stated.without(integer & ~positions)
    for seeds, hints, widest, passed_through in [
        (positions, plain_rows, WIDE, plain_rows),
        (positions, objective, WIDE, plain_rows),
        (positions, plain_rows, np.inf, plain_rows),
        (everything, plain_rows, WIDE, plain_rows),
        (everything, all_rows, WIDE, all_rows),
        (everything, objective, WIDE, all_rows),
        (everything, all_rows, np.inf, all_rows),
    ]:
        if (believes_wide or widest == WIDE) and not inference.units[seeds].all():
            found = inference.suggested(inference.with_bounds(hints), widest)
            inference.seed(seeds * found, passed_through)
    inference.seed(positions.astype(float), all_rows)
    if not inference.units[objective.columns].all():
        # Nothing fixes a scale. So one variable keeps its unit, and the others follow.
        first = 1.0 * (np.arange(len(positions)) == objective.columns[0])
        inference.seed(first, ScaleHints.stack([all_rows, objective]))
    units = np.maximum(inference.units, inference.least)
    is_extreme = (units > harmless) | ((units > 0) & (units < 1 / harmless))
    return power_of_two(np.where(is_extreme & ~integer, units, 1.0))


class _Inference:
    def __init__(self, lower: Vector, upper: Vector, known: Vector) -> None:
        self.units, count = known, len(known)
        self.least, ceilings = split_sides(lower, upper)
        self._most = np.maximum(abs(lower), abs(upper))
        self._most[self._most == 0] = np.inf
        # A lower bound that only keeps a logarithm defined says nothing of the size.
        places, ones = np.arange(count), np.ones(count)
        self._bounds = ScaleHints(places, places, ones, ones, 0 * ones, ceilings)

    def with_bounds(self, hints: ScaleHints) -> ScaleHints:
        return ScaleHints.stack([hints, self._bounds])

    def seed(self, found: Vector, rows: ScaleHints) -> None:
        """Take these where no unit is known, and pass them on through the rows."""
        for _ in range(PROPAGATIONS):
            self.units = np.where(self.units > 0, self.units, found)
            if self.units.all():
                return
            if not (found := self.suggested(rows, WIDE)).any():
                return

    def suggested(self, hints: ScaleHints, widest: float) -> Vector:
        """For the unknown units, or 0. A ceiling past the ``widest`` only caps one."""
        columns, by_terms, by_ceiling = hints.suggestions(self.units)
        most = self._most.copy()
        by_both, is_wide = np.maximum(by_terms, by_ceiling), by_ceiling > widest
        found = nearest_one(columns, np.where(is_wide, by_terms, by_both), len(most))
        np.minimum.at(most, columns[is_wide], by_both[is_wide])
        # Where all terms and some ceiling agree on a small size, the others are idle.
        terms, ceilings = np.zeros(len(most)), np.full(len(most), np.inf)
        np.maximum.at(terms, columns, by_terms)
        np.minimum.at(ceilings, columns[by_ceiling > 0], by_ceiling[by_ceiling > 0])
        most = np.where(terms > 0, np.minimum(most, np.maximum(terms, ceilings)), most)
        return np.where(found > 0, np.clip(found, self.least, most), 0.0)
