"""Numbers as people write them: ``1.234,5``, ``(12)``, ``3%``, ``$1,200.00``."""

import re
from collections.abc import Iterable

DECIMAL_MARKS = (".", ",")
CURRENCY_SIGNS = "$€£¥"

_PLAIN_CHARACTERS = str.maketrans(
    {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # Full-width forms.
    | dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}", "-")
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", " ")
    | {"\N{RIGHT SINGLE QUOTATION MARK}": "'"}
)
#: What may stand around the digits, which are written as 0, and the sign that it gives.
_SIGNS = {"0": "", "+0": "", "-0": "-", "0-": "-", "(0)": "-"}
_DROP_UNITS = str.maketrans("", "", " %" + CURRENCY_SIGNS)


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    return re.compile(
        rf"""
        (?P<before>[-+( {CURRENCY_SIGNS}]*)
        (?=[{decimal}]?\d)
        (?P<whole>
            \d*
            | [1-9]\d?\d? (?P<gap>[{thousands}' ]) \d\d\d (?:(?P=gap)\d\d\d)*
            | [1-9]\d? (?:[{thousands}]\d\d)+ [{thousands}]\d\d\d  # Lakhs and crores.
        )
        (?:[{decimal}](?P<fraction>\d*))?
        (?:[eE](?P<exponent>[-+]?\d\d?\d?))?
        (?P<after>[-) {CURRENCY_SIGNS}]*%?[-) ]*)
        """,
        re.VERBOSE | re.ASCII,
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def parse(text: str, decimal: str) -> float | None:
    """The number that ``text`` spells with this decimal mark, if it spells one."""
    if not text.isascii():
        text = text.translate(_PLAIN_CHARACTERS)
    match = _GRAMMARS[decimal].fullmatch(text.strip())
    if match is None:
        return None
    before, whole, _, fraction, exponent, after = match.groups("")
    sign = _SIGNS.get(f"{before}0{after}".translate(_DROP_UNITS))
    if sign is None:
        return None
    if not whole.isdigit():
        whole = re.sub(r"\D", "", whole)
    # Shifting the exponent, unlike dividing by 100, reads 1.1% exactly as 0.011.
    power = int(exponent or 0) - 2 * ("%" in after)
    return float(f"{sign}{whole}.{fraction}e{power}")


def readings(text: str) -> dict[str, float]:
    """The number that ``text`` spells under each decimal mark that fits it."""
    numbers = {mark: parse(text, mark) for mark in DECIMAL_MARKS}
    return {mark: number for mark, number in numbers.items() if number is not None}


def is_number(text: str) -> bool:
    """Whether ``text`` is a number under either decimal mark."""
    return any(parse(text, mark) is not None for mark in DECIMAL_MARKS)


def evident_decimal_mark(cells: Iterable[object]) -> str | None:
    """The decimal mark of the first text that can be read with one mark only."""
    for cell in cells:
        if isinstance(cell, str) and len(marks := readings(cell)) == 1:
            return next(iter(marks))
    return None
