"""Decides what rows are that repeat a scenario, event and contract.

They may be parts of one loss, occurrences of one event, or versions of one loss that
must never be summed. The columns in which they differ tell which.
"""

from dataclasses import replace

import numpy as np

from pyomo_cvarcut._arrays import Indices
from pyomo_cvarcut._data.files import row_groups
from pyomo_cvarcut._data.loss_tables.loss_table import LossRows
from pyomo_cvarcut._data.loss_tables.meanings import Meaning
from pyomo_cvarcut._data.loss_tables.other_columns import OtherColumns
from pyomo_cvarcut._errors import InputError

_VERSIONS = Meaning.STATISTIC, Meaning.VERSION, Meaning.CATALOGUE
_UNKNOWN = Meaning.UNKNOWN, Meaning.WEIGHT, Meaning.RATE
#: A version has as many rows as the commonest one in this share of its years.
_MATCHED_SHARE = 0.8
#: On average, a year has at least this share of all versions.
_FILLED_SHARE = 1 / 3


def settle_repeats(others: OtherColumns, rows: LossRows) -> LossRows:
    """The rows with their occurrences told apart, unless they must not be summed."""
    if not others.columns.is_oasis and set(others.meanings.values()) <= {
        Meaning.NOTHING
    }:
        return rows
    if not rows.event_keys:
        _check_annual_rows(others, row_groups.combined(rows.scenario, rows.contract))
        return rows
    rows = _with_keys(rows, others.keys(Meaning.EVENT))
    key = row_groups.combined(rows.scenario, *rows.event_keys, rows.contract)
    if row_groups.has_repeats(key):
        rows = _settle_within_contracts(others, rows, key)
    return rows if rows.refusal else _settle_across_contracts(others, rows)


def _with_keys(rows: LossRows, keys: list[Indices]) -> LossRows:
    return replace(rows, event_keys=[*rows.event_keys, *filter(np.any, keys)])


def _check_annual_rows(others: OtherColumns, key: Indices) -> None:
    """Without events, a year's rows repeat as a rule, so only clear signs count."""
    if not others.meaning(*_VERSIONS, *_UNKNOWN):
        return
    known = Meaning.PART, Meaning.EVENT, Meaning.TIME, Meaning.PERIL
    key = row_groups.combined(key, *others.keys(*known))
    unknown = others.meaning(*_UNKNOWN) if row_groups.has_repeats(key) else []
    alike = [c for c in unknown if _splits_like_versions(others.table.kinds(c)[0], key)]
    if found := others.difference_in(others.meaning(*_VERSIONS) + alike, key):
        raise InputError(others.describe(found, "year and contract"))


def _splits_like_versions(kinds: Indices, key: Indices) -> bool:
    """Whether the labels come together, each with as many rows as the others.

    Versions have a loss in the same years. Countries and storms have theirs by chance.
    """
    group, labels = np.unique(key, return_inverse=True)[1], int(kinds.max()) + 1
    pairs, sizes = np.unique(row_groups.combined(group, kinds), return_counts=True)
    owner, label = np.divmod(pairs, labels)
    is_commonest = label == np.bincount(label).argmax()
    size_of_commonest = np.zeros(group.max() + 1, sizes.dtype)
    size_of_commonest[owner[is_commonest]] = sizes[is_commonest]
    is_matched = (sizes == size_of_commonest[owner])[~is_commonest]
    return bool(
        len(np.unique(owner[~is_commonest][is_matched])) > 1
        and is_matched.mean() >= _MATCHED_SHARE
        and len(pairs) >= _FILLED_SHARE * labels * len(size_of_commonest)
    )


def _settle_within_contracts(
    others: OtherColumns, rows: LossRows, key: Indices
) -> LossRows:
    # Parts come first: whatever else differs between two locations describes them.
    key = row_groups.combined(key, *others.keys(Meaning.PART))
    if found := others.difference(key, Meaning.TIME):
        times = [others.table.kinds(column)[0] for column in found.columns]
        rows, key = _with_keys(rows, times), row_groups.combined(key, *times)
    shared = "year, event and contract"
    if found := others.difference(key, Meaning.PERIL):
        rows = replace(rows, refusal=others.describe(found, shared))
        key = row_groups.combined(key, *others.keys(Meaning.PERIL))
    if found := others.difference(key, *_VERSIONS, *_UNKNOWN):
        raise InputError(others.describe(found, shared))
    return _count_occurrences(others, rows, key) if others.columns.is_oasis else rows


def _count_occurrences(others: OtherColumns, rows: LossRows, key: Indices) -> LossRows:
    """Oasis writes an event's rows once for each occurrence, even on one date."""
    if not row_groups.differs(rows.loss, row_groups.first_rows(key)).any():
        return _with_keys(rows, [row_groups.ranks(key)])
    if not others.columns.has_summaries:
        return rows  # Oasis did not write this table, so these are parts.
    return replace(
        rows,
        refusal=f"{others.table.name} repeats a period, event, date and SummaryId with "
        "different losses. Number such rows in a column called Part if they are parts "
        "of one loss, or in one called Occurrence if they are separate occurrences.",
    )


def _settle_across_contracts(others: OtherColumns, rows: LossRows) -> LossRows:
    """Notice an event number that may stand for two events on two contracts."""
    if not others.meaning(Meaning.CATALOGUE, Meaning.PERIL):
        return rows
    key = row_groups.combined(rows.scenario, *rows.event_keys)
    if found := others.difference(key, Meaning.CATALOGUE, Meaning.PERIL):
        return replace(rows, refusal=others.describe(found, "year and event"))
    return rows
