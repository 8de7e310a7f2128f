"""Limits whose scenarios are rows of the tableau."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Affine, Indices, Sparse, Vector, scaled_rows
from pyomo_cvarcut._data.storage.dense import in_memory
from pyomo_cvarcut._problem.duals import Multipliers
from pyomo_cvarcut._reductions.presolve.tableau import FEW_ROWS, Tableau
from pyomo_cvarcut._risk.cvar import CVaR
from pyomo_cvarcut._risk.function import RiskFunction
from pyomo_cvarcut._risk.limit import Limit, LinearForm
from pyomo_cvarcut._risk.measure import Measure
from pyomo_cvarcut._risk.probabilities import uniform
from pyomo_cvarcut._risk.survey import has_recourse, survey_of

#: For a limit that stands for the user's own rows, which get no tolerance of ours.
TOLERANCE = 1e-7
#: What a message calls such a limit, before its name.
KIND = "the hand-written CVaR with the threshold"
#: Losses with more entries than this share of their cells are held as a dense array.
DENSE = 0.25


@dataclass(frozen=True, eq=False)
class RowLimit:
    """Scenario j's loss changes with row ``rows[j]`` at the rate ``factors[j]``."""

    limit: Limit
    rows: Indices
    factors: Vector

    def add_multipliers(self, cuts: Multipliers, multipliers: Vector) -> None:
        """Each row gets its scenario's share of the limit's price."""
        for rate, cut in cuts:
            if cut is None:
                multipliers[self.rows] = np.nan
                continue
            scenarios, weights, _ = self.limit.risk.terms_of(cut)
            shares = weights * self.factors[scenarios]
            np.add.at(multipliers, self.rows[scenarios], -rate * shares)


def new_limit(
    name: str, losses: Affine, measure: Measure, chances: Vector, cap: LinearForm
) -> Limit:
    """``losses`` and ``cap`` are over the tableau's columns."""
    if np.ptp(chances) <= 1e-12 * chances[0]:
        chances = uniform(1 / len(chances), len(chances))
    rows, mapping = _on_used_columns(losses.matrix)
    offsets = losses.constants if losses.constants.any() else None
    risk = RiskFunction(in_memory(rows), measure, chances, offsets=offsets)
    base, shift = np.zeros(rows.shape[1]), LinearForm(0 * cap.coefficients, 0.0)
    parts = risk, survey_of(risk), mapping, base, cap, shift
    return Limit(KIND, name, *parts, TOLERANCE, has_recourse=has_recourse(risk.source))


def rewritten_limit(limit: Limit, tableau: Tableau, rows: Indices) -> RowLimit:
    """A block's limit, on its losses as these rows now have them."""
    losses, mapping = _on_used_columns(tableau.matrix[rows])
    source, constants = in_memory(losses), tableau.constants[rows]
    offsets = constants if constants.any() else None
    risk = replace(limit.risk, source=source, sign=1.0, offsets=offsets, origin=None)
    recourse = has_recourse(source)
    limit = replace(
        limit,
        risk=risk,
        survey=survey_of(risk),
        mapping=mapping,
        base=np.zeros(source.shape[1]),
        # The other half is for rounding on the way back.
        tolerance=limit.tolerance / 2,
        explicit=limit.explicit and recourse,
        has_recourse=recourse,
    )
    return RowLimit(limit, rows, np.ones(len(rows)))


def worst_case_limit(tableau: Tableau) -> RowLimit | None:
    """For the inequalities that substitution has filled in, if few of them can bind.

    They are mostly the bounds of each scenario's return. As a limit on the worst of
    them, they come into the master only when they are needed.
    """
    is_inequality = tableau.is_linear & (tableau.row_lower < tableau.row_upper)
    is_lazy = tableau.is_filled & is_inequality
    is_lazy[tableau.entries_of(tableau.uses <= FEW_ROWS)[0]] = False
    floors, ceilings = (
        np.flatnonzero(is_lazy & np.isfinite(side))
        for side in (tableau.row_lower, tableau.row_upper)
    )
    rows = np.append(floors, ceilings)
    signs = np.repeat([-1.0, 1.0], [len(floors), len(ceilings)])
    matrix, count = scaled_rows(tableau.matrix[rows], signs), len(rows)
    if count <= 2 * np.count_nonzero(np.bincount(matrix.indices)) + FEW_ROWS:
        return None
    sides = np.append(tableau.row_lower[floors], tableau.row_upper[ceilings])
    # With 1 added to both, the tolerance is relative to a row's unit.
    losses = Affine(matrix, signs * (tableau.constants[rows] - sides) + 1)
    cap = LinearForm(np.zeros(len(tableau.uses)), 1.0)
    worst = CVaR(np.array([1 / count]), np.ones(1))
    limit = new_limit("the scenarios' bounds", losses, worst, np.ones(count), cap)
    survey = limit.survey._replace(offset_size=1.0)  # Large sides must not widen it.
    return RowLimit(replace(limit, survey=survey, is_constraint=True), rows, signs)


def _on_used_columns(losses: Sparse) -> tuple[Sparse | Vector, Sparse]:
    """The losses on the columns that they use, at least one, and a map to those."""
    height, width = losses.shape
    is_used = np.bincount(losses.indices, minlength=width) > 0
    used, places = np.flatnonzero(is_used), np.cumsum(is_used) - 1
    count, ones = max(1, len(used)), np.ones(len(used))
    entries = losses.data, places[losses.indices], losses.indptr
    rows = sparse.csr_array(entries, (height, count))
    mapping = sparse.csr_array((ones, (places[used], used)), (count, width))
    return rows.toarray() if rows.nnz > DENSE * height * count else rows, mapping
