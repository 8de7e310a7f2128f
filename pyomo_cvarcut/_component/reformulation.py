"""The exact Rockafellar-Uryasev form of the blocks, for any solver or file writer.

For each level a of the measure, with a threshold v and an excess u_j per scenario::

    CVaR = min { v + sum_j p_j u_j / a :  u_j >= loss_j - v,  u_j >= 0 }
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base import Transformation, TransformationFactory

from pyomo_cvarcut._arrays import physical_memory, power_of_two
from pyomo_cvarcut._component.base import active_states
from pyomo_cvarcut._component.definition import Definition, Snapshot
from pyomo_cvarcut._component.linear import dot, row_dot
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._risk.survey import survey_of
from pyomo_cvarcut._scenarios.base import row_blocks
from pyomo_cvarcut._scenarios.dense import to_csr

#: What Pyomo and a solver interface need between them, roughly.
BYTES_PER_TERM = 250
BYTES_PER_ROW = 1500


@TransformationFactory.register(
    "cvarcut.reformulate", doc="Write CVaRConstraint blocks as linear constraints."
)
class Reformulate(Transformation):
    """Give each active block a sub-block ``reformulation`` that enforces its limit."""

    def _apply_to(self, model: Any) -> None:
        states = active_states(model)
        snapshots = [state.definition.snapshot() for state in states]
        for state, snapshot in zip(states, snapshots, strict=True):
            if not snapshot.risk.has_hinges:
                raise InputError(f"The {state.kind} {state.name} has no linear form.")
        _check_size(snapshots)
        # Build all first, so that a failure leaves the model as it was.
        definitions = [state.definition for state in states]
        built = list(map(_reformulate, definitions, snapshots))
        for state, (rows, unit) in zip(states, built, strict=True):
            state.reformulate(
                rows,
                f"it has been reformulated, so read the dual of {state.name}"
                ".reformulation.limit from your solver"
                + ("" if unit == 1 else f", and divide it by {unit!r}"),
            )


def _check_size(snapshots: list[Snapshot]) -> None:
    rows = terms = 0.0
    for risk, _, _ in snapshots:
        count = risk.source.shape[0] * len(risk.hinge_form.levels)
        rows += count
        terms += count * (survey_of(risk).nonzeros_per_row + 3)
    needed, available = terms * BYTES_PER_TERM + rows * BYTES_PER_ROW, physical_memory()
    if needed > available:
        raise InputError(
            f"The reformulation would have {rows:,.0f} rows and about {terms:,.0f} "
            f"terms, and need about {needed / 1e9:,.0f} GB of memory; this machine has "
            f"{available / 1e9:,.0f} GB. pyomo_cvarcut.solve() does not need it."
        )


def _reformulate(definition: Definition, snapshot: Snapshot) -> tuple[Any, float]:
    """The sub-block, and the unit of its rows."""
    risk = snapshot.risk
    measure = risk.hinge_form
    # Thresholds and excesses are in this unit, so that solvers keep every coefficient.
    size = survey_of(risk).column_sizes.max(initial=0.0)
    unit = float(power_of_two(size)) if size and not 1e-4 < size < 1e4 else 1.0
    levels = range(len(measure.levels))
    scenarios = np.flatnonzero(risk.probabilities)
    rows, owners = risk.groups.rows_of(scenarios)

    form = pyo.Block(concrete=True)
    form.threshold = pyo.Var(levels)
    form.excess = pyo.Var(levels, scenarios.tolist(), bounds=(0, None))
    form.hinge = pyo.ConstraintList()
    losses = _losses(definition, snapshot, rows, unit)
    for loss, scenario in zip(losses, scenarios[owners].tolist(), strict=True):
        for k in levels:
            form.hinge.add(loss - form.threshold[k] - form.excess[k, scenario] <= 0)
    weights = np.outer(measure.weights / measure.levels, risk.probabilities[scenarios])
    total = dot(measure.weights, list(form.threshold.values()))
    total += dot(weights.ravel(), list(form.excess.values()))
    shift = risk.measure.shift_rate * definition.shift
    form.limit = pyo.Constraint(expr=total + (shift - definition.limit) / unit <= 0)
    return form, unit


def _losses(
    definition: Definition, snapshot: Snapshot, rows: Any, unit: float
) -> list[Any]:
    """An expression for the loss of each of the rows."""
    risk = snapshot.risk
    if definition.table is None:
        offsets = definition.scenario_offsets()
        offsets = np.zeros(len(definition.terms)) if offsets is None else offsets
        return [
            definition.sign / unit * definition.terms[j] + float(offsets[j] / unit)
            for j in rows
        ]
    losses = []
    for part in row_blocks(len(rows), risk.source.shape[1], 2**22):
        matrix, constants = risk.fetch(rows[part])
        matrix = to_csr(matrix) / unit
        for i, constant in enumerate((constants / unit).tolist()):
            losses.append(row_dot(matrix, i, snapshot.positions) + constant)
    return losses
