"""Deals the scenarios of all blocks into folds, a unit at a time."""

from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._analysis.validation.units import Family, families
from pyomo_cvarcut._arrays import Indices, Vector, sum_by
from pyomo_cvarcut._component.block_arrays import BlockArrays
from pyomo_cvarcut._errors import InputError, some

#: The standard error compares so many batches of units: a power of two, less one.
BATCHES = 63


class Split(NamedTuple):
    """For each scenario of one block: its fold, its unit and its batch."""

    folds: Indices
    units: Indices
    batches: Indices
    #: The number of folds, and what a unit is.
    fold_count: int
    noun: str


def split(
    blocks: list[BlockArrays], count: int, random: np.random.Generator | None
) -> list[Split]:
    """Into ``count`` folds for each block, which are consecutive without ``random``."""
    splits = {}
    for family in families(blocks):
        units = family.units
        weights = np.zeros(max(each.max() for each in units.values()) + 1)
        for block, own in units.items():
            weights += sum_by(own, block.snapshot.risk.probabilities, len(weights))
        if (available := int(np.count_nonzero(weights))) < count:
            raise _too_few(family, available, count)
        folds, batches = (
            _consecutive(len(weights), count)
            if random is None
            else _shuffled(weights, count, random)
        )
        for block, own in units.items():
            splits[block] = Split(folds[own], own, batches[own], count, family.noun)
            _require_two_folds(block, splits[block])
    return [splits[block] for block in blocks]


def _consecutive(units: int, count: int) -> tuple[Indices, Indices]:
    """Each unit's fold and batch. A batch of neighbours allows for their dependence."""
    ranks = np.arange(units)
    return ranks * count // units, ranks * BATCHES // units


def _shuffled(
    weights: Vector, count: int, random: np.random.Generator
) -> tuple[Indices, Indices]:
    """Dealt round by round from the likeliest, so that all folds are equally likely."""
    order = random.permutation(len(weights))
    ranks = np.argsort(order[np.argsort(-weights[order], kind="stable")])
    rounds = np.tile(np.arange(count), (len(weights) // count + 1, 1))
    return random.permuted(rounds, axis=1).ravel()[ranks], ranks % BATCHES


def _too_few(family: Family, available: int, count: int) -> InputError:
    names = some((block.state.name for block in family.units), show=str)
    remedy = "Give fewer folds, or write" if available > 1 else "Write"
    return InputError(
        f"folds is {count}, but the {family.noun} of {names} can be split into at most "
        f"{available}. {remedy} a few stress scenarios as plain constraints, which "
        "hold on every fold."
    )


def _require_two_folds(block: BlockArrays, own: Split) -> None:
    if not np.ptp(own.folds[block.snapshot.risk.probabilities > 0]):
        raise InputError(
            f"All scenarios of {block.state.name} fall into one fold, so none is left "
            "to fit to when that is held out. Give more folds or shuffle=True, or "
            "write a few stress scenarios as plain constraints."
        )
