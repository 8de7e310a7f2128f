"""What differs from one solver to the next, whichever of Pyomo's interfaces it has."""

from dataclasses import dataclass, field, replace
from typing import Any

from pyomo_cvarcut._engine.master.indicator_rows import TOO_BIG


@dataclass(frozen=True)
class Features:
    #: The names of its time limit. The first is the one that we set.
    time_options: tuple[str, ...] = ()
    takes_whole_seconds: bool = False
    heeds_integers: bool = True
    #: The names of its relative gap. The first is the one that we set.
    gap_options: tuple[str, ...] = ()
    #: Whether it says no more than "feasible" when it ends at that gap.
    is_vague_at_gap: bool = False
    #: Whether it may say "infeasible" of a program that is unbounded.
    confuses_unbounded: bool = False
    #: Whether its values come with only eight digits.
    rounds_values: bool = False
    too_big_m: float = TOO_BIG
    #: Options that it gets unless the user has set them.
    safe_options: dict[str, Any] = field(default_factory=dict)
    #: If it crashes on an infeasible program, options with which it says so instead.
    options_after_crash: dict[str, Any] = field(default_factory=dict)


# It would overlook the small price of a scenario whose losses are large.
_SCIP = Features(
    ("limits/time",),
    gap_options=("limits/gap",),
    safe_options={"numerics/dualfeastol": 1e-9},
)
#: By the first of these words that is in the name of the interface's class.
FEATURES = {
    # Its integers are otherwise so loose that an M of 1e5 lets a position through,
    # and a position may end a millionth beyond its bound.
    "gurobi": Features(
        ("TimeLimit",),
        gap_options=("MIPGap",),
        safe_options={"IntFeasTol": 1e-8, "FeasibilityTol": 1e-8},
    ),
    "cplex": Features(("timelimit",), gap_options=("mip_tolerances_mipgap",)),
    "xpress": Features(("timelimit", "maxtime"), gap_options=("miprelstop",)),
    # It holds the GIL, so a long log would fill Pyomo's pipe and block for ever.
    "scipdirect": replace(
        _SCIP, safe_options=_SCIP.safe_options | {"display/verblevel": 0}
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
        confuses_unbounded=True,
        rounds_values=True,
        too_big_m=5e5,
        safe_options={
            "preprocess": "off",
            "timeMode": "elapsed",
            "dualTolerance": 1e-9,
        },
        options_after_crash={"preprocess": "on"},
    ),
    # Its presolver hides why it stopped.
    "glpk": Features(
        ("tmlim",),
        takes_whole_seconds=True,
        gap_options=("mipgap",),
        is_vague_at_gap=True,
        too_big_m=5e5,
        safe_options={"nopresol": ""},
    ),
}


def features_of(solver: Any) -> Features:
    family = " ".join(kind.__name__ for kind in type(solver).__mro__).lower()
    return next((FEATURES[word] for word in FEATURES if word in family), Features())
