"""Keeps the rows that ``where=`` asks for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_cvarcut._errors import InputError, show, some
from pyomo_cvarcut._readers.labels import MISSING, as_text, caseless, loosely
from pyomo_cvarcut._readers.lookup import as_list
from pyomo_cvarcut._readers.numerals import is_number, parse
from pyomo_cvarcut._readers.table import Table


def selected_rows(table: Table, where: Mapping[int, Any]) -> Table:
    """The rows that have, in each of these columns, its value or one of its values."""
    unclear = []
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
        # Those in doubt stay for now, since another column may rule them out.
        doubtful = _doubtful(labels, places)
        table = table.rows(np.isin(kinds, places + doubtful))
        unclear += [(column, caseless(labels[place])) for place in doubtful]
    for column, text in unclear:
        kinds, labels = table.kinds(column)
        table.refuse(
            np.array([caseless(label) == text for label in labels])[kinds],
            column,
            "may or may not be what where= asks for. Correct the cell or, to keep "
            f"such rows, add {text!r} to the list of values.",
        )
    return table


def _places(value: Any, labels: list[Any], decimal: str | None) -> list[int]:
    """The labels that are the same text as the value, or else the same number."""
    text, texts = caseless(value), list(map(caseless, labels))
    number = parse(text, ".")
    if number is None or (isinstance(value, str) and text in texts):
        return [place for place, other in enumerate(texts) if other == text]
    numbers = (
        parse(label, decimal or ".") if isinstance(label, str) else label
        for label in labels
    )
    return [place for place, other in enumerate(numbers) if other == number]


def _doubtful(labels: list[Any], places: list[int]) -> list[int]:
    """The other labels that may be wanted ones gone wrong."""
    texts = list(map(as_text, labels))
    others = set(range(len(labels))).difference(places)
    if all(is_number(texts[place]) for place in places):
        return [p for p in others if not texts[p] or MISSING.fullmatch(texts[p])]
    alike = {"", *(loosely(texts[place]) for place in places)}
    return [place for place in others if loosely(texts[place]) in alike]
