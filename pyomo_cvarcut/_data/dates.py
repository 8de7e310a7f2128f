"""Dates as people write them, and the other labels that put rows in a time order."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pyomo_cvarcut._errors import InputError, show

_DATE = re.compile(
    r"(\d{1,4}[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d{1,4}|[A-Za-z]{3,9} \d\d?,? \d{4})"
    r"([ T]\d\d?:.*)?"
)
_DAYS = (
    "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y", "%d %b %Y", "%d-%b-%Y",
    "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y", "%a %d %b %Y",
)  # fmt: skip
_FORMATS = [
    day + time
    for day in _DAYS
    for time in ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
]
#: These leave out the century, the day or the year. They still show an order.
_SHORT_FORMATS = [
    *(form.replace("%Y", "%y") for form in _FORMATS),
    *("%b %Y", "%B %Y", "%b-%Y", "%b %y", "%b-%y", "%Y-%b-%d", "%Y %b", "%b", "%B"),
    *("%d%b%Y", "%d%b%y", "%m/%y", "%H:%M", "%H:%M:%S"),
]
_YEAR = r"(?:19|2[01])\d\d"
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mär|mai|okt|dez|fév|dic"
#: Labels with a year, or such as 3/1/24, Mar 24, FY24, 9:30, 1Q24 and Day 3.
_HAS_DATE = (
    rf"(?i)(?<!\d){_YEAR}(?!\d)|\d\d?[-/. ]+\w+[-/. ]+\d\d"
    rf"|^(?:\d*(?:{_MONTH})[a-z]*\W?|(?:Q\d|FY)\W?|\d\d?[/:])\d\d(?::\d\d)?$"
    rf"|^{_YEAR}\d{{4}}T|^\dQ\d\d$|^(?:day|week|month|period|{_MONTH})\W?\d+$"
    rf"|^\d\d?\W(?:{_MONTH})$|^(?:{_MONTH})(?:r?uary|ch|il|e|y|ust|(?:t?em|o)ber)?$"
)
#: Numbers such as 2024, 2024.25, 202401 and 20240131.
_CALENDAR = rf"{_YEAR}((0[1-9]|1[0-2])([0-3]\d)?)?(\.\d+)?"
#: Ways to write a date as eight digits.
_COMPACT = "%Y%m%d", "%d%m%Y", "%m%d%Y"
#: The names of units of time, from the longest to the shortest.
_UNITS = (
    "year|jahr|année|año|anno",
    "quarter|quartal|trimestre",
    "month|monat|mois|mes",
    "week|woche|semaine|semana",
    "date|day|datum|tag|jour|fecha|día|as ?of|period|step",
    "hour|time(stamp)?|zeit|^t$",
)
#: The place of a day among them.
_DAY = 4
#: Years, a spreadsheet's serial dates, 20240131 and epoch times are at least this.
_LEAST_DATE = 1900
_LAST_YEAR = 2199
_FIRST_ROWS = 100
#: What pandas infers for labels that are points in time.
_TIMES = "date", "datetime", "datetime64", "period", "time", "timedelta", "timedelta64"


def is_date(text: str) -> bool:
    """Whether ``text`` has the shape of a date."""
    return _DATE.fullmatch(text) is not None


def dates_if_certain(labels: pd.Index) -> pd.Index:
    """The labels as dates if they have exactly one reading as such, else unchanged."""
    if not all(isinstance(label, str) and is_date(label) for label in labels):
        return labels
    found = _readings(labels, ["ISO8601"] if labels[0][:4].isdigit() else _FORMATS)
    return found[0] if found and all(map(found[0].equals, found)) else labels


def time_orders(rows: pd.Index) -> list[np.ndarray]:
    """Each row's rank in time, under each way to read the labels as times."""
    return _orders(_time_levels(rows))


def date_order(rows: pd.Index) -> np.ndarray | None:
    """Each row's rank in time, or None if the rows are not dated.

    Where the labels do not settle the order, that of the rows does.
    """
    levels = _time_levels(rows)
    if not levels or _are_identifiers(levels[0]):
        return None
    try:
        orders = _orders(levels)
    except InputError:
        return pd.factorize(rows, use_na_sentinel=False)[0]
    return max(orders, key=lambda order: abs(np.sign(np.diff(order)).sum()))


def _are_identifiers(labels: pd.Index) -> bool:
    """Whether they only number things, such as events or simulated years."""
    if labels.dtype.kind not in "iuf" or _unit(labels) > 0:
        return False
    return not all(re.fullmatch(_CALENDAR, str(label)) for label in labels.unique())


def _orders(levels: list[pd.Index]) -> list[np.ndarray]:
    orders = [np.zeros(len(levels[0]), np.int64)] if levels else []
    for level in levels:
        codes, labels = pd.factorize(level, use_na_sentinel=False)
        ranks = [pd.factorize(times, sort=True)[0] for times in _times(labels, level)]
        orders = [
            order * len(labels) + rank[codes] for order in orders for rank in ranks
        ]
    return orders


