"""Keeps the rows that ``where=`` asks for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_cvarcut._errors import InputError, show, some
from pyomo_cvarcut._readers.labels import as_text
from pyomo_cvarcut._readers.lookup import as_list
from pyomo_cvarcut._readers.numerals import parse
from pyomo_cvarcut._readers.table import Table


def selected_rows(table: Table, where: Mapping[int, Any]) -> Table:
    """The rows that have, in each of these columns, its value or one of its values."""
    for column, wanted in where.items():
        kinds, labels = table.kinds(column)
        places = []
        for value in as_list(wanted) or [wanted]:
            if not (found := _places(value, labels, table.decimal)):
                raise InputError(
                    f"{table.name} has no row left with {show(value)} in column "
                    f"{table.title(column)}, as where= asks, only {some(labels)}."
                )
            places += found
        table = table.rows(np.isin(kinds, places))
    return table


def _places(value: Any, labels: list[Any], decimal: str | None) -> list[int]:
    """The labels that are written as the value is, or else are the same number."""
    text, texts = as_text(value), list(map(as_text, labels))
    if text in texts:
        return [texts.index(text)]
    if (number := parse(text, ".")) is None:
        return []
    return [
        i for i, other in enumerate(texts) if parse(other, decimal or ".") == number
    ]
