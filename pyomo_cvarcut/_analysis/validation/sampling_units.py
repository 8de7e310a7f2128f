"""Finds which scenarios belong together, within a block and across blocks.

A unit is what must stay in one fold: a scenario, a year with all its samples, or a
path. Blocks on the same scenarios make a family, and share their units.
"""

from dataclasses import dataclass, field
from enum import IntEnum, auto
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Vector, components, sum_by
from pyomo_cvarcut._blocks.block_arrays import BlockArrays
from pyomo_cvarcut._risk.drawdown import Drawdown

#: What a unit can be, the largest first.
NOUNS = "paths", "years", "scenarios"


class Family(NamedTuple):
    #: Of each block's scenarios, numbered as they first appear.
    units: dict[BlockArrays, Indices]
    noun: str

    @property
    def size(self) -> int:
        """The number of units."""
        return int(max(own.max() for own in self.units.values())) + 1

    @property
    def weights(self) -> Vector:
        """Each unit's probability, as a mean over the blocks."""
        size, pairs = self.size, self.units.items()
        each = (sum_by(own, e.snapshot.risk.probabilities, size) for e, own in pairs)
        return sum(each, np.zeros(size)) / len(pairs)

    def of_rows(self, block: BlockArrays) -> Indices:
        """The unit of each row of its matrix."""
        return self.units[block][block.snapshot.losses.row_owners]


@dataclass(eq=False)
class _Grouping:
    """One block's scenarios: one by one, by year or by path."""

    block: BlockArrays
    noun: str
    of_scenario: Indices
    labels: pd.Index
    #: Each group's node in a graph, whose connected components are the units.
    nodes: Indices = field(init=False)

    @property
    def is_numbered(self) -> bool:
        """Whether its labels say no more than the places do."""
        labels = self.labels
        return labels.name is None and labels.equals(pd.RangeIndex(len(labels)))


class _MatchKind(IntEnum):
    """What shows two groupings to be of the same things. The surest is first."""

    same_labels = auto()
    shared_labels = auto()
    same_length = auto()
    shared_numbers = auto()


class _Match(NamedTuple):
    kind: _MatchKind
    own: _Grouping
    other: _Grouping
    #: Where each of its own groups stands among the other's, or -1.
    places: Indices


def families(blocks: list[BlockArrays]) -> list[Family]:
    """The block with the most scenarios comes first, so that it sets their order."""
    groupings: dict[BlockArrays, list[_Grouping]] = {}
    related: list[list[BlockArrays]] = []
    edges, size = [np.zeros((2, 0), np.intp)], 0
    for block in sorted(blocks, key=lambda each: -each.snapshot.risk.scenario_count):
        own = _groupings(block)
        known = [each for earlier in groupings.values() for each in earlier]
        peers = _take_nodes(own, known)
        for each in own:
            new = np.flatnonzero(each.nodes < 0)
            each.nodes[new], size = size + np.arange(len(new)), size + len(new)
        edges += [np.array([own[0].nodes, e.nodes[e.of_scenario]]) for e in own[1:]]
        joined = [each for family in related if peers & set(family) for each in family]
        related = [family for family in related if not peers & set(family)]
        related.append([*joined, block])
        groupings[block] = own
    starts, ends = np.hstack(edges)
    of_node = components(starts, ends, size)
    return [_family([groupings[e] for e in family], of_node) for family in related]


def scenario_labels(block: BlockArrays) -> pd.Index | None:
    """In the order in which its rows were read."""
    known = block.state.definition.scenario_labels
    return block.snapshot.risk.source.row_labels(known)


def _family(members: list[list[_Grouping]], of_node: Indices) -> Family:
    scenarios = [member[0] for member in members]
    seen = pd.unique(of_node[np.concatenate([each.nodes for each in scenarios])])
    numbers = np.zeros(len(of_node), np.intp)
    numbers[seen] = np.arange(len(seen))
    units = {each.block: numbers[of_node[each.nodes]] for each in scenarios}
    nouns = (each.noun for member in members for each in member)
    return Family(units, min(nouns, key=NOUNS.index))


def _groupings(block: BlockArrays) -> list[_Grouping]:
    """The scenarios one by one come first."""
    risk = block.snapshot.risk
    count = risk.scenario_count
    if risk.source.lazy:  # The first read settles the order of its rows and labels.
        risk.source.product(np.zeros(risk.source.shape[1]))
    given = scenario_labels(block)
    labels = given if given is not None and given.is_unique else pd.RangeIndex(count)
    if isinstance(labels, pd.IntervalIndex):  # Match them whole, though they overlap.
        labels = labels.astype(object)
    noun = "years" if labels.name == "year" else "scenarios"
    groupings = [_Grouping(block, noun, np.arange(count), labels)]
    if list(labels.names) == ["year", "sample"]:  # As a loss table has them.
        codes, years = pd.factorize(labels.get_level_values("year"))
        groupings.append(_Grouping(block, "years", codes, years.rename("year")))
    if isinstance(drawdown := risk.loss_map, Drawdown) and len(drawdown.lengths) > 1:
        numbers = pd.RangeIndex(len(drawdown.lengths))
        groupings.append(_Grouping(block, "paths", drawdown.paths, numbers))
    return groupings


def _take_nodes(own: list[_Grouping], known: list[_Grouping]) -> set[BlockArrays]:
    """From the best matches, or -1. Returns the blocks that gave some."""
    for each in own:
        each.nodes = np.full(len(each.labels), -1)
    matches = []
    for match in filter(None, (_match(*pair) for pair in product(own, known))):
        matches.append(match)
        if match.kind is _MatchKind.same_labels:
            break
    best = min(matches, key=lambda match: match.kind, default=None)
    peers = set()
    for kind, each, other, places in matches:
        if best and kind is best.kind and each is best.own:
            is_new = (each.nodes < 0) & (places >= 0)
            each.nodes[is_new] = other.nodes[places[is_new]]
            peers.add(other.block)
    return peers


def _match(own: _Grouping, other: _Grouping) -> _Match | None:
    count = len(own.labels)
    is_as_long, places = count == len(other.labels), np.full(count, -1)
    if own.labels.nlevels == other.labels.nlevels:
        places = other.labels.get_indexer(own.labels)
    if is_as_long and (places >= 0).all():
        return _Match(_MatchKind.same_labels, own, other, places)
    overlap = own.noun == other.noun and (places >= 0).any()
    numbered = own.is_numbered + other.is_numbered
    if overlap and not numbered:
        return _Match(_MatchKind.shared_labels, own, other, places)
    if is_as_long:
        return _Match(_MatchKind.same_length, own, other, np.arange(count))
    if overlap and numbered == 1:  # As a frame and a selection of its rows.
        return _Match(_MatchKind.shared_numbers, own, other, places)
    return None
