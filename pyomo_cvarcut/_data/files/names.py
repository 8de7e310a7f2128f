"""Tidies names and labels, and gives back the type that a text file took from them."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

_PLAIN_INTEGER = re.compile(r"(0|-?[1-9][0-9]{0,17})(\.0)?")
#: Keys of the names that always mean an index.
_INDEX_NAME = re.compile(
    r"(sim|simulation|trade|valuation|calendar|loss)?"
    r"(date|datetime|timestamp|year|scenario)s?(id|no|nr|num|number|name)?|unnamed\d+"
    r"|asof(date)?"
)
#: Keys of the names that an instrument might have too, such as Index.
_COUNTER_NAME = re.compile(
    r"(index|id|no|row|obs|period|time|day|week|month|quarter|sim|simulation|trial|run"
    r"|path|draw|sample|iteration|datum|jahr|szenario|année|año|nr|n|num|number|seq"
    r"|step|pfad|schritt)"
    r"(id|no|nr|num|number)?"
)
#: What people and programs write for a value that they lack.
MISSING = re.compile(r"n\.?/?a\.?|nan|null|none|#.*|\W+", re.IGNORECASE)
#: What a spreadsheet or a report calls a sum of other rows, in several languages.
TOTAL = (
    "(grand|sub|zwischen)?(tota(l|ls|le|al|ux|lt)|sum|summe|summa|suma|somme)"
    "|(ins)?gesamt(summe|ergebnis)?|total(general|général|geral)|razem|celkem|totaal|итого|всего"
    "|合計|合计|総計|总计|小計|小计"
)
_BETWEEN_DIGITS = re.compile(r"(?<=\d)[\s_.-]+(?=\d)")
_BETWEEN_WORDS = re.compile(r"(?<=\w)[\s_.-]+(?=\w)")
_SIMULATION_NAME = re.compile(
    "((sim|simulated|simulation|loss)(year|period)|period|sim|simulation|trial|iteration)"
    "(id|no|nr|num|number)?"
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
    return name in ("#", "№") or _COUNTER_NAME.fullmatch(name_key(name)) is not None


def names_a_simulation(name: object) -> bool:
    """Whether a column of this name may number simulated years."""
    return _SIMULATION_NAME.fullmatch(name_key(name)) is not None


def caseless(label: object) -> str:
    """The label as text that is the same in any case."""
    return as_text(label).casefold()


def loosely(label: object) -> str:
    """The same for ``XL-1``, ``xl 1`` and ``XL1``, but not for ``A+`` and ``A-``."""
    text = unicodedata.normalize("NFKC", caseless(label)).rstrip(".")
    return _BETWEEN_WORDS.sub("", _BETWEEN_DIGITS.sub("/", text))


def is_plain_integer(text: str) -> bool:
    """Whether ``text`` is an integer as a program writes it: 7 or 7.0, but not 007."""
    return _PLAIN_INTEGER.fullmatch(text) is not None


def integers_if_all(texts: Sequence[str]) -> Sequence[int | str]:
    """The labels as integers if every one is a plain integer, and otherwise as text."""
    if all(map(is_plain_integer, texts)):
        return [int(text.removesuffix(".0")) for text in texts]
    return texts
