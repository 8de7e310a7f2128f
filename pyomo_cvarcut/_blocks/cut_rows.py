"""A block's cut as an inequality in Pyomo's terms."""

from typing import Any

import numpy as np

from pyomo_cvarcut._arrays import power_of_two
from pyomo_cvarcut._blocks.arguments.definition import Definition
from pyomo_cvarcut._expressions.linear import dot
from pyomo_cvarcut._risk.composition import on_plain_rows
from pyomo_cvarcut._risk.function import Cut, RiskFunction

#: The room that a strict cut gets, which is beyond the tolerance of solvers.
STRICT_MARGIN = 1e-6


def cut_row(definition: Definition, cut: Cut, risk: RiskFunction, cap: Any) -> Any:
    """``cut <= cap``, scaled so that solvers keep its coefficients."""
    size, last = abs(cut.gradient).max(initial=0.0), definition.shift_as_position
    scale = 1 / float(power_of_two(size)) if size else 1.0
    if definition.table is None:
        # Built from the expressions themselves, it follows their Params.
        rows, weights, constant = on_plain_rows(
            definition.function, *risk.terms_of(cut)
        )
        terms = [definition.terms[row] for row in rows.tolist()] + last
        factors = np.append(weights, [weights.sum()] * len(last))
        body = dot(scale * definition.sign * factors, terms)
        if (offsets := definition.scenario_offsets()) is not None:
            constant += float(weights @ offsets[rows])
    else:
        body = dot(scale * cut.gradient, definition.terms + last)
        constant = cut.constant
    if cut.is_feasibility:
        return body + scale * float(constant) + STRICT_MARGIN * cut.is_strict <= 0
    shift = risk.measure.shift_rate * definition.shift_of_risk
    return body - scale * (cap - shift - float(constant)) <= 0
