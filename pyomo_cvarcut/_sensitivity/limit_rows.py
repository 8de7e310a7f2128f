"""The linear rows that a small move from an optimum has to keep, for one limit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Indices, Mask, Sparse, Vector, sum_by
from pyomo_cvarcut._data.storage.dense import to_csr
from pyomo_cvarcut._problem.duals import Multipliers, on_domain, on_risk
from pyomo_cvarcut._risk.evar import EVaR
from pyomo_cvarcut._risk.function import Cut, Evaluation, RiskFunction
from pyomo_cvarcut._risk.kinks import Kink, kinks
from pyomo_cvarcut._risk.limit import Limit, LimitCheck
from pyomo_cvarcut._risk.loss_maps import RowGroups, require_few_ties, sums_of
from pyomo_cvarcut._risk.quantile import Worst

#: Losses tie if they differ by less than this share of their terms.
TIED = 1e-7
#: A limit binds if it has less room than this, relatively.
BINDING = 1e-6
#: An interior point may leave so many times that room, where the limit has a price.
PRESSED = 100
#: Duals that move this share of the largest weight take a scenario to tie.
MOVED = 1e-4
#: A row with more terms is summed without holding them all.
LONG = 1000


class LimitRows(NamedTuple):
    """``weights @ move of the losses + hinges @ own columns <= move of the room``

    Only the rows that are ``capped`` have the room on their right, and the others 0.
    """

    weights: Sparse
    capped: Mask
    duals: Vector
    hinges: Sparse
    #: For each of its own columns: whether it is a threshold, or else never negative.
    is_threshold: Mask
    #: Under a limit on the worst loss, the scenario of each row.
    scenarios: Indices | None = None

    def slopes(self, limit: Limit) -> Sparse:
        """Over the columns of this reading of the limit."""
        risk, weights = limit.risk, self.weights
        is_long = np.diff(weights.indptr) > LONG
        long = [weights[[i]] for i in np.flatnonzero(is_long)]
        sums = [to_csr(risk.combine(e.indices, e.data).gradient[None]) for e in long]
        # It has the first row in any case, since a source cannot fetch none.
        used = np.union1d(0, (short := weights[~is_long]).indices)
        require_few_ties(len(used) * risk.source.row_cells)
        sums.append(sparse.csr_array(short[:, used] @ risk.fetch(used)[0]))
        order = np.argsort(np.argsort(~is_long, kind="stable"))
        losses = sparse.vstack(sums, "csr")[order]
        capped = to_csr(self.capped[:, None].astype(np.float64))
        room = capped @ to_csr(limit.room.coefficients[None])
        return sparse.csr_array(losses @ limit.mapping - room)


def limit_rows(limit: Limit, check: LimitCheck, cuts: Multipliers) -> LimitRows:
    """``cuts`` are those of some optimal duals."""
    rows = _of_risk(limit, check, on_risk(cuts))
    if not (walls := on_domain(cuts)):
        return rows
    weights = np.array([_by_row(limit.risk, cut) for _, cut in walls])
    of_domain = _on_sums(weights, [rate for rate, _ in walls])
    return _stacked([rows, of_domain._replace(capped=~of_domain.capped)])


def _of_risk(limit: Limit, check: LimitCheck, cuts: Multipliers) -> LimitRows:
    risk, evaluation = limit.risk, check.evaluation
    price = sum(rate for rate, _ in cuts)
    gap = TIED * limit.gross(check.positions)
    most_room = (BINDING * check.scale + gap) * (PRESSED if price else 1)
    if check.cap - check.risk > most_room:
        return _on_sums(np.zeros((0, risk.source.shape[0])), [])
    mixed = risk.read_afresh((rate / price, cut) for rate, cut in cuts if rate and cut)
    weights = _by_row(risk, mixed if price else risk.cut(evaluation))
    if _is_worst_loss(risk, evaluation, gap):
        return _on_worst_rows(risk, evaluation, gap, price * weights)
    if risk.curve is not None:
        found = kinks(risk, evaluation, gap, TIED * limit.survey.gross(check.positions))
        tied = (_on_kink(kink) for kink in found if len(kink.members))
        return _stacked([_on_sums(weights[None], [price]), *tied])
    if price:
        gap += _spread_of_ties(risk, evaluation, mixed)
    found = kinks(risk, evaluation, gap, gap)
    if len(found) == 1 and _has_a_row_for_each_piece(risk, kink := found[0]):
        shares = kink.pieces @ (weights - kink.fixed)
        rows = _on_kink(kink._replace(fixed=weights - shares @ kink.pieces))
        return rows._replace(duals=price * np.append(1.0, shares))
    # It is not known how the price falls on the pieces. So the duals' own cut holds it
    # at first, and may pass it on to them.
    return _stacked([_on_sums(weights[None], [price]), *map(_on_kink, found)])


def _by_row(risk: RiskFunction, cut: Cut) -> Vector:
    return sum_by(cut.rows, cut.weights, risk.source.shape[0])


def _has_a_row_for_each_piece(risk: RiskFunction, kink: Kink) -> bool:
    """Whether each dual after the first is that of one row of the losses."""
    if kink.is_spanned.any():
        return False
    rows = kink.pieces.indices
    is_grouped = isinstance(risk.loss_map, RowGroups)
    return (is_grouped or not len(rows)) and len(np.unique(rows)) == len(rows)


def _is_worst_loss(risk: RiskFunction, evaluation: Evaluation, gap: float) -> bool:
    """EVaR is, where the worst losses tie and fill its tail."""
    if isinstance(risk.measure, EVaR):
        losses, chances = evaluation.losses, risk.probabilities
        is_worst = losses >= losses[chances > 0].max() - gap
        return bool(chances[is_worst].sum() >= risk.measure.level)
    return isinstance(risk.measure, Worst)


def _spread_of_ties(risk: RiskFunction, evaluation: Evaluation, cut: Cut) -> float:
    """A point is exact only to a tolerance. Its duals show which losses should tie."""
    if (form := risk.measure.hinge_form) is None:
        return 0.0
    _, losses, support = evaluation
    moved = risk.loss_map.scenario_weights(cut.rows, cut.weights, losses)
    moved[support.scenarios] -= support.weights
    values = losses[abs(moved) > MOVED * support.weights.max()]
    rising = form.thresholds(losses, risk.probabilities)[::-1]
    thresholds = np.r_[-np.inf, rising, np.inf]
    above = np.searchsorted(thresholds, values)
    distances = np.minimum(thresholds[above] - values, values - thresholds[above - 1])
    return float(distances.max(initial=0.0))


def _on_sums(weights: Vector, duals: Sequence[float]) -> LimitRows:
    count, none = len(duals), np.zeros(0, bool)
    hinges = sparse.csr_array((count, 0))
    return LimitRows(
        to_csr(weights), np.ones(count, bool), np.array(duals), hinges, none
    )


def _on_worst_rows(
    risk: RiskFunction, evaluation: Evaluation, gap: float, duals: Vector
) -> LimitRows:
    owners = risk.row_owners
    is_worst = evaluation.row_losses >= evaluation.support.risk - gap
    is_worst |= duals > MOVED * duals.max()
    rows = np.flatnonzero(is_worst & (risk.probabilities[owners] > 0))
    count, none = len(rows), np.zeros(0, bool)
    weights, hinges = sums_of(rows, 1, len(duals)), sparse.csr_array((count, 0))
    capped = np.ones(count, bool)
    return LimitRows(weights, capped, duals[rows], hinges, none, owners[rows])


def _on_kink(kink: Kink) -> LimitRows:
    """One row for the risk, and one for each piece, as in the usual reformulation.

    The last rows keep the threshold of each spanned tie within the move of the room.
    """
    ties, count = len(kink.shares), len(kink.members)
    columns = np.column_stack([kink.ties[kink.members], ties + kink.members]).ravel()
    entries = -np.ones(2 * count), columns, 2 * np.arange(count + 1)
    of_pieces = sparse.csr_array(entries, (count, ties + len(kink.caps)))
    of_risk = to_csr(np.append(kink.shares, kink.caps)[None])
    spanned = np.flatnonzero(kink.is_spanned)
    of_thresholds = sums_of(spanned, 1, of_pieces.shape[1])
    no_weights = sparse.csr_array((len(spanned), len(kink.fixed)))
    capped = np.repeat([True, False, True], [1, count, len(spanned)])
    return LimitRows(
        weights=sparse.vstack(
            [to_csr(kink.fixed[None]), kink.pieces, no_weights], "csr"
        ),
        capped=capped,
        duals=np.zeros(len(capped)),
        hinges=sparse.vstack([of_risk, of_pieces, of_thresholds], "csr"),
        is_threshold=np.arange(of_pieces.shape[1]) < ties,
    )


def _stacked(parts: list[LimitRows]) -> LimitRows:
    weights, capped, duals, hinges, is_threshold, _ = zip(*parts, strict=True)
    return LimitRows(
        sparse.csr_array(sparse.vstack(weights, "csr")),
        np.concatenate(capped),
        np.concatenate(duals),
        sparse.csr_array(sparse.block_diag(hinges, "csr")),
        np.concatenate(is_threshold),
    )
