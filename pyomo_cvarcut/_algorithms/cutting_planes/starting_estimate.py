"""What the rounds so far say about the optimum, for a strategy to start from."""

from dataclasses import dataclass, field

import numpy as np

from pyomo_cvarcut._algorithms.cutting_planes.workspace import Iterates, Workspace
from pyomo_cvarcut._algorithms.incumbent import with_cap_at
from pyomo_cvarcut._algorithms.interior.continuation import CLOSE_VIOLATION
from pyomo_cvarcut._algorithms.interior.screening import moving
from pyomo_cvarcut._arrays import Mask, Vector
from pyomo_cvarcut._problem.duals import Duals
from pyomo_cvarcut._problem.feasibility import nearest_zero, projected
from pyomo_cvarcut._problem.problem import Program, position_columns
from pyomo_cvarcut._risk.function import Evaluation
from pyomo_cvarcut._risk.limit import Limit

#: The violation that an earlier optimum is taken to stand for.
WARM_START_VIOLATION = 0.1
#: For each column that moves, so many more are expected to. Fewer from a close start.
SPARE_COLUMNS = 0.5
CLOSE_SPARE_COLUMNS = 0.1


@dataclass(eq=False)
class StartingEstimate:
    iterates: Iterates
    #: The likeliest place of the optimum, and whether it is an earlier solve's.
    centre: Vector
    is_warm: bool
    #: The columns that the master has not been holding at one bound or kink.
    is_moving: Mask
    #: For each limit in play, the violation to expect near the centre.
    violations: dict[Limit, float]
    #: These cost more to find, so the rounds' estimates are made without them.
    duals: Duals | None = None
    evaluations: dict[Limit, Evaluation] = field(default_factory=dict)

    @classmethod
    def of(
        cls, workspace: Workspace, in_play: list[Limit], violation: float, is_warm: bool
    ) -> "StartingEstimate":
        """Without reading a scenario. ``violation`` is the least of the rounds."""
        iterates, master = workspace.iterates, workspace.master
        assert iterates is not None
        # A quadratic's points do not jump, but only the average shows a group to move.
        if master.program.is_curved and not workspace.groups.is_member.any():
            iterates = Iterates(iterates.latest, iterates.latest)
        program, centre = master.program, iterates.average
        if master.box.is_on:
            centre = _drawn_in(program, position_columns(in_play), centre)
        if is_warm and workspace.earlier is not None:
            centre, violation = workspace.earlier, WARM_START_VIOLATION
        centre = np.clip(centre, program.lower, program.upper)
        is_moving = moving(program, *iterates, workspace.groups)
        violations = dict.fromkeys(in_play, violation)
        return cls(iterates, centre, is_warm, is_moving, violations)

    @classmethod
    def blind(cls, workspace: Workspace, in_play: list[Limit]) -> "StartingEstimate":
        """Before any round: every column is taken to move."""
        program, earlier = workspace.master.program, workspace.earlier
        centre = (
            nearest_zero(program) if earlier is None else projected(program, earlier)
        )
        violations = dict.fromkeys(in_play, 1.0)
        is_moving = program.lower < program.upper
        return cls(Iterates(centre, centre), centre, False, is_moving, violations)

    @property
    def is_close(self) -> bool:
        return max(self.violations.values()) <= CLOSE_VIOLATION

    @property
    def spare_share(self) -> float:
        """How many more columns to expect off their bounds, for each that moves now."""
        return CLOSE_SPARE_COLUMNS if self.is_close else SPARE_COLUMNS

    def measure(self) -> None:
        """Find the true violations at the centre, of limits that can have a band.

        Cuts may have converged on working sets that miss much of the tail.
        """
        for limit, expected in self.violations.items():
            if limit.risk.has_hinges and limit not in self.evaluations:
                check = limit.check(self.centre)
                self.violations[limit] = max(expected, check.violation)
                self.evaluations[limit] = check.evaluation
                # A cap that is a variable sets the scale of rows, so it must be near.
                if check.scale < abs(check.risk) / 2:
                    self.centre = with_cap_at(limit, self.centre, check.risk)


def _drawn_in(program: Program, is_position: Mask, z: Vector) -> Vector:
    """Positions without bounds lie out at the temporary box, which says nothing.

    Their direction does. So this keeps that, at the size of the point nearest to zero.
    """
    if np.isfinite([program.lower, program.upper])[:, is_position].all():
        return z
    origin = nearest_zero(program)
    size, distance = (abs(each[is_position]).max() for each in (origin, z - origin))
    size = size or 1.0
    return origin + (z - origin) * size / max(size, distance)
