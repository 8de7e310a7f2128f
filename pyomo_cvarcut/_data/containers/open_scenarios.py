"""Turns whatever the user gave as ``profits`` or ``losses`` into a source."""

from typing import Any

import pandas as pd

from pyomo_cvarcut._data.containers.factor_model import FactorScenarios
from pyomo_cvarcut._data.containers.labelled_scenarios import LabelledScenarios
from pyomo_cvarcut._data.containers.live_container import open_table
from pyomo_cvarcut._data.containers.loss_view import LossView
from pyomo_cvarcut._data.containers.orientation import oriented
from pyomo_cvarcut._data.storage.sparse import SparseScenarios
from pyomo_cvarcut._errors import InputError


def open_scenarios(
    data: Any, name: str, columns: pd.Index | None = None
) -> LabelledScenarios:
    """The checked source for ``data``, which was given under the keyword ``name``.

    ``columns`` are the labels expected there, which show which way an xarray stands.
    """
    if isinstance(data, FactorScenarios):
        return data._table.current()
    if isinstance(data, LossView):
        if name != "losses":
            raise InputError(
                f"A loss table holds losses: give it as losses, not {name}."
            )
        source = SparseScenarios(data.matrix)
        return LabelledScenarios(
            source, data.index, data.columns, data.probabilities, data.starts
        )
    if hasattr(data, "occurrence") and hasattr(data, "contracts"):
        raise InputError(
            "Give the loss table's .aggregate() or .occurrence() as losses."
        )
    return open_table(data, name, oriented(data, name, columns))
