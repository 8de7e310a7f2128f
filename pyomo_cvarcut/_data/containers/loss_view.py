"""What a loss table hands to a block."""

from dataclasses import dataclass

import pandas as pd

from pyomo_cvarcut._arrays import Indices, Matrix, Vector


@dataclass(frozen=True, eq=False, repr=False)
class LossView:
    """Labelled sparse losses, for ``CVaRConstraint(losses=...)``.

    Without ``starts``, row j of ``matrix`` is scenario j. With it, scenario j owns rows
    ``starts[j]:starts[j + 1]`` (at least one) and loses the largest of their losses.
    """

    matrix: Matrix
    columns: pd.Index
    index: pd.Index
    probabilities: Vector | None = None
    starts: Indices | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """(scenarios, contracts)"""
        return len(self.index), len(self.columns)

    def __repr__(self) -> str:
        kind = "aggregate" if self.starts is None else "occurrence"
        return f"<{kind} losses of shape {self.shape}>"
