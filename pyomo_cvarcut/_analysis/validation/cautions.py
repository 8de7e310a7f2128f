"""Says where a sample cannot bear the estimate that was made from it."""

from collections.abc import Iterator, Mapping

import numpy as np

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._analysis.validation.estimate import Estimate
from pyomo_cvarcut._analysis.validation.folds import Split
from pyomo_cvarcut._arrays import sum_by
from pyomo_cvarcut._blocks.block_arrays import BlockArrays
from pyomo_cvarcut._errors import some
from pyomo_cvarcut._problem.status import SOLVED, Status
from pyomo_cvarcut._risk.cvar import CVaR
from pyomo_cvarcut._risk.drawdown import is_one_path
from pyomo_cvarcut._risk.measure import Support

#: With fewer independent scenarios in a tail, even its standard error is a guess.
FEWEST_IN_TAIL = 20


def about_samples(
    blocks: list[BlockArrays], splits: list[Split], estimates: list[Estimate]
) -> Iterator[str]:
    short = []
    for block, split, found in zip(blocks, splits, estimates, strict=True):
        count, noun = _independent_count(_tail(found), split, found)
        if count < FEWEST_IN_TAIL:
            short.append(f"{block.state.name} ({noun}: {count})")
    if short:
        yield (
            f"Too few scenarios make up the tail of {some(short, show=str)}. With "
            f"fewer than {FEWEST_IN_TAIL}, new_risk and its standard error are rough, "
            "and mostly too low. Use more scenarios, or a level that is less extreme."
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
