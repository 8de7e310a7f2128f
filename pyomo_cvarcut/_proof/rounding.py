"""How much of each row and of the objective at a point is rounding."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pyomo_cvarcut._arrays import Indices, Vector
from pyomo_cvarcut._engine.curves import POWER, SQUARE
from pyomo_cvarcut._engine.problem import Program
from pyomo_cvarcut._proof.sizes import gross, term_sizes

#: The share of its terms that a sum may lose, with room for a solver's own sums.
ROUNDING = 1e-13
#: The depth to which the rounding of a term is passed on to those that it is in.
NESTING = 3


class Definitions(NamedTuple):
    """The columns that stand for a function of the others, and equal it at a point."""

    #: Each of these rows holds up the column beside it, such as that of an ``abs``.
    rows: Indices = np.zeros(0, np.intp)
    columns: Indices = np.zeros(0, np.intp)
    #: The column of each block's body, by the name of the limit that holds it up.
    bodies: Mapping[str, int] = {}


def errors(
    program: Program, z: Vector, definitions: Definitions, of_columns: Vector
) -> Vector:
    """Of each row and last of the objective, if the columns are off by so much."""
    found, of_columns = _errors(program, z, of_columns), of_columns.copy()
    for _ in range(NESTING if len(definitions.rows) else 0):
        before = of_columns.copy()
        # The rows hold the column too, so its own error would come back to it.
        inner = found[definitions.rows] - 2 * before[definitions.columns]
        np.maximum.at(of_columns, definitions.columns, inner)
        if (of_columns <= 2 * before).all():
            break
        found = _errors(program, z, of_columns)
    return found


@np.errstate(all="ignore")
def _errors(program: Program, z: Vector, of_columns: Vector) -> Vector:
    own = abs(program.cost) @ of_columns
    if program.hessian is not None:
        own += gross(program.hessian, z) @ of_columns
    if program.nonlinear is not None:
        own += abs(program.nonlinear.objective_slopes(z)) @ of_columns
    found = np.append(gross(program.matrix, of_columns), own)
    if (terms := program.terms) is None:
        return found
    sizes, (ratios, divisors) = term_sizes(terms, z), terms.inputs(z)
    moves = gross(terms.arguments, of_columns) / divisors
    moved = terms.apply("value", ratios + np.where(ratios < 0, -moves, moves))
    changes = terms.weights * divisors * abs(moved - terms.apply("value", ratios))
    # Multiplied out, a power of a difference is a difference of powers.
    whole = (gross(terms.arguments, z) + abs(terms.offsets[: len(terms)])) / divisors
    share = ROUNDING ** np.maximum(1.0, terms.exponents / 2)
    lost = share * terms.weights * divisors * terms.apply("value", whole)
    changes = np.where(terms.has_curve(SQUARE, POWER), np.fmax(changes, lost), changes)
    each = np.fmin(changes + ROUNDING * sizes, sizes)
    return found + terms.by_owner(each, len(program.row_upper))
