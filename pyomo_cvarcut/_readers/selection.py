"""Keeps the rows that ``where=`` asks for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_cvarcut._errors import InputError, show, some, warn
from pyomo_cvarcut._readers.labels import as_text, name_key
from pyomo_cvarcut._readers.lookup import as_list
from pyomo_cvarcut._readers.numerals import is_number, parse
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
        if doubtful := _doubtful(labels, places):
            warn(
                f"{table.name}: where= left out the rows with {some(doubtful)} in "
                f"column {table.title(column)}. If they belong, list these values too."
            )
        table = table.rows(np.isin(kinds, places))
    return table


def _places(value: Any, labels: list[Any], decimal: str | None) -> list[int]:
    """The labels that are the same text as the value, or else the same number."""
    text, texts = as_text(value), list(map(as_text, labels))
    number = parse(text, ".")
    if number is None or (isinstance(value, str) and text in texts):
        return [place for place, other in enumerate(texts) if other == text]
    numbers = (
        parse(label, decimal or ".") if isinstance(label, str) else label
        for label in labels
    )
    return [place for place, other in enumerate(numbers) if other == number]


def _doubtful(labels: list[Any], places: list[int]) -> list[Any]:
    """The other labels that may be wanted ones gone wrong."""
    wanted = [as_text(labels[place]) for place in places]
    others = [label for place, label in enumerate(labels) if place not in places]
    if all(map(is_number, wanted)):
        return [label for label in others if not is_number(as_text(label))]
    keys = {"", *map(name_key, wanted)}
    return [label for label in others if name_key(label) in keys]
