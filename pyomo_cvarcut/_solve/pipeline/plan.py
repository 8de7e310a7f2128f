"""How to make an attempt at a problem."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum, auto

from pyomo_cvarcut._reductions.scaling.scales import Scales


class Remedy(IntEnum):
    """What is done after a failed check, in the order in which they are tried."""

    none = auto()
    #: In the units that an answer has shown, as all that follow are.
    rescaled = auto()
    #: Without the presolve, as all that follow are.
    as_written = auto()
    centred = auto()
    #: On the default solver and by the simplex method alone, whose duals are exact.
    simplex = auto()


@dataclass(frozen=True, eq=False)
class Plan:
    scales: Scales
    remedy: Remedy = Remedy.none
    #: Whether the problem is an integer one's rest, whose bounds fix many columns.
    is_rest: bool = False
    #: Whether it only serves a proof that another has no optimum. Its rows and columns
    #: are then not the model's.
    is_auxiliary: bool = False
    #: If not, the claim stands. That will do where it only steers a search.
    needs_proof: bool = True
    #: Whether large integers may yet be relaxed and rounded.
    may_round: bool = True
    #: How many attempts have failed their check.
    failures: int = 0
    #: What an attempt in these units has shown that the problem needs.
    keeps_large_bounds: bool = False
    easings: Mapping[str, float] = field(default_factory=dict)
