"""Deals the scenarios of all blocks into folds, a unit and its copies at a time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_cvarcut._analysis.validation.chronology import overlap, time_order
from pyomo_cvarcut._analysis.validation.copies import WIDESPREAD, checksums, originals
from pyomo_cvarcut._analysis.validation.sampling_units import Family, families
from pyomo_cvarcut._arrays import Indices, Mask, Vector, sum_by
from pyomo_cvarcut._blocks.block_arrays import BlockArrays
from pyomo_cvarcut._errors import InputError, some
from pyomo_cvarcut._risk.drawdown import Drawdown, is_one_path

#: The standard error compares so many batches of units: a power of two, less one.
BATCHES = 63
#: A batch of overlapping scenarios is at least so many times as long as the overlap.
OVERLAPS_PER_BATCH = 2


class Split(NamedTuple):
    """For each scenario of one block: its fold, its unit and its batch."""

    folds: Indices
    units: Indices
    batches: Indices
    #: The first and the last fold that it overlaps. Mostly both are its own.
    first: Indices
    last: Indices
    #: The number of folds, and what a unit is.
    fold_count: int
    noun: str

    @property
    def training_share(self) -> float:
        """The share of the scenarios that a fold's solve has, on average."""
        return 1 - float(np.mean(self.last - self.first + 1)) / self.fold_count

    def left_out(self, fold: int) -> Mask:
        """The fold's own scenarios, and those that would give them away."""
        return (self.first <= fold) & (fold <= self.last)

    def taken(self, places: Indices) -> "Split":
        """That of the entries at these places."""
        *arrays, count, noun = self
        return Split._make([*(each[places] for each in arrays), count, noun])


def split(
    blocks: list[BlockArrays],
    count: int,
    random: np.random.Generator | None,
    keeps_time: bool = False,
) -> list[Split]:
    """Into ``count`` folds for each block, which are consecutive without ``random``.

    With ``keeps_time``, so are those of dated scenarios and of a single path.
    """
    splits = {}
    for family in families(blocks):
        of_units = _split_units(family, count, random, keeps_time)
        for block, own in family.units.items():
            splits[block] = of_units.taken(own)
            _require_training(block, splits[block])
            _refuse_shared_periods(block, splits[block])
    return [splits[block] for block in blocks]


def _split_units(
    family: Family, count: int, random: np.random.Generator | None, keeps_time: bool
) -> Split:
    """With an entry for each of the family's units."""
    is_path = any(is_one_path(block.snapshot.risk.loss_map) for block in family.units)
    dated = time_order(family, count) if keeps_time or random is None else None
    order = np.arange(family.size) if dated is None else dated
    sums = checksums(family)
    # A unit and its copies make a group. Groups are numbered in the units' order.
    firsts = order if is_path else originals(family, sums)[order]
    groups = np.empty_like(order)
    groups[order] = pd.factorize(firsts)[0]
    weights = sum_by(groups, family.weights)
    if (available := int(np.count_nonzero(weights))) < count:
        raise _too_few(family, available, count)
    if random is not None and dated is None and not is_path:
        return _shuffled(weights, count, random, family.noun).taken(groups)
    series = np.zeros(len(weights))
    series[groups] = sums
    sizes = np.bincount(groups)
    return _consecutive(sizes, count, overlap(series), family.noun).taken(groups)


def _consecutive(sizes: Indices, count: int, reach: int, noun: str) -> Split:
    """Each group overlaps ``reach`` neighbours on either side.

    A batch of neighbours allows for their dependence.
    """
    ranks, starts, total = np.arange(len(sizes)), np.cumsum(sizes) - sizes, sizes.sum()
    folds = starts * count // total
    first, last = (folds.take(ranks + step, mode="clip") for step in (-reach, reach))
    batches = min(BATCHES, len(sizes) // (OVERLAPS_PER_BATCH * reach or 1))
    units = ranks // (1 + reach)
    return Split(folds, units, starts * batches // total, first, last, count, noun)


def _shuffled(
    weights: Vector, count: int, random: np.random.Generator, noun: str
) -> Split:
    """Dealt round by round from the likeliest, so that all folds are equally likely."""
    order = random.permutation(len(weights))
    ranks = np.argsort(order[np.argsort(-weights[order], kind="stable")])
    rounds = np.tile(np.arange(count), (len(weights) // count + 1, 1))
    folds = random.permuted(rounds, axis=1).ravel()[ranks]
    return Split(folds, ranks, ranks % BATCHES, folds, folds, count, noun)


def _too_few(family: Family, available: int, count: int) -> InputError:
    names = some((block.state.name for block in family.units), show=str)
    remedy = "Give fewer folds, or write" if available > 1 else "Write"
    return InputError(
        f"folds is {count}, but the {family.noun} of {names} can be split into at most "
        f"{available}. {remedy} a few stress scenarios as plain constraints, which "
        "hold on every fold."
    )


def _require_training(block: BlockArrays, own: Split) -> None:
    is_possible = block.snapshot.risk.probabilities > 0
    if own.first[is_possible].max() <= own.last[is_possible].min():
        raise InputError(
            f"All scenarios of {block.state.name} fall into one fold, or overlap it, "
            "so none is left to fit to when that is held out. Give more folds, write "
            "a few stress scenarios as plain constraints, or give shuffle=True if the "
            "scenarios do not depend on their neighbours."
        )


def _refuse_shared_periods(block: BlockArrays, own: Split) -> None:
    """A path is not torn apart, so the copies of a period cannot join it in a fold."""
    if not isinstance(block.snapshot.risk.loss_map, Drawdown):
        return
    periods = Family({block: np.arange(len(own.folds))}, "periods")
    is_apart = own.folds != own.folds[originals(periods, checksums(periods))]
    if is_apart.mean() > WIDESPREAD:
        raise InputError(
            f"Many periods of {block.state.name} are copies of each other, as on paths "
            "that were resampled from one history. So each fold would be tested on "
            "periods that it has seen. Give that history itself, as one path, or "
            "resample from one part of it and test on the rest."
        )
