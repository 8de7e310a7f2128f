"""The models whose scenarios cannot be held out, or whose caps cannot be tightened."""

from typing import Any

import numpy as np

from pyomo_cvarcut._arrays import Sparse, components, row_of_each_entry
from pyomo_cvarcut._blocks.base import active_blocks, state_of
from pyomo_cvarcut._blocks.block_arrays import BlockArrays
from pyomo_cvarcut._data.storage.dense import to_csr
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.body import holds_a_body
from pyomo_cvarcut._expressions.components import is_users
from pyomo_cvarcut._expressions.convex.rewriter import Auxiliary
from pyomo_cvarcut._expressions.linear import Columns
from pyomo_cvarcut._expressions.summands import Terms
from pyomo_cvarcut._expressions.trees import variables_by_id
from pyomo_cvarcut._reductions.chain import Chain
from pyomo_cvarcut._reductions.presolve.presolver import Presolve
from pyomo_cvarcut._reductions.scaling.reduction import Scaling
from pyomo_cvarcut._risk.drawdown import is_one_path
from pyomo_cvarcut._risk.limit import Limit
from pyomo_cvarcut._solve.reading.translation import Translation

#: A matrix that is looked through for columns of single scenarios has no more cells.
MOST_CELLS = 10**7


def refuse_dishonest_splits(translation: Translation, shuffle: bool) -> None:
    for state in map(state_of, active_blocks(translation.model)):
        if state.is_reformulated:
            raise InputError(
                f"{state.name} has been reformulated, so its scenarios are constraints "
                "now and cannot be held out. Use the model from before that."
            )
    if not translation.arrays.each_block:
        raise InputError(
            "The model has no active block, so no risk to estimate. The rows of a "
            "hand-written CVaR cannot be held out: write it as a CVaRConstraint."
        )
    for block in translation.arrays.each_block:
        if shuffle and is_one_path(block.snapshot.risk.loss_map):
            raise InputError(
                f"The drawdowns of {block.state.name} lie along one path, which a "
                "shuffle would tear apart. Give it several paths, or give "
                "shuffle=False to hold out one stretch of it after another."
            )
    for name in _with_recourse(translation):
        raise InputError(
            f"The scenarios of {name} have recourse variables: variables of their own, "
            "or of their branch of a tree. A solve without a scenario gives those no "
            "value, so its loss is unknown. Fix the first-stage variables and solve on "
            "new scenarios instead. If these are positions that seldom lose, give them "
            "as positions, with a matrix."
        )


def refuse_rigid_caps(translation: Translation) -> None:
    arrays = translation.arrays
    for row in arrays.general:
        if is_users(row) and holds_a_body(row):
            raise InputError(
                f"{row.name} holds a block's body and is not linear, so it cannot be "
                "tightened for a named solver. Leave the solver out, or make the "
                "constraint linear."
            )
    for term in translation.problem.program.row_labels:
        if not isinstance(term, Auxiliary) or term in arrays.columns:
            continue  # The other rows keep the argument of a root or a log positive.
        if term.domain_of is not arrays.objective and holds_a_body(term.expression):
            raise InputError(
                f"On new scenarios {term.name} may have no value, so it cannot be "
                "tightened. Take the block's body out of that function."
            )
    for block in arrays.each_block:
        if any(map(holds_a_body, block.state.definition.shift_as_position)):
            raise InputError(
                f"The offset of {block.state.name} holds a block's body, whose risk on "
                "new scenarios cannot be added up along a path. Move it into the limit."
            )


def _with_recourse(translation: Translation) -> list[str]:
    """A variable that an equality defines from the positions is no recourse."""
    problem, blocks = translation.problem, translation.arrays.blocks
    if any(limit.has_recourse for limit in problem.limits):
        scales = translation.guess
        problem = Chain(problem, [Scaling(scales), Presolve(scales.units)]).problem
    pairs = zip(blocks, problem.limits, strict=False)
    return [block.state.name for block, limit in pairs if _has_recourse(block, limit)]


def _has_recourse(block: BlockArrays, limit: Limit) -> bool:
    definition, source = block.state.definition, block.snapshot.losses.source
    height, width = source.shape
    if definition.table is None:
        largest = height // 2
    elif width > height > 1 and source.cells <= MOST_CELLS and not source.lazy:
        largest = 1  # In a table of events, regions would look like branches.
    else:
        return False
    if block.snapshot.curved:  # Its terms have columns too, but those follow the rest.
        matrix = _variables_by_scenario(definition.terms)
    elif limit.has_recourse:
        return True
    else:
        source = source if definition.formula else limit.risk.source
        matrix = to_csr(source.rows(np.arange(source.shape[0])))
    return _in_branches(matrix, largest) >= 0.9 * height


def _variables_by_scenario(terms: list[Any]) -> Sparse:
    free = ([v for v in variables_by_id(e).values() if not v.fixed] for e in terms)
    return Columns().assemble([Terms(e, [1.0] * len(e)) for e in free], str).matrix


def _in_branches(matrix: Sparse, largest: int) -> int:
    """How many rows are in a group, no larger than this, with columns of its own."""
    height, width = matrix.shape
    local = matrix[:, np.bincount(matrix.indices, minlength=width) <= largest]
    edges = row_of_each_entry(local), height + local.indices
    branches = components(*edges, height + width)[:height]
    is_small = np.bincount(branches)[branches] <= largest
    return int(np.count_nonzero(is_small & (np.diff(local.indptr) > 0)))
