"""Several sources, one below the other."""

from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_cvarcut._arrays import Indices, Matrix, Vector, dense, stacked
from pyomo_cvarcut._data.storage.base import Scenarios
from pyomo_cvarcut._data.storage.dense import ColumnScenarios, DenseScenarios


class StackedScenarios(Scenarios):
    """Lets a set of rows grow without copying those it has."""

    def __init__(self, parts: Sequence[Scenarios]) -> None:
        self._parts: list[Scenarios] = []
        for part in parts:
            self._parts += part._parts if isinstance(part, StackedScenarios) else [part]
        self._starts = np.cumsum([0, *(part.shape[0] for part in self._parts)])
        self.shape = (int(self._starts[-1]), parts[0].shape[1])

    @property
    def arrays(self) -> list[np.ndarray]:
        return [array for part in self._parts for array in part.arrays]

    @property
    def cells(self) -> int:
        return sum(part.cells for part in self._parts)

    def product(self, x: Vector) -> Vector:
        return np.concatenate([part.product(x) for part in self._parts])

    def rows(self, indices: Indices) -> Matrix:
        kinds = ColumnScenarios, DenseScenarios
        if all(isinstance(part, kinds) for part in self._parts):  # One copy will do.
            gathered = np.empty((len(indices), self.shape[1]))
            for part, inside, local in self._split(indices):
                gathered[inside] = dense(part.rows(local))
            return gathered
        found = [
            (places, part.rows(rows)) for part, places, rows in self._split(indices)
        ]
        places, blocks = zip(*found, strict=True)
        return stacked(blocks)[np.argsort(np.concatenate(places))]

    def cells_at(self, indices: Indices, columns: Indices) -> Vector:
        gathered = np.empty((len(indices), len(columns)))
        for part, places, rows in self._split(indices):
            gathered[places] = part.cells_at(rows, columns)
        return gathered

    def weighted_sum(self, indices: Indices, weights: Vector) -> Vector:
        total = np.zeros(self.shape[1])
        for part, places, rows in self._split(indices):
            total += part.weighted_sum(rows, weights[places])
        return total

    def _split(self, indices: Indices) -> Iterator[tuple[Scenarios, Indices, Indices]]:
        """Each part, the places in ``indices`` that lie in it, and its rows there."""
        for part, start in zip(self._parts, self._starts, strict=False):
            inside = (indices >= start) & (indices < start + part.shape[0])
            yield part, np.flatnonzero(inside), indices[inside] - start
