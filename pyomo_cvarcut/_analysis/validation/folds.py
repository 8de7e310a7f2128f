"""Deals the scenarios of all blocks into folds, keeping together what belongs together.

A unit is what must stay in one fold: a scenario, a year with all its samples, or a
path. Blocks on the same scenarios make a family, and share their units.
"""

from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_cvarcut._arrays import Indices, Vector, sum_by
from pyomo_cvarcut._component.block_arrays import BlockArrays
from pyomo_cvarcut._errors import InputError, some
from pyomo_cvarcut._risk.drawdown import Drawdown

#: The standard error compares so many batches of units: a power of two, less one.
BATCHES = 63


class Split(NamedTuple):
    """For each scenario of one block: its fold, its unit and its batch."""

    folds: Indices
    units: Indices
    batches: Indices
    #: What a unit is, for messages.
    noun: str


@dataclass(eq=False)
class _Grouping:
    """One block's scenarios, one by one or by year or by path."""

    noun: str
    of_scenario: Indices
    labels: pd.Index
    #: Each group's node in the family's graph.
    nodes: Indices = field(init=False)

    @property
    def is_unlabelled(self) -> bool:
        labels = self.labels
        return labels.name is None and labels.equals(pd.RangeIndex(len(labels)))

    def places_in(self, other: "_Grouping") -> Indices | None:
        """Where its groups stand among the other's, or -1. None if none does."""
        count = len(self.labels)
        is_as_long = count == len(other.labels)
        if self.is_unlabelled and other.is_unlabelled:
            return np.arange(count) if is_as_long else None
        places = np.full(count, -1)
        if self.labels.nlevels == other.labels.nlevels:
            places = other.labels.get_indexer(self.labels)
        is_known = places >= 0
        are_alike = self.noun == other.noun and is_known.any()
        if not is_as_long:
            return places if are_alike else None
        has_labels = not (self.is_unlabelled or other.is_unlabelled)
        is_by_label = is_known.all() or (are_alike and has_labels)
        return places if is_by_label else np.arange(count)


class _Family:
    """A graph with a node for each scenario, year and path. Its parts are the units."""

    def __init__(self) -> None:
        self.members: dict[BlockArrays, list[_Grouping]] = {}
        self._size = 0
        self._edges = [np.zeros((2, 0), np.intp)]

    def match(self, groupings: list[_Grouping]) -> tuple[_Grouping, Indices] | None:
        """One of these that the family knows, and its groups' nodes, or -1."""
        known = [each for member in self.members.values() for each in member]
        pairs = list(product(groupings, known))
        pairs.sort(key=lambda pair: len(pair[0].labels) != len(pair[1].labels))
        for own, other in pairs:
            if (places := own.places_in(other)) is not None:
                return own, np.where(places < 0, -1, other.nodes[places])
        return None

    def add(self, block: BlockArrays, groupings: list[_Grouping]) -> None:
        matched, nodes = self.match(groupings) or (None, np.zeros(0, np.intp))
        for each in groupings:
            each.nodes = nodes if each is matched else np.full(len(each.labels), -1)
            new = np.flatnonzero(each.nodes < 0)
            each.nodes[new] = self._size + np.arange(len(new))
            self._size += len(new)
        scenarios, *larger = groupings
        for each in larger:
            self._edges.append(
                np.array([scenarios.nodes, each.nodes[each.of_scenario]])
            )
        self.members[block] = groupings

    def units(self) -> dict[BlockArrays, Indices]:
        """Of each block's scenarios, numbered as they first appear."""
        ends = np.hstack(self._edges)
        graph = sparse.coo_array((np.ones(ends.shape[1]), ends), (self._size,) * 2)
        units = pd.factorize(connected_components(graph, directed=False)[1])[0]
        return {block: units[each[0].nodes] for block, each in self.members.items()}

    @property
    def noun(self) -> str:
        nouns = {each.noun for member in self.members.values() for each in member}
        return next(noun for noun in ("paths", "years", "scenarios") if noun in nouns)


def split(
    blocks: list[BlockArrays], count: int, random: np.random.Generator | None
) -> list[Split]:
    """Into ``count`` folds for each block, which are consecutive without ``random``."""
    splits = {}
    for family in _families(blocks):
        units = family.units()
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
            splits[block] = Split(folds[own], own, batches[own], family.noun)
            _require_two_folds(block, splits[block])
    return [splits[block] for block in blocks]


def _families(blocks: list[BlockArrays]) -> list[_Family]:
    """The block with the most scenarios comes first, so that it sets their order."""
    families: list[_Family] = []
    for block in sorted(blocks, key=lambda each: -each.snapshot.risk.scenario_count):
        groupings = _groupings(block)
        family = next((each for each in families if each.match(groupings)), None)
        if family is None:
            families.append(family := _Family())
        family.add(block, groupings)
    return families


def _groupings(block: BlockArrays) -> list[_Grouping]:
    """The scenarios one by one come first."""
    risk = block.snapshot.risk
    count = risk.scenario_count
    given = risk.source.row_labels(block.state.definition.scenario_labels)
    labels = given if given is not None and given.is_unique else pd.RangeIndex(count)
    noun = "years" if labels.name == "year" else "scenarios"
    groupings = [_Grouping(noun, np.arange(count), labels)]
    if list(labels.names) == ["year", "sample"]:  # As a loss table has them.
        codes, years = pd.factorize(labels.get_level_values("year"))
        groupings.append(_Grouping("years", codes, years.rename("year")))
    if isinstance(drawdown := risk.loss_map, Drawdown) and len(drawdown.lengths) > 1:
        numbers = pd.RangeIndex(len(drawdown.lengths))
        groupings.append(_Grouping("paths", drawdown.paths, numbers))
    return groupings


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


def _too_few(family: _Family, available: int, count: int) -> InputError:
    names = some((block.state.name for block in family.members), show=str)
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
