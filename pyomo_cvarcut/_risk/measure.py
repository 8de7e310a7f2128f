"""What a risk measure has to provide, and what more it may offer the accelerators."""

import pickle
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

from pyomo_cvarcut._arrays import Indices, Vector

if TYPE_CHECKING:
    from pyomo_cvarcut._risk.cvar import CVaR


class Support(NamedTuple):
    """``weights @ losses[scenarios] + constant``, which touches the measure from below.

    It equals ``risk`` at the losses that it was made for, and is at most the measure at
    any others. No scenario is listed twice.
    """

    scenarios: Indices
    weights: Vector
    risk: float
    constant: float = 0.0


class Curvature(NamedTuple):
    """How a measure bends as the losses move, from the scenarios that make it bend.

    Its second derivative along a move is the weighted sum of that move's squares, once
    a constant and a multiple of the losses have been fitted to it and taken out.
    """

    scenarios: Indices
    weights: Vector


class ActiveForm(NamedTuple):
    """A mix of CVaRs that attains a measure's value at some losses."""

    cvar: "CVaR"
    #: Whether its one level lies among tied losses, and each higher level among them
    #: attains that value too.
    spans_tie: bool = False


class Measure(ABC):
    """A convex function of the scenarios' losses.

    :meth:`support` is all that a solve needs. The rest have defaults, and each that is
    overridden switches on an accelerator or a tool.
    """

    #: Only value-at-risk is not. It has a search of its own.
    is_convex = True
    #: For Newton's method: whether :meth:`curvature` is there.
    has_curvature = False

    @abstractmethod
    def support(self, losses: Vector, probabilities: Vector) -> Support:
        """The risk of these losses, and a cut that touches it there."""

    @property
    def shift_rate(self) -> float:
        """By how much the risk rises when every loss rises by one."""
        return 1.0

    @property
    def tail_probability(self) -> float | None:
        """For the working set: the measure sees only this share of the worst losses.

        On any scenarios of at least that probability, its supports hold for all.
        """
        return None

    @property
    def hinge_form(self) -> "CVaR | None":
        """For bands and the reformulation: the mix of CVaRs that it is."""
        return None

    def curvature(
        self, losses: Vector, probabilities: Vector, found: Support
    ) -> Curvature:
        """Given its support. With many small kinks, that of a like smooth measure."""
        raise NotImplementedError

    def even_support(self, losses: Vector, probabilities: Vector) -> Support:
        """For contributions: the support that treats tied scenarios alike."""
        return self.support(losses, probabilities)

    def active_forms(
        self, losses: Vector, probabilities: Vector, gap: float
    ) -> list[ActiveForm]:
        """For prices: near these losses, it moves as the largest of these does.

        One that is within the gap of the largest counts. A smooth measure has none.
        """
        return [] if self.hinge_form is None else [ActiveForm(self.hinge_form)]

    def under(self, probabilities: Vector) -> "Measure":
        """For folds: the measure for other probabilities, if it was made from them."""
        return self

    def asymptote(self) -> "Measure":
        """``risk(t * losses) / t`` for endless t. It differs if cuts have constants."""
        return self

    def fingerprint(self) -> bytes:
        """Equal for two measures only if the cuts of one hold for the other."""
        return pickle.dumps((type(self).__name__, vars(self)))
