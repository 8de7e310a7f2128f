"""Tidies names and labels, and gives back the type that a text file took from them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

_PLAIN_INTEGER = re.compile(r"(0|-?[1-9][0-9]{0,17})(\.0)?")
_DATE = re.compile(r"\d{1,4}[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d{1,4}([ T]\d\d?:.*)?")
_DATE_FORMATS = [
    day + time
    for day in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y", "%d %b %Y",
                "%d-%b-%Y", "%d %B %Y")
    for time in ("", " %H:%M", " %H:%M:%S")
]  # fmt: skip
#: Keys of the names that always mean an index.
_INDEX_NAME = re.compile(
    r"(sim|simulation|trade|valuation|calendar|loss)?"
    r"(date|datetime|timestamp|year|scenario)s?(id|no|nr|num|number|name)?|unnamed\d+"
)
#: Keys of the names that an instrument might have too, such as Index.
_COUNTER_NAME = re.compile(
    r"(index|id|no|row|obs|period|time|day|week|month|quarter|sim|simulation|trial|run"
    r"|path|draw|sample|iteration|datum|jahr|szenario|année|año)(id|no|nr|num|number)?"
)


def tidy(label: Any) -> Any:
    """A plain Python label, without what is invisible: stray spaces, split accents."""
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, float) and label.is_integer():
        return int(label)
    if isinstance(label, str):
        label = label.replace("\N{NO-BREAK SPACE}", " ").strip()
        return unicodedata.normalize("NFC", label)
    return label


def as_text(cell: object) -> str:
    """The cell as a text file would hold it."""
    if isinstance(cell, str) and cell.isascii():  # The common case, quickly.
        return cell.strip()
    return "" if pd.isna(cell) is True else str(tidy(cell))


def name_key(name: object) -> str:
    """A column name without case, spaces or punctuation, for comparing."""
    return re.sub(r"[\W_]", "", as_text(name).casefold())


def names_an_index(name: object) -> bool:
    """Whether a column of this name always labels scenarios."""
    return _INDEX_NAME.fullmatch(name_key(name)) is not None


def names_a_counter(name: object) -> bool:
    """Whether a column of this name labels scenarios, unless its cells say no."""
    return _COUNTER_NAME.fullmatch(name_key(name)) is not None


def alike_labels(labels: Iterable[Any]) -> list[list[Any]]:
    """The groups of labels that differ only in case, spaces or punctuation."""
    groups: dict[str, list[Any]] = {}
    for label in labels:
        key = name_key(unicodedata.normalize("NFKC", str(label)))
        groups.setdefault(key, []).append(label)
    return [group for group in groups.values() if len(group) > 1]


def is_plain_integer(text: str) -> bool:
    """Whether ``text`` is an integer as a program writes it: 7 or 7.0, but not 007."""
    return _PLAIN_INTEGER.fullmatch(text) is not None


def is_date(text: str) -> bool:
    """Whether ``text`` has the shape of a date."""
    return _DATE.fullmatch(text) is not None


def integers_if_all(texts: Sequence[str]) -> Sequence[int | str]:
    """The labels as integers if every one is a plain integer, and otherwise as text."""
    if all(map(is_plain_integer, texts)):
        return [int(text.removesuffix(".0")) for text in texts]
    return texts


def dates_if_certain(labels: pd.Index) -> pd.Index:
    """The labels as dates if they have exactly one reading as such, else unchanged."""
    if not all(isinstance(label, str) and is_date(label) for label in labels):
        return labels
    formats = ["ISO8601"] if labels[0][:4].isdigit() else _DATE_FORMATS
    found = [dates for form in formats if (dates := _dates(labels, form)) is not None]
    return found[0] if found and all(map(found[0].equals, found)) else labels


def _dates(labels: pd.Index, form: str) -> pd.Index | None:
    try:
        return pd.to_datetime(labels, format=form)
    except ValueError:
        return None
