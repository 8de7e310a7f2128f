"""A backend's rows, known by numbers that stay the same when others are dropped."""

import numpy as np

from pyomo_cvarcut._arrays import Indices, SparseRows, Vector
from pyomo_cvarcut._backends.base import Backend
from pyomo_cvarcut._problem.problem import Program


class NumberedRows:
    """Loads the program into the backend, and lets it grow."""

    def __init__(self, backend: Backend, program: Program) -> None:
        backend.load(program)
        self._backend, self.width = backend, program.width
        self._next = program.matrix.shape[0]
        self._numbers = np.arange(self._next)

    def add(self, matrix: SparseRows, upper: Vector) -> Indices:
        self._backend.add_rows(matrix, upper)
        added = self._next + np.arange(len(upper))
        self._numbers = np.append(self._numbers, added)
        self._next += len(added)
        return added

    def add_columns(self, lower: Vector, row: int, coefficients: Vector) -> Indices:
        """Columns that have their only entry so far in this row."""
        place = int(self.places(np.array([row]))[0])
        self._backend.add_columns(lower, place, coefficients)
        self.width += len(lower)
        return np.arange(self.width - len(lower), self.width)

    def drop(self, rows: Indices) -> None:
        places = self.places(rows)
        self._backend.delete_rows(places)
        self._numbers = np.delete(self._numbers, places)

    def places(self, rows: Indices) -> Indices:
        """Where the rows stand now, and so in the latest solution."""
        return np.searchsorted(self._numbers, rows)
