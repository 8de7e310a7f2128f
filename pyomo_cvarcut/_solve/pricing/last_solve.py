"""Gives a model's blocks the prices of a solve, and says whether those still hold."""

from dataclasses import dataclass, replace
from typing import Any

from pyomo_cvarcut._algorithms.answer import Answer
from pyomo_cvarcut._arrays import Vector
from pyomo_cvarcut._blocks.reports.prices import DualTail
from pyomo_cvarcut._blocks.state import BlockState
from pyomo_cvarcut._data.storage.meter import Meter, metering
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._parallel import single_threaded_blas
from pyomo_cvarcut._problem.duals import Multipliers, on_risk
from pyomo_cvarcut._problem.status import SOLVED
from pyomo_cvarcut._risk.function import merged
from pyomo_cvarcut._solve.compiled import CompiledModel
from pyomo_cvarcut._solve.edits import EditWatch
from pyomo_cvarcut._solve.margins import Margins
from pyomo_cvarcut._solve.options import Options
from pyomo_cvarcut._solve.pricing.rest import solve_rest
from pyomo_cvarcut._solve.pricing.stamp import Stamp
from pyomo_cvarcut._solve.reading.translation import Translation

NO_DUALS = "the solver gave no duals that can be used"
OTHER_VALUES = "the variables do not hold the values of the last solve. Solve again"
OTHER_MODEL = "the model has been edited since the last solve. Solve again"
OTHER_SCENARIOS = "some scenarios have been edited since the last solve. Solve again"


@dataclass(eq=False)
class LastSolve:
    """One that found a point. If that has no duals, they are found on demand."""

    model: Any
    stamp: Stamp
    tolerance: float
    working_memory: float | None
    #: Those of the solve, if it was by a solver that the user named.
    solver: dict[str, Any] | None
    margins: Margins
    is_priced: bool = False
    #: Why pricing on demand has failed, if it has.
    failure: str | None = None
    #: On the model as it was last found unchanged. It spares a loop over many blocks
    #: from reading the model for each.
    _watch: EditWatch | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A solver object stays behind, and so do options, which may hold a licence."""
        state = vars(self) | {"_watch": None}
        if self.solver is not None:
            name = self.solver["solver"]
            state["solver"] = {
                "solver": name if isinstance(name, str) else Options.solver
            }
        return state

    def confirm(self) -> str | None:
        with metering(Meter()), single_threaded_blas():
            if (reason := self.what_changed()) is not None:
                return reason
            if not self.is_priced:
                rest = solve_rest(compiled := self.read(), self.margins)
                self.is_priced, self.failure = True, why_no_duals(rest)
                if self.failure is None:
                    give_prices(compiled.translation, rest)
        return self.failure

    def what_changed(self) -> str | None:
        if not self.stamp.has_values():
            return OTHER_VALUES
        watch, self._watch = self._watch, None
        try:
            if watch and not (watch.glance() or watch.are_scenarios_edited()):
                self._watch = watch
                return None
            now = Translation(self.model, self.tolerance, for_highs=not self.solver)
            is_own = all(state.last_solve is self for state in now.states)
            if not (is_own and self.stamp.has_model(now)):
                return OTHER_MODEL
            is_same = self.stamp.has_scenarios(now.problem.limits)
            if not (is_same and all(map(_has_cuts, dict.fromkeys(now.states)))):
                return OTHER_SCENARIOS
        except InputError:
            return OTHER_MODEL
        watch = EditWatch(now) if len(now.states) > 2 else None
        self._watch = watch if watch and watch.sees_all else None
        return None

    def read(self) -> CompiledModel:
        """For the default solver, whose duals are exact, if that takes the model."""
        options = Options(tolerance=self.tolerance, working_memory=self.working_memory)
        try:
            return CompiledModel(self.model, options)
        except InputError:
            if self.solver is None:
                raise
            return CompiledModel(self.model, replace(options, **self.solver))


def _has_cuts(state: BlockState) -> bool:
    shares = state.tail.shares if state.tail else []
    return state.definition.has_cuts([cut for _, cut in shares if cut.made_at is None])


def leave_prices(
    translation: Translation,
    answer: Answer,
    point: Vector | None,
    options: Options,
    margins: Margins,
) -> None:
    """``point`` is the answer's, as the variables get it."""
    problem, reason = answer.problem, why_no_duals(answer)
    has_duals = reason is None
    # Pricing on demand must not be the long solve that the user has cut short.
    has_rest = answer.status in SOLVED or problem.is_combinatorial
    has_rest = has_rest and problem.program.nonlinear is None
    last: LastSolve | str = reason or NO_DUALS
    if point is not None and (has_duals or has_rest):
        named = {"solver": options.solver, "solver_options": options.solver_options}
        last = LastSolve(
            translation.model,
            Stamp.of(translation, point, answer.checks),
            options.tolerance,
            options.working_memory,
            None if translation.for_highs else named,
            list(margins),
            is_priced=has_duals,
        )
    for state in (*translation.states, *translation.arrays.idle_bodies):
        state.last_solve, state.price, state.tail = last, 0.0, None
    if has_duals:
        give_prices(translation, answer)


def give_prices(translation: Translation, answer: Answer) -> None:
    """From its duals."""
    assert answer.duals is not None
    carried: dict[BlockState, Multipliers] = {}
    # A block with both a body and a limit is listed twice.
    for i, entry in enumerate(translation.arrays.blocks):
        if entry.is_root:
            continue
        state, pairs = entry.state, carried.setdefault(entry.state, [])
        pairs += [pair for pair in on_risk(answer.duals.cuts[i]) if pair[0] > 0]
        if not entry.is_term:
            state.price = shadow_price(translation, answer, i)
        if pairs and all(cut for _, cut in pairs):
            total = sum(rate for rate, _ in pairs)
            shares = merged([(rate / total, cut) for rate, cut in pairs if cut])
            fingerprint = entry.snapshot.risk.fingerprint
            state.tail = DualTail(fingerprint, answer.checks[i].positions, shares)


def why_no_duals(answer: Answer) -> str | None:
    if answer.status not in SOLVED:
        return f"the last solve ended with status {answer.status}"
    # Those of an integer search belong to its relaxation.
    is_relaxed = answer.problem.program.integer.any()
    if answer.duals is None or answer.duals.are_wrong or is_relaxed:
        return NO_DUALS
    return None


def shadow_price(translation: Translation, answer: Answer, limit: int) -> float:
    assert answer.duals is not None
    return translation.rate(-answer.duals.price(limit))
