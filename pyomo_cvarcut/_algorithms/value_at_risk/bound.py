"""What can be proved cheaply of a problem with limits on value-at-risk.

Deal the scenarios into so many groups that one of each would be too many to exempt.
Then every feasible point holds all of some group, and is no better than its optimum.
"""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._algorithms.value_at_risk.exempt_scenarios import (
    allowance,
    worst_among,
)
from pyomo_cvarcut._algorithms.value_at_risk.solves import Solves
from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._problem.problem import Problem
from pyomo_cvarcut._problem.status import Status
from pyomo_cvarcut._risk.limit import Limit

#: With more groups, a bound would cost too much.
MAX_BOUND_GROUPS = 100


def bound_by_groups(
    problem: Problem, solves: Solves, z: Vector, until: float, useless: float
) -> float:
    """Infinite if there is no point.

    It gives up once the solves have cost so much, or it cannot get above ``useless``.
    """
    convex, bound = problem.without_quantiles().limits, -np.inf
    for limit in problem.quantiles:
        groups = _groups(limit, z)
        least, first = np.inf, solves.work
        for done, group in enumerate(groups, 1):
            result = solves.solve(
                replace(problem, limits=(*convex, worst_among(limit, group))), z
            )
            if result.status is not Status.infeasible:
                least = min(least, result.bound)
            expected = first + (solves.work - first) * len(groups) / done
            is_in_vain = least <= useless or expected > until
            if least <= bound or (is_in_vain and done < len(groups)):
                break
        else:
            bound = max(bound, least) if groups else bound
    return bound


def _groups(limit: Limit, z: Vector) -> list[Mask]:
    """Each has its share of the worst scenarios at z. None if they would be many.

    The mildest comes first, since it is likely to decide the bound.
    """
    chances = limit.risk.probabilities
    possible = np.sort(chances[chances > 0])
    # Leaving out the least likely makes for fewer groups, unless one is all it takes.
    least = possible[0 if possible[0] > allowance(limit) else len(possible) // 4]
    usable = np.flatnonzero(chances >= least)
    count = int(allowance(limit) / least) + 1
    if count > min(len(usable), MAX_BOUND_GROUPS):
        return []
    order = usable[np.argsort(-limit.check(z).evaluation.losses[usable])]
    return [
        np.isin(np.arange(len(chances)), order[first::count])
        for first in range(count)[::-1]
    ]
