"""What the message says of each hand-written CVaR: its fate, and any likely mistake."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._problem.status import SOLVED, Status
from pyomo_cvarcut._reductions.presolve.forms import CVaRForm
from pyomo_cvarcut._risk.limit import Limit

#: A message describes at most so many forms.
MOST_NAMED = 3
#: A total with this much room above its CVaR, relatively, is not held down by it.
SLACK = 1e-3


class FoundForm(NamedTuple):
    form: CVaRForm
    limit: Limit
    #: That of its threshold, in which the user measures its losses.
    unit: float

    @property
    def name(self) -> str:
        return f"the hand-written CVaR with the threshold {self.limit.name}"


def descriptions(found: Sequence[FoundForm], labels: Sequence[object]) -> list[str]:
    sentences = []
    for each in found[:MOST_NAMED]:
        form, limit = each.form, each.limit
        fate = "It was solved as a limit."
        if limit.has_recourse:
            fate = (
                "Its scenarios have their own variables, so it was solved as written."
            )
        confidence = 1 - form.tail.tail_probability
        sentences.append(
            f"Found a hand-written CVaR at confidence {confidence:.6g} "
            f"on {len(form.hinges):,} scenarios, whose threshold is {limit.name} and "
            f"whose first excess is {labels[form.excesses[0]]}. {fate}"
        )
    return sentences + [f"In all, {len(found)} were found."] * (len(found) > MOST_NAMED)


def likely_mistakes(
    found: Sequence[FoundForm], objective_row: int, status: Status, z: Vector | None
) -> list[str]:
    """The first of each kind, as ``hints.py`` has them for blocks."""
    kinds = [_swapped_tails(found)]
    if status is Status.unbounded:
        kinds.append(_rewarded_totals(found, objective_row))
    if status in SOLVED and z is not None:
        kinds.append(_totals_above_risk(found, z))
    return [first for kind in kinds if (first := next(kind, None))]


def _swapped_tails(found: Sequence[FoundForm]) -> Iterator[str]:
    """A mix may have a wide tail beside a narrow one."""
    if (
        found
        and (tail := min(each.form.tail.tail_probability for each in found))
        > 0.5 + 1e-9
    ):
        yield (
            f"The tail of {found[0].name} is the worst {100 * tail:g}% of outcomes. "
            f"For the worst {100 * (1 - tail):g}%, divide the mean excess by "
            f"{1 - tail:g}."
        )


def _rewarded_totals(found: Sequence[FoundForm], objective_row: int) -> Iterator[str]:
    for each in found:
        if (each.form.coefficients[each.form.users == objective_row] < 0).any():
            yield (
                f"The objective rewards a higher total of {each.name}, and its "
                "excesses can rise without end."
            )


def _totals_above_risk(found: Sequence[FoundForm], z: Vector) -> Iterator[str]:
    for each in found:
        total = each.form.total_at(z)
        (risk, threshold, excesses) = each.form.least_total(z)
        size = max(abs(total), abs(threshold) + float(each.form.weights @ excesses))
        if total - risk > SLACK * size > 0:
            yield (
                f"The total of {each.name} is {each.unit * total:.6g}, but its risk is "
                f"only {each.unit * risk:.6g}: the total caps the risk, and nothing "
                "that holds the total up holds the risk up."
            )
