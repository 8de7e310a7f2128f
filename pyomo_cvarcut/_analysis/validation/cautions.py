"""Says where a sample cannot bear the estimate that was made from it."""

from collections.abc import Iterator, Mapping

import numpy as np

from pyomo_cvarcut._analysis.validation.estimate import Estimate
from pyomo_cvarcut._analysis.validation.folds import Split
from pyomo_cvarcut._arrays import Mask, sum_by
from pyomo_cvarcut._component.block_arrays import BlockArrays
from pyomo_cvarcut._engine.answer import Answer
from pyomo_cvarcut._engine.status import SOLVED, Status
from pyomo_cvarcut._errors import some
from pyomo_cvarcut._risk.cvar import CVaR
from pyomo_cvarcut._risk.drawdown import is_one_path
from pyomo_cvarcut._risk.measure import Support

#: With fewer independent scenarios in a tail, even its standard error is a guess.
FEWEST_IN_TAIL = 20
#: About this share of the optimiser's bias goes unseen if as many rows have a copy.
MOST_REPEATED = 0.2
#: Rows are equal if one random sum of each differs by less than this, relatively.
ROUNDING = 1e-12


def about_samples(
    blocks: list[BlockArrays], splits: list[Split], estimates: list[Estimate]
) -> Iterator[str]:
    short, repeated = [], []
    for block, split, found in zip(blocks, splits, estimates, strict=True):
        tail, name = _tail(found), block.state.name
        count, noun = _independent_count(tail, split, found)
        if count < FEWEST_IN_TAIL:
            short.append(f"{name} ({noun}: {count})")
        if _has_repeats(block, split, tail):
            repeated.append(name)
    if short:
        yield (
            f"Too few scenarios make up the tail of {some(short, show=str)}. With "
            f"fewer than {FEWEST_IN_TAIL}, new_risk and its standard error are rough, "
            "and mostly too low. Use more scenarios, or a level that is less extreme."
        )
    if repeated:
        yield (
            f"The scenarios of {some(repeated, show=str)} have many repeated rows. If "
            "these are copies, as after a bootstrap, a fold has seen what it is tested "
            "on, and new_risk is too low. Give each distinct row once, with its share "
            "of the rows as its probability."
        )


def about_solves(
    full: Answer, statuses: Mapping[int, Status], pooled: Mapping[int, object]
) -> Iterator[str]:
    """``statuses`` are those of all folds, and ``pooled`` has those with a point."""
    left_out = [status for fold, status in statuses.items() if fold not in pooled]
    if left_out:
        yield (
            f"{why_no_point(left_out, len(statuses))} The estimate leaves those folds "
            "out, and is less sure for it."
        )
    ends = [full.status, *(statuses[fold] for fold in pooled)]
    if early := [status for status in ends if status not in SOLVED]:
        yield (
            f"{len(early)} of the {len(ends)} solves ended with status "
            f"{_listed(early)}. The estimate is for the best points that they found."
        )


def why_no_point(statuses: list[Status], folds: int) -> str:
    share = f"{len(statuses)} of the {folds} folds"
    if set(statuses) == {Status.infeasible}:
        return f"A limit is out of reach on {share}."
    return (
        f"No point was found on {share}, where a limit may be out of reach. They ended "
        f"with status {_listed(statuses)}."
    )


def _listed(statuses: list[Status]) -> str:
    return " or ".join(dict.fromkeys(statuses))


def _tail(found: Estimate) -> Support:
    """A quantile is as well known as the tail beyond it."""
    measure = found.pooled.measure
    if not measure.is_convex:
        measure = CVaR(np.array([measure.tail_probability]), np.ones(1))
    return measure.support(found.losses, found.pooled.probabilities)


def _independent_count(tail: Support, split: Split, found: Estimate) -> tuple[int, str]:
    """Kish's effective sample size, of the units in the tail, and what those are."""
    units, noun = split.units, split.noun
    if is_one_path(found.pooled.loss_map):  # It starts afresh at each peak.
        units, noun = np.cumsum(found.losses == 0), "drawdowns"
    weights = sum_by(units[tail.scenarios], tail.weights)
    return round(weights.sum() ** 2 / (weights @ weights)), noun


def _has_repeats(block: BlockArrays, split: Split, tail: Support) -> bool:
    """A resample repeats all kinds of rows. Capped losses repeat only in the tail."""
    is_repeated, is_commonest = _repeated_across_folds(block, split)
    # The commonest row is a year without a loss, if there are such years.
    is_possible = block.snapshot.risk.probabilities > 0
    others = is_repeated[is_possible & ~is_commonest]
    in_tail = np.average(is_repeated[tail.scenarios], weights=tail.weights)
    return bool(in_tail > MOST_REPEATED and others.sum() > MOST_REPEATED * len(others))


def _repeated_across_folds(block: BlockArrays, split: Split) -> tuple[Mask, Mask]:
    """Which scenarios have a copy in another fold, and which have the most copies."""
    risk, sizes = block.snapshot.risk, block.survey.column_sizes
    factors = np.random.default_rng(0).uniform(1, 2, len(sizes))
    usual = sizes.max(initial=0.0) or 1.0
    of_rows = risk.source.product(factors / np.where(sizes, sizes, usual))
    if risk.offsets is not None:
        of_rows = of_rows + risk.offsets / (block.survey.offset_size or 1.0)
    sums = sum_by(risk.loss_map.owners(np.arange(len(of_rows))), of_rows)
    order = np.argsort(sums)
    is_first = np.append(True, np.diff(sums[order]) > ROUNDING * abs(sums).mean())
    kinds = np.empty_like(order)
    kinds[order] = np.cumsum(is_first) - 1
    is_elsewhere = split.folds != split.folds[order[is_first]][kinds]
    is_repeated = sum_by(kinds, is_elsewhere.astype(float))[kinds] > 0
    return is_repeated, kinds == np.argmax(np.bincount(kinds))
