"""The units that a problem is solved in: first a guess, then what an answer shows."""

from dataclasses import dataclass

import numpy as np

from pyomo_cvarcut._arrays import Vector, power_of_two
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._proof.sizes import column_sizes, objective_sizes

#: In a unit that is further than this from its size, a solver's tolerances may hide a
#: column or its cost.
COLUMN_FIT = 1e4
#: A unit that is only brought nearer to a size comes within this factor of it.
MARGIN = 64.0


@dataclass(frozen=True, eq=False)
class Scales:
    #: A power of two for each column.
    units: Vector
    #: The answer that they were taken from, which also sizes the terms and objective.
    point: Vector | None = None
    #: Whether the columns count from that point, so that no large terms cancel.
    is_centred: bool = False

    @classmethod
    def at(cls, problem: Problem, z: Vector, is_centred: bool = False) -> "Scales":
        """They owe nothing to earlier ones."""
        sizes = column_sizes(problem, z).least
        return cls(
            np.where(problem.program.integer, 1.0, power_of_two(sizes)), z, is_centred
        )

    def widened(self, width: int) -> "Scales":
        """For further columns, whose unit is 1."""
        added = 0, width - len(self.units)
        point = None if self.point is None else np.pad(self.point, added)
        return Scales(np.pad(self.units, added, constant_values=1.0), point)

    def over(self, problem: Problem, width: int) -> "Scales":
        """Its columns beyond the first ``width`` are taken to raise limits."""
        added, units = problem.program.width - width, self.units[:width]
        if not added and len(self.units) == width:
            return self
        of_added = np.zeros(added)
        for limit in problem.limits:
            sizes = limit.column_sizes
            unit = (sizes[:width] * units).max(initial=0.0) or 1.0
            is_in = sizes[width:] > 0
            of_added[is_in] = np.maximum(of_added[is_in], unit / sizes[width:][is_in])
        units = np.append(units, power_of_two(of_added + (of_added == 0)))
        point = None if self.point is None else np.pad(self.point[:width], (0, added))
        return Scales(units, point)

    def nearer(self, problem: Problem, z: Vector) -> "Scales":
        """Changed no more than they need, where z may be a relaxation's point."""
        least, most, _ = column_sizes(problem, z)
        units = power_of_two(np.clip(self.units, least / MARGIN, most * MARGIN))
        return Scales(np.where(problem.program.integer, 1.0, units), z)

    def columns_fit(self, problem: Problem, z: Vector, leniency: float = 1.0) -> bool:
        least, most, _ = column_sizes(problem, z)
        value, size = objective_sizes(problem.program, z)
        if value > size == 0:  # Only its constant shows how much of a column matters.
            with np.errstate(divide="ignore"):
                least = np.minimum(least, value / abs(problem.program.cost))
        widest = leniency * COLUMN_FIT
        fits = (least <= 10 * widest * self.units) & (self.units <= widest * most)
        return bool((fits | problem.program.integer).all())


def objective_scale(problem: Problem, z: Vector, is_centred: bool = False) -> float:
    """The size of the objective at z, unless its terms all but cancel. It may be 0."""
    value, size = objective_sizes(problem.program, z)
    return float(np.clip(value, (1e-7 if is_centred else 1e-3) * size, size))
