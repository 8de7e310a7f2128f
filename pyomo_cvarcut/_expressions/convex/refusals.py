"""Says which term keeps a part of a model from being convex, and what to do."""

from typing import Any

from pyomo.core.base.var import VarData
from pyomo.core.expr import NegationExpression, replace_expressions

from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.body import holds_a_body
from pyomo_cvarcut._expressions.linear import TOO_DEEP
from pyomo_cvarcut._expressions.trees import functions_in, is_branch

WRONG_SIDE = (
    "is on the wrong side. A convex term can only be capped or minimised, and a "
    "concave one can only be floored or maximised"
)
#: Functions with a kink or a jump, and how to write them so that solvers take them.
REWRITES = {
    "abs": "Where a larger abs(e) is better, write it with Piecewise or with a binary.",
    "ceil": "Replace ceil(e) by an integer Var k, with e <= k and k <= e + 0.999.",
    "floor": "Replace floor(e) by an integer Var k, with k <= e and e <= k + 0.999.",
    "max": "Where a larger maximum is better, write it with Piecewise or a binary.",
    "min": "Where a smaller minimum is better, write it with Piecewise or a binary.",
    "Expr_if": (
        "Write it with maximum() or minimum(), or else with a Piecewise component or "
        "a GDP Disjunction."
    ),
}
UNKNOWN_TO_SCIP = {"asin", "acos", "atan", "sinh", "cosh", "asinh", "acosh", "atanh"}
LONGEST_TEXT = 80
#: So many are sure to fill it.
MOST_NODES = 400


class NotConvex(Exception):
    """``reason`` completes "The term ...", and ``way_out`` is a sentence."""

    def __init__(self, term: Any, reason: str, way_out: str = "") -> None:
        is_negated = type(term) is NegationExpression  # As the atom of a minimum is.
        self.term = term.args[0] if is_negated else term
        self.reason, self.way_out = reason, way_out

    def __str__(self) -> str:
        return f"The term {shortened(self.term)} {self.reason}."

    def within(self, outer: Any) -> "NotConvex":
        """The side that a term needs depends on the function around it."""
        if self.reason != WRONG_SIDE:
            return self
        reason = (
            f"is not convex or concave by the rules of composition, because of how it "
            f"depends on {shortened(self.term)}"
        )
        return NotConvex(outer, reason)

    def refusal(self, name: str, expression: Any) -> InputError:
        """For the part of the model with this name and this expression."""
        finding = str(self)
        if holds_a_body(expression):
            return InputError(
                f"{name} is not provably convex, as it must be to use a block's body. "
                f"{finding} {self.way_out}".strip()
            )
        used = functions_in(expression)
        ways = [self.way_out] if self.way_out else []
        ways = ways or [
            REWRITES[each] for each in sorted(functions_in(self.term) & {*REWRITES})
        ]
        if not used & REWRITES.keys():
            solver = "ipopt" if used & UNKNOWN_TO_SCIP else "scip_direct"
            ways.append(
                f'A solver for other models can be named, as solver="{solver}".'
            )
        return InputError(
            f"{name} is neither linear nor provably convex, so HiGHS cannot solve it. "
            + " ".join([finding, *ways])
        )

    def refusal_of_side(self, name: str, side: int) -> InputError:
        if not side:
            return InputError(
                f"{name} is not linear, as it must be under a function that both falls "
                "and rises with the loss."
            )
        needed = "convex as a loss" if side > 0 else "concave"
        return InputError(f"{name} is not linear, nor {needed}. {self}")


class TooDeep(NotConvex):
    """The rules cannot be applied at all."""

    def refusal(self, name: str, expression: Any) -> InputError:
        return InputError(f"{name} cannot be evaluated: {TOO_DEEP}")

    def refusal_of_side(self, name: str, side: int) -> InputError:
        return self.refusal(name, self.term)


def shortened(expression: Any) -> str:
    """Only its first nodes are written out, since shared sums can make it vast."""
    waiting, first = [expression], list[Any]()
    while waiting and len(first) < MOST_NODES:
        first.append(node := waiting.pop())
        waiting += reversed(node.args) if is_branch(node) else ()
    kept, blank = set(map(id, first)), VarData()
    if rest := {id(e): blank for e in waiting if is_branch(e) and id(e) not in kept}:
        expression = replace_expressions(expression, rest)
    text = str(expression)
    return text if len(text) <= LONGEST_TEXT else text[: LONGEST_TEXT - 3] + "..."
