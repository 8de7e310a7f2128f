"""How blocks stand at the variables' current values: as a table, as text, as HTML."""

import math
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
from pyomo.environ import value

from pyomo_cvarcut._blocks.reports.prices import shadow_prices
from pyomo_cvarcut._errors import InputError
from pyomo_cvarcut._expressions.linear import current_value

#: A notebook shows no more rows.
MOST_ROWS = 60
#: Without these classes, a notebook sets text between dollar signs as mathematics.
NO_MATHS = "tex2jax_ignore mathjax_ignore"


def overview(blocks: Iterable[Any], *, needs_values: bool) -> pd.DataFrame:
    """A row for each block. Unless it ``needs_values``, what has none is NaN."""
    blocks, number = list(blocks), _called if needs_values else _or_nan
    risks = [number(block.risk) for block in blocks]
    limits = [number(_limit_of, block) for block in blocks]
    prices = shadow_prices(block._state for block in blocks)
    columns = {
        "risk": risks,
        "limit": limits,
        "headroom": [limit - risk for limit, risk in zip(limits, risks, strict=True)],
        "shadow_price": [math.nan if isinstance(p, str) else p for p in prices],
    }
    names = pd.Index([block.name for block in blocks], name="name")
    return pd.DataFrame(columns, names, dtype=float)


def as_html(blocks: Iterable[Any]) -> str:
    table = overview(blocks, needs_values=False)
    return str(
        table.to_html(
            max_rows=MOST_ROWS,
            float_format="{:,.10g}".format,
            index_names=False,
            classes=NO_MATHS,
        )
    )


def display(blocks: Iterable[Any], filename: Any, ostream: Any, prefix: str) -> None:
    lines = []
    for block in blocks:
        risk = _or_nan(block.risk)
        shown = None if math.isnan(risk) else f"{risk:.8g}"
        limit = None if block.limit is None else value(block.limit, exception=False)
        lines.append(
            f"{prefix}{block.name} : {block._risk_name}={shown}, Limit={limit}\n"
        )
    if filename is None:
        (ostream or sys.stdout).writelines(lines)
    else:
        Path(filename).write_text("".join(lines), encoding="utf-8")


def _limit_of(block: Any) -> float:
    return math.nan if block.limit is None else current_value(block.limit, block.name)


def _called(function: Callable[..., float], *arguments: Any) -> float:
    return function(*arguments)


def _or_nan(function: Callable[..., float], *arguments: Any) -> float:
    with suppress(InputError):
        return function(*arguments)
    return math.nan