def _plain(labels: pd.Index) -> pd.Index:
    """Without a wrapping that hides what they are: categories, intervals, digits."""
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    if isinstance(labels, pd.IntervalIndex):
        labels = labels.left.rename(labels.name)
    labels = labels.infer_objects()
    if labels.inferred_type != "string":
        return labels
    if labels.str.fullmatch("[0-9]{1,18}").all():
        return labels.astype(np.int64)
    return labels.astype(object)  # Arrow's text has other regular expressions.


def _time_levels(rows: pd.Index) -> list[pd.Index]:
    """Those that tell the time together, from the longest unit to the shortest."""
    levels = [_plain(rows.get_level_values(level)) for level in range(rows.nlevels)]
    named = sorted((level for level in levels if _unit(level) >= 0), key=_unit)
    days = [level for level in named if _unit(level) == _DAY]
    dates = [day for day in days if _holds_dates(day) or _are_serial_dates(day)]
    if dates:
        return [dates[0], *(level for level in named if _unit(level) > _DAY)]
    if dates := list(filter(_holds_dates, levels)):
        return [dates[0], *(e for e in named if _unit(e) >= _DAY and e is not dates[0])]
    if named:
        return named
    # As in (2024, 3), whole numbers without a name go on from a year.
    unnamed = (e for e in levels[1:] if e.name is None and e.dtype.kind in "iu")
    serial = list(filter(_are_serial_dates, levels))[:1]
    return [levels[0], *unnamed] if serial and serial[0] is levels[0] else serial


def _holds_dates(labels: pd.Index) -> bool:
    if labels.inferred_type == "string":
        return bool(np.mean(labels[:_FIRST_ROWS].str.contains(_HAS_DATE)) > 0.5)
    return labels.inferred_type in _TIMES


def _unit(labels: pd.Index) -> int:
    """The place of the unit of time that the labels are named after, or -1."""
    name = re.sub(r"[\W_]|(?<=[a-z])(?=[A-Z])", " ", str(labels.name)).lower()
    found = (re.search(rf"\b({unit})s?\b", name) for unit in _UNITS)
    return next((place for place, match in enumerate(found) if match), -1)


def _are_serial_dates(labels: pd.Index) -> bool:
    if labels.dtype.kind not in "iuf" or labels.min() < _LEAST_DATE:
        return False
    are_row_numbers = isinstance(labels, pd.RangeIndex) and labels.name is None
    return not are_row_numbers or labels.max() <= _LAST_YEAR


def _times(labels: pd.Index, level: pd.Index) -> list[pd.Index]:
    """The distinct labels of a level as things that sort by time, in each reading."""
    if labels.inferred_type == "string":
        found = (
            _readings(labels, ["ISO8601"], utc=True)
            or _readings(labels, _FORMATS + _SHORT_FORMATS)
            or _by_their_numbers(labels)
        )
    elif labels.dtype.kind in "iuf":
        found = _compact_dates(labels) or [labels]
    else:
        found = [labels] if _holds_dates(labels) else []
    if not found or labels.hasnans:
        example = labels[labels.isna()][0] if labels.hasnans else labels[-1]
        raise InputError(
            f"The order of the rows is unknown, since labels such as {show(example)} "
            f"cannot be read as times{f' in {show(level.name)}' * bool(level.name)}. "
            "Parse them, as with pandas.to_datetime(), or give .to_numpy() if the "
            "rows are in time order."
        )
    return found


def _compact_dates(labels: pd.Index) -> list[pd.Index]:
    if not re.fullmatch("[0-9]{7,8}", str(labels[0])):
        return []
    found = _readings(labels.astype(str).str.zfill(8), _COMPACT)
    return [d for d in found if d.astype(str).str.match(_YEAR).all()]


def _by_their_numbers(labels: pd.Index) -> list[pd.Index]:
    """For labels such as 2024Q1, Q1 2024 or t12, which differ only in numbers."""
    labels = labels.str.replace(r"^(Q\d\W?)([0-6]\d)$", r"\1 20\2", regex=True)
    labels = labels.str.replace(rf"^(\D*\d\d?)\W+({_YEAR})$", r"\2 \1", regex=True)
    is_alike = labels.str.replace(r"\d+", "0", regex=True).nunique() == 1
    if not (is_alike and labels.str.match(rf"\D*({_YEAR}|\d+\D*$)").all()):
        return []
    return [labels.str.replace(r"\d+", lambda run: run[0].zfill(20), regex=True)]


def _readings(
    labels: pd.Index, formats: Iterable[str], utc: bool = False
) -> list[pd.Index]:
    found = []
    for form in formats:
        try:
            found.append(pd.to_datetime(labels, format=form, utc=utc))
        except ValueError:
            continue
    return found
