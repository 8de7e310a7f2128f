"""Targets on measurements. A fast answer meets one only if it is also right."""

from collections.abc import Callable, Iterable

from benchmarks import report
from benchmarks.answer import TOLERANCE
from benchmarks.bench import Bench
from benchmarks.measure import Measurement

# Both sides may use the whole tolerance on the risk, which the frontier's slope
# magnifies in the objective.
OBJECTIVE_SLACK = 10 * TOLERANCE
#: Seconds for each solve of ours.
CAP = 120

#: Our run; then the cells Comparator, Result, Target and Verdict.
Outcome = tuple[Measurement, str, str, str, str]
#: A label, and what measures it.
Target = tuple[str, Callable[[Bench], Outcome]]


def tabulate(bench: Bench, title: str, targets: Iterable[Target]) -> None:
    table = report.MarkdownTable(
        title,
        f"Seed {bench.seeds[0]}, tolerance 1e-6, model building counted. A ratio "
        "marked > is a lower bound, because the comparator reached its time cap.",
        *("Case", "Ours", "Comparator", "Result", "Target", "Verdict", "Violation"),
    )
    for label, evaluate in targets:
        if bench.wants(label):
            ours, *cells = evaluate(bench)
            table.row(label, report.duration(ours), *cells, report.violation(ours))


def alone(ours: Measurement, result: str, target: str, reached: bool) -> Outcome:
    return ours, "-", result if ours.finished else "-", target, verdict(ours, reached)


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
