"""Whether a target is met. A fast answer counts only if it is also right."""

from benchmarks.answer import TOLERANCE
from benchmarks.measure import Measurement

# Both sides may use the whole tolerance on the risk, which the frontier's slope
# magnifies in the objective.
OBJECTIVE_SLACK = 10 * TOLERANCE


def verdict(ours: Measurement, reached: bool) -> str:
    if not ours.finished:
        return "missed"
    if not ours.score:
        return "undecided (infeasible)"
    if not ours.score.feasible:
        return "missed (violation)"
    if ours.bound is not None and ours.score.error(ours.bound) > OBJECTIVE_SLACK:
        return "missed (objective)"
    return "met" if reached else "missed"


def against(
    ours: Measurement, other: Measurement, reached: bool, slack: float = OBJECTIVE_SLACK
) -> str:
    """The verdict beside a comparator that solved the same problem."""
    if ours.finished and not other.finished:
        decided = reached and other.status == "time cap"
        return verdict(ours, True) if decided else "undecided"
    if ours.finished and not ours.score and not other.score:
        return "met" if reached else "missed"  # both find the limit unreachable
    if ours.finished and other.score and other.score.feasible:
        if not ours.score or ours.score.error(other.score.objective) > slack:
            return "missed (objective)"
    elif ours.score and not other.score:
        return "undecided (comparator says infeasible)"
    return verdict(ours, reached)
