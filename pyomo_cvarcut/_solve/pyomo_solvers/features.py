"""What differs from one solver to the next, whichever of Pyomo's interfaces it has."""

import re
import subprocess
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo_cvarcut._backends.base import TOO_BIG
from pyomo_cvarcut._errors import InputError, some

#: What GLPK, CBC, SCIP and Gurobi say of an option that they do not have.
COMPLAINTS = re.compile(
    "Invalid option|No match for|Not a valid parameter name|Unknown parameter"
)


@dataclass(frozen=True)
class Features:
    #: The names of its time limit. The first is the one that we set.
    time_options: tuple[str, ...] = ()
    takes_whole_seconds: bool = False
    heeds_integers: bool = True
    #: The name of its limit on the nodes of an integer solve.
    node_option: str = ""
    #: The names of its relative gap. The first is the one that we set.
    gap_options: tuple[str, ...] = ()
    #: Whether that gap is above 0 by default.
    leaves_a_gap: bool = True
    #: Whether the bound that comes with an optimum may be an earlier one from its log.
    has_stale_bound: bool = False
    #: Whether it says no more than "feasible" when it ends at that gap.
    is_vague_at_gap: bool = False
    #: Whether it may say "infeasible" of a program that is unbounded.
    confuses_unbounded: bool = False
    #: Whether its values come with only eight digits.
    rounds_values: bool = False
    too_big_m: float = TOO_BIG
    #: See ``native_output``.
    holds_the_interpreter: bool = False
    #: Whether a start needs a value for every integer.
    needs_full_start: bool = False
    #: Whether Pyomo's older interfaces fail if they ask it for duals that it lacks.
    fails_on_missing_duals: bool = False
    #: For a program, the arguments that ask it about the option ``{}``.
    option_question: tuple[str, ...] = ()
    #: Options that it gets unless the user has set them.
    safe_options: dict[str, Any] = field(default_factory=dict)
    #: If it crashes on an infeasible program, options with which it says so instead.
    options_after_crash: dict[str, Any] = field(default_factory=dict)


# It would overlook the small price of a scenario whose losses are large.
_SCIP = Features(
    ("limits/time",),
    gap_options=("limits/gap",),
    leaves_a_gap=False,
    node_option="limits/nodes",
    needs_full_start=True,
    safe_options={"numerics/dualfeastol": 1e-9},
)
#: By the first of these words that is in the name of the interface's class.
FEATURES = {
    # Its integers are otherwise so loose that an M of 1e5 lets a position through,
    # and a position may end a millionth beyond its bound.
    "gurobi": Features(
        ("TimeLimit",),
        gap_options=("MIPGap",),
        node_option="NodeLimit",
        fails_on_missing_duals=True,
        safe_options={"IntFeasTol": 1e-8, "FeasibilityTol": 1e-8},
    ),
    "cplex": Features(("timelimit",), gap_options=("mip_tolerances_mipgap",)),
    "xpress": Features(("timelimit", "maxtime"), gap_options=("miprelstop",)),
    "scipdirect": replace(
        _SCIP,
        holds_the_interpreter=True,
        safe_options=_SCIP.safe_options | {"display/verblevel": 0},
    ),
    "scip": _SCIP,
    "mosek": Features(
        ("dparam.optimizer_max_time",), gap_options=("dparam.mio_tol_rel_gap",)
    ),
    "ipopt": Features(("max_cpu_time", "max_wall_time"), heeds_integers=False),
    # Its preprocessing can lose the optimum. Like SCIP, it overlooks small prices.
    "cbc": Features(
        ("sec", "seconds"),
        gap_options=("ratioGap", "ratio"),
        node_option="maxNodes",
        has_stale_bound=True,
        confuses_unbounded=True,
        rounds_values=True,
        option_question=("-{}?", "-quit"),
        too_big_m=5e5,
        safe_options={
            "preprocess": "off",
            "timeMode": "elapsed",
            "dualTolerance": 1e-9,
        },
        options_after_crash={"preprocess": "on"},
    ),
    "highs": Features(
        gap_options=("mip_rel_gap",), node_option="mip_max_nodes", needs_full_start=True
    ),
    # Its presolver hides why it stopped, and its scaling would undo ours.
    "glpk": Features(
        ("tmlim",),
        takes_whole_seconds=True,
        gap_options=("mipgap",),
        is_vague_at_gap=True,
        option_question=("--{}",),
        too_big_m=5e5,
        safe_options={"nopresol": "", "noscale": ""},
    ),
}


def features_of(solver: Any) -> Features:
    family = " ".join(kind.__name__ for kind in type(solver).__mro__).lower()
    return next((FEATURES[word] for word in FEATURES if word in family), Features())


def ask_program(solver: Any, question: tuple[str, ...], names: Collection[str]) -> None:
    """Refuse options that its program would ignore. The question solves nothing."""
    for name in names:
        program = getattr(solver, "executable", lambda: solver.config.executable)()
        answer = subprocess.run(
            [str(program), *(argument.format(name) for argument in question)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
        if COMPLAINTS.search(answer.stdout + answer.stderr):
            raise InputError(f"The solver does not know the option {name!r}.")


def blame_options(error: BaseException, names: Collection[str]) -> None:
    """Raise an ``InputError`` if the solver failed for one of these options."""
    if names and COMPLAINTS.search(str(error)):
        named = [name for name in names if repr(name) in str(error)] or names
        which = "the option" if len(named) == 1 else "one of the options"
        raise InputError(f"The solver does not know {which} {some(named)}.") from error
