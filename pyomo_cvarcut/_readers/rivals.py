"""Refuses rows that must not be summed even where none repeats another."""

import numpy as np

from pyomo_cvarcut._arrays import Indices
from pyomo_cvarcut._errors import InputError, some
from pyomo_cvarcut._readers import groups
from pyomo_cvarcut._readers.labels import is_total, names_a_simulation
from pyomo_cvarcut._readers.loss_table import LossRows
from pyomo_cvarcut._readers.meanings import Meaning
from pyomo_cvarcut._readers.other_columns import OtherColumns

_MONTHS = 12


def refuse_mixed_bases(others: OtherColumns) -> None:
    """Two currencies, or simulated losses beside historical ones."""
    for column in others.meaning(Meaning.BASIS):
        labels = [label for label in others.table.kinds(column)[1] if label != ""]
        if len(labels) > 1:
            raise InputError(
                f"{others.table.name} has {some(labels)} in column "
                f"{others.table.title(column)}, and such losses do not add up. Keep "
                f"one kind, as with {others.where(column, labels[0])}, or read a table "
                "for each with by=. If the losses are on one basis all the same, as "
                f"after a conversion to one currency, give {others.drop(column)}."
            )


def refuse_rivals(others: OtherColumns, rows: LossRows) -> None:
    """Two catalogues or versions of one contract, and subtotals beside their parts."""
    if rivals := others.meaning(Meaning.CATALOGUE, Meaning.VERSION):
        # Each peril may have a model of its own.
        key = groups.combined(rows.contract, *others.keys(Meaning.PERIL, Meaning.EVENT))
        if found := others.difference_in(rivals, key):
            raise InputError(others.describe(found, "contract"))
    annual = [rows.scenario, rows.contract]
    for column in others.columns.events:
        _refuse_subtotals(others, column, annual)
    for column in others.meaning(
        Meaning.PART, Meaning.PERIL, Meaning.TIME, Meaning.UNKNOWN
    ):
        _refuse_subtotals(others, column, annual + rows.event_keys)


def _refuse_subtotals(others: OtherColumns, column: int, keys: list[Indices]) -> None:
    """A row that is labelled as a total, beside other rows that agree in the keys."""
    table = others.table
    totals = [word for word in table.words(column) if is_total(word)]
    if totals:
        is_marked = table.cells[column].isin(totals).to_numpy()
        key = groups.combined(*keys)
        table.refuse(
            is_marked & np.isin(key, key[~is_marked]),
            column,
            "marks a total of other rows, which would count twice. Remove such rows, "
            "or choose between them and the others with where=.",
        )


def refuse_other_years(others: OtherColumns) -> None:
    """A column called Year may hold the year of account, beside the simulated one."""
    table, columns = others.table, others.columns
    for column in [] if "year" in columns.given else others.meaning(Meaning.UNKNOWN):
        if names_a_simulation(table.header[column]):
            most = max(_MONTHS, len(table.kinds(columns.year)[1]))
            if len(table.kinds(column)[1]) > most:
                raise InputError(
                    f"{table.name}: either column {table.title(columns.year)} or "
                    f"{table.title(column)} may number the simulated years. Name the "
                    "right one with year=."
                )
