"""The open nodes of a branch and bound, and the bound that they give."""

import heapq
import itertools
from typing import Generic, TypeVar

import numpy as np

Node = TypeVar("Node")


class OpenNodes(Generic[Node]):
    """Each has a bound, which no point within it beats. The least comes first."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Node]] = []
        self._serials = itertools.count()
        self._least_closed = np.inf

    @property
    def least_open(self) -> float:
        return self._heap[0][0] if self._heap else np.inf

    @property
    def least_bound(self) -> float:
        """Of all nodes, open or closed, but for any that is being worked on."""
        return min(self.least_open, self._least_closed)

    def push(self, bound: float, node: Node) -> None:
        heapq.heappush(self._heap, (bound, next(self._serials), node))

    def pop(self) -> tuple[float, Node]:
        bound, _, node = heapq.heappop(self._heap)
        return bound, node

    def pop_latest(self) -> tuple[float, Node]:
        """For a search in depth."""
        bound, _, node = latest = max(self._heap, key=lambda entry: entry[1])
        self._heap.remove(latest)
        heapq.heapify(self._heap)
        return bound, node

    def close(self, bound: float) -> None:
        """Note the bound of a node that needs no more work."""
        self._least_closed = min(self._least_closed, bound)
