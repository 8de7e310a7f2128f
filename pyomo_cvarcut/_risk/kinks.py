"""How a risk changes along a small move, where losses tie.

A cut gives one of the risk's slopes there. A kink gives all of them.
"""

from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Indices, Mask, Sparse, Vector, ranges
from pyomo_cvarcut._risk.cvar import LEVEL_ROUNDING, CVaR
from pyomo_cvarcut._risk.function import Evaluation, RiskFunction
from pyomo_cvarcut._risk.measure import ActiveForm


class Kink(NamedTuple):
    """When the rows' losses move by m, the risk moves by

        fixed @ m + sum over ties of min over v of
            (share * v + sum over its members of cap * max(0, member's move - v)).

    A tie is some scenarios that share a weight, of which each member takes at most its
    cap. A member moves by the largest of its ``pieces @ m``. In a tie that
    ``is_spanned`` by the levels of an ``ActiveForm``, v is at most the risk's move.
    """

    fixed: Vector
    #: For each tie.
    shares: Vector
    is_spanned: Mask
    #: For each member.
    ties: Indices
    caps: Vector
    pieces: Sparse
    #: For each piece.
    members: Indices


def kinks(
    risk: RiskFunction, evaluation: Evaluation, gap: float, row_gap: float
) -> list[Kink]:
    """The risk moves as the largest of these does.

    Scenarios' losses tie within the ``gap``, and rows' losses within the ``row_gap``.
    """
    forms = risk.measure.active_forms(evaluation.losses, risk.probabilities, gap)
    return [_kink(form, risk, evaluation, gap, row_gap) for form in forms]


def _kink(
    active: ActiveForm,
    risk: RiskFunction,
    evaluation: Evaluation,
    gap: float,
    row_gap: float,
) -> Kink:
    (row_losses, losses, _), chances = evaluation, risk.probabilities
    form, spans_tie = active
    levels, thresholds = form.levels, form.thresholds(losses, chances)
    order = np.flatnonzero((losses >= thresholds.min() - gap) & (chances > 0))
    order = order[np.argsort(-losses[order])]
    mass = np.append(0.0, np.cumsum(chances[order]))
    firsts = np.searchsorted(-losses[order], -thresholds - gap, "left")
    stops = np.searchsorted(-losses[order], -thresholds + gap, "right")
    is_tied = (stops - firsts > 1) & (mass[firsts] < levels * (1 - LEVEL_ROUNDING))
    is_tied &= mass[stops] > levels * (1 + LEVEL_ROUNDING)
    is_tied |= spans_tie

    rates, untied = form.weights / levels, np.where(is_tied, mass[firsts], levels)
    scenarios, weights = _tails(untied, rates, losses, chances)
    pieces, owners = risk.loss_map.pieces(scenarios, row_losses, losses, row_gap)
    # A scenario with several pieces is a tie of its own.
    is_alone = np.bincount(owners, minlength=len(scenarios)) > 1
    fixed = (weights * ~is_alone)[owners] @ pieces

    counts = np.append((stops - firsts)[is_tied], np.ones(is_alone.sum(), int))
    ties = np.repeat(np.arange(len(counts)), counts)
    tied = order[ranges(firsts[is_tied], stops[is_tied])]
    caps = np.append(
        rates[is_tied][ties[: len(tied)]] * chances[tied], weights[is_alone]
    )
    shares = np.append((rates * (levels - untied))[is_tied], weights[is_alone])
    members = np.append(tied, scenarios[is_alone])
    return Kink(
        fixed,
        shares,
        spans_tie & (np.arange(len(shares)) < is_tied.sum()),
        ties,
        caps,
        *risk.loss_map.pieces(members, row_losses, losses, row_gap),
    )


def _tails(
    levels: Vector, rates: Vector, losses: Vector, chances: Vector
) -> tuple[Indices, Vector]:
    """The weights if each level's tail weighs its scenarios' chances at its rate."""
    order = np.argsort(levels)[np.count_nonzero(levels == 0) :]
    if not len(order):
        return order, np.zeros(0)
    return CVaR(levels[order], (rates * levels)[order]).support(losses, chances)[:2]
