"""A starting basis for HiGHS from a point near the optimum."""

import highspy
import numpy as np

from pyomo_cvarcut._arrays import Vector

_Status = highspy.HighsBasisStatus
LOWER, UPPER, FREE, BASIC = range(4)
STATUSES = (_Status.kLower, _Status.kUpper, _Status.kZero, _Status.kBasic)


def basis_near(above: Vector, below: Vector, rows: int) -> highspy.HighsBasis:
    """Make basic the columns and rows that lie furthest from their bounds.

    ``above`` and ``below`` are the distances from the lower and the upper bounds, of
    the columns and then of the rows.
    """
    room = np.minimum(above, below)
    kinds = np.where(np.isinf(room), FREE, np.where(above <= below, LOWER, UPPER))
    kinds[np.argsort(-room, kind="stable")[:rows]] = BASIC
    statuses, columns = [STATUSES[kind] for kind in kinds.tolist()], len(kinds) - rows
    basis = highspy.HighsBasis()
    basis.col_status, basis.row_status = statuses[:columns], statuses[columns:]
    basis.alien = True  # HiGHS repairs such a basis if it is singular.
    return basis
