"""Keeps the rows that ``where=`` asks for."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_cvarcut._data.files.cell_table import Table
from pyomo_cvarcut._data.files.column_lookup import as_list
from pyomo_cvarcut._data.files.names import MISSING, as_text, caseless, loosely
from pyomo_cvarcut._data.files.numerals import is_number, parse
from pyomo_cvarcut._errors import InputError, show, some


def selected_rows(table: Table, where: Mapping[int, Any], year: int) -> Table:
    """The rows that have, in each of these columns, its value or one of its values.

    A value that no row has is a mistake, unless it is a ``year`` without a loss.
    """
    unclear = []
    for column, wanted in where.items():
        kinds, labels = table.kinds(column)
        values = as_list(wanted) or [wanted]
        found = _places(values, labels, table.decimal)
        places = [place for each in found for place in each]
        if not places or (column != year and not all(found)):
            raise InputError(
                f"{table.name} has no row left with {show(values[found.index([])])} in "
                f"column {table.title(column)}, as where= asks, only {some(labels)}."
            )
        # Those in doubt stay for now, since another column may rule them out.
        doubtful = _doubtful(labels, places)
        table = table.rows(np.isin(kinds, places + doubtful))
        unclear += [(column, caseless(labels[place])) for place in doubtful]
    for column, text in unclear:
        kinds, labels = table.kinds(column)
        is_unclear = np.array([caseless(label) == text for label in labels])[kinds]
        for row in np.flatnonzero(is_unclear)[:1].tolist():
            raise table.error(
                row,
                column,
                f"{show(text) if text else 'an empty cell'} may or may not be what "
                "where= asks for. Correct the cell or, to keep such rows, add "
                f"{text!r} to the list of values.",
            )
    return table


def _places(
    values: list[Any], labels: list[Any], decimal: str | None
) -> list[list[int]]:
    """For each value, the labels that are the same text, or else the same number."""
    by_text, by_number = defaultdict(list), defaultdict(list)
    for place, label in enumerate(labels):
        by_text[caseless(label)].append(place)
        number = parse(label, decimal or ".") if isinstance(label, str) else label
        by_number[number].append(place)

    def places_of(value: Any) -> list[int]:
        number = parse(text := caseless(value), ".")
        is_text = number is None or (isinstance(value, str) and text in by_text)
        return by_text.get(text, []) if is_text else by_number.get(number, [])

    return list(map(places_of, values))


def _doubtful(labels: list[Any], places: list[int]) -> list[int]:
    """The other labels that may be wanted ones gone wrong."""
    texts = list(map(as_text, labels))
    others = set(range(len(labels))).difference(places)
    if all(is_number(texts[place]) for place in places):
        return [p for p in others if not texts[p] or MISSING.fullmatch(texts[p])]
    alike = {"", *(loosely(texts[place]) for place in places)}
    return [place for place in others if loosely(texts[place]) in alike]
