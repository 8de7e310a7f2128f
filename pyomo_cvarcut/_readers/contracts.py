"""A loss table's contracts: their labels, their spellings, and totals among them."""

import numpy as np
import pandas as pd

from pyomo_cvarcut._arrays import Indices, Mask, sum_by
from pyomo_cvarcut._errors import InputError, show, some
from pyomo_cvarcut._readers import groups
from pyomo_cvarcut._readers.columns import Columns
from pyomo_cvarcut._readers.labels import as_text, is_total, loosely, may_be_total
from pyomo_cvarcut._readers.loss_table import LossRows
from pyomo_cvarcut._readers.table import Table

#: The label of the one contract of a table that names none.
WHOLE_BOOK = "book"
#: A total differs from the sum of its parts by at most this share, through rounding.
_ROUNDING = 1e-3
#: A contract that is the sum of several others in so many scenarios is so by no chance.
_SUMS_TO_BE_SURE = 5


def find_contracts(table: Table, columns: list[int]) -> tuple[Indices, pd.Index]:
    """Each row's place among the contracts, and those in order."""
    if not columns:
        return np.zeros(len(table.cells), np.intp), pd.Index(
            [WHOLE_BOOK], name="contract"
        )
    codes, levels = zip(*map(table.labels, columns), strict=True)
    if len(columns) == 1:
        return codes[0], levels[0].rename("contract")
    _, first, places = np.unique(
        groups.combined(*codes), return_index=True, return_inverse=True
    )
    names = [table.header[column] for column in columns]
    return places, pd.MultiIndex(levels, [code[first] for code in codes], names=names)


def check_spellings(table: Table, columns: Columns) -> None:
    """Refuse labels that look alike, unless the rows show whether they are one.

    Those that differ only in case are taken as one, so they must never have losses side
    by side. Those that differ in punctuation are kept apart, so they must.
    """
    by = [] if columns.by is None else [columns.by]
    shared = {columns.year, *columns.events, *columns.contracts, *columns.where, *by}
    for column in columns.contracts:
        alike: dict[str, list[str]] = {}
        for word in table.words(column):
            alike.setdefault(loosely(word), []).append(word)
        for words in alike.values():
            if len(set(map(as_text, words))) > 1:
                rows = table.rows(table.cells[column].isin(words).to_numpy())
                _check_alike(rows, column, rows.key(shared - {column}))


def _check_alike(rows: Table, column: int, key: Indices) -> None:
    (exact, labels), caseless = rows.labels(column), rows.kinds(column)[0]
    if not groups.is_function(exact, groups.combined(key, caseless)):
        cause = "case, and yet have losses side by side"
    elif caseless.any() and groups.is_function(caseless, key):
        cause = "spaces or punctuation"
    else:
        return
    raise InputError(
        f"{rows.name}, column {rows.title(column)}: {some(labels)} differ only in "
        f"{cause}. Spell them alike if they are one contract, or else rename one."
    )


def find_totals(rows: LossRows, contracts: pd.Index, name: str) -> Mask:
    """Which contracts are only the total of the others. One in doubt is refused."""
    labels = contracts.to_frame(index=False).to_numpy(object)
    is_named = np.array([any(map(is_total, parts)) for parts in labels])
    sums = sum_by(rows.contract, rows.loss, len(contracts))
    is_found = np.zeros(len(contracts), bool)
    if is_named.all():
        return is_found
    is_half = abs(2 * sums - sums.sum()) <= _ROUNDING * abs(sums)
    for place in np.flatnonzero(is_half & (sums != 0)).tolist():
        if (evidence := _sums_of_the_others(rows, place)) is None:
            continue
        is_found[place] = is_named[place] or any(map(may_be_total, labels[place]))
        is_named[place] |= evidence >= _SUMS_TO_BE_SURE
    for place in np.flatnonzero(is_named & ~is_found)[:1]:
        raise InputError(
            f"{name}: the contract {show(contracts[place])} looks like a total of "
            "others, which would count twice. Remove its rows, or list the "
            "contracts to read in where=, with it if it is a real one."
        )
    return is_found


def _sums_of_the_others(rows: LossRows, place: int) -> int | None:
    """In how many scenarios it sums several others. None if it is not their sum."""
    is_own = rows.contract == place
    excess = sum_by(rows.scenario, np.where(is_own, rows.loss, -rows.loss))
    if abs(excess).sum() > _ROUNDING * abs(rows.loss[is_own]).sum():
        return None
    is_other = ~is_own & (rows.loss != 0)
    scenario, contract = rows.scenario[is_other], rows.contract[is_other]
    is_second = groups.differs(contract, groups.first_rows(scenario))
    return len(np.unique(scenario[is_second]))
