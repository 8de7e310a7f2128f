"""Finds all that holds a risk down: limits, and constraints and bounds on bodies."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_cvarcut._arrays import Sparse, Vector
from pyomo_cvarcut._expressions.body import holds_a_body
from pyomo_cvarcut._risk.limit import Limit
from pyomo_cvarcut._solve.margins import Margins
from pyomo_cvarcut._solve.reading.model_arrays import ModelArrays
from pyomo_cvarcut._solve.reading.translation import Translation


class Cap(NamedTuple):
    """``slopes @ z <= side``, with a block's risk or a row's curved terms added."""

    name: str
    #: The block, constraint or body that takes its margin.
    component: Any
    slopes: Sparse
    #: NaN for a block without a limit.
    side: float
    #: The place of the block whose risk alone it caps, if there is one.
    block: int | None
    #: A constraint's row in the program, which is the cap times ``factor``.
    row: int | None = None
    factor: float = 1.0


def caps_of(translation: Translation, limits: list[Limit]) -> list[Cap]:
    """One for each block comes first. ``limits`` has theirs, as they were stated."""
    arrays, program = translation.arrays, translation.problem.program
    caps = []
    for i, (block, limit) in enumerate(zip(arrays.each_block, limits, strict=True)):
        slopes = sparse.csr_array(-limit.cap.coefficients[None])
        side = np.nan if block.is_term else limit.cap.constant
        caps.append(Cap(block.state.name, block.state.block, slopes, side, i))
    for column, i in blocks_by_body(arrays).items():
        if (side := program.upper[column]) < np.inf:
            slopes = sparse.csr_array(np.eye(1, program.width, column))
            caps.append(Cap(caps[i].name, arrays.variables[column], slopes, side, i))
    return [*caps, *_constraints(translation)]


def margins_of(caps: list[Cap], sizes: Vector) -> Margins:
    """For the components, given by how much each cap is tightened."""
    pairs = zip(caps, sizes.tolist(), strict=True)
    return [(cap.component, abs(cap.factor) * size) for cap, size in pairs if size]


def least_by_block(caps: list[Cap], limits: Vector) -> Vector:
    """Of the caps that are on each block alone. NaN where there is none."""
    least: dict[int, float] = {}
    for cap, limit in zip(caps, limits, strict=True):
        if cap.block is not None:
            least[cap.block] = np.fmin(least.get(cap.block, np.nan), limit)
    return np.array(list(least.values()))


def blocks_by_body(arrays: ModelArrays) -> dict[int, int]:
    """For the column of each body that is in use, the place of its block."""
    bodies = (block.state.body for block in arrays.each_block)
    return {
        arrays.body_columns[body.name]: i
        for i, body in enumerate(bodies)
        if body is not None and body.name in arrays.body_columns
    }


def _constraints(translation: Translation) -> Iterator[Cap]:
    """A plain cap on one body comes in the units of its risk, whatever the multiple."""
    arrays, program = translation.arrays, translation.problem.program
    if not (blocks := blocks_by_body(arrays)):
        return
    rewritten, is_curved = arrays.rewritten, program.is_row_curved
    for row, label in enumerate(program.row_labels):
        lower, upper = program.row_lower[row], program.row_upper[row]
        has_side = np.isfinite(lower) != np.isfinite(upper)
        if not (has_side and id(label) in rewritten and holds_a_body(label)):
            continue
        factor, side = (1.0, upper) if np.isfinite(upper) else (-1.0, lower)
        slopes, name, block = program.matrix[[row]], label.name, None
        slopes.eliminate_zeros()
        if slopes.nnz == 1 and slopes.indices[0] in blocks and not is_curved[row]:
            factor, block = slopes.data[0], blocks[slopes.indices[0]]
            name = arrays.each_block[block].state.name
        slopes.data /= factor
        yield Cap(name, label, slopes, side / factor, block, row, factor)
