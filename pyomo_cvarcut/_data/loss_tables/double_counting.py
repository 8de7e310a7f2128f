"""Refuses rows that must not be summed even where none repeats another."""

from pyomo_cvarcut._data.files import row_groups
from pyomo_cvarcut._data.files.names import name_key, names_a_simulation
from pyomo_cvarcut._data.loss_tables.loss_table import LossRows
from pyomo_cvarcut._data.loss_tables.meanings import Meaning
from pyomo_cvarcut._data.loss_tables.other_columns import OtherColumns
from pyomo_cvarcut._data.loss_tables.subtotals import find_totals, may_have_totals
from pyomo_cvarcut._errors import InputError, some

_MONTHS = 12
#: A column with more labels, such as a vendor's event ids, marks no versions.
_MOST_RIVALS = 100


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
    """Two catalogues or versions of one contract."""
    rivals = others.meaning(Meaning.CATALOGUE, Meaning.VERSION)
    for column in rivals:
        if len(others.table.kinds(column)[1]) > _MOST_RIVALS:
            continue
        # Each peril may have a model of its own, and a ModelCode a model's name.
        is_a_model = name_key(others.table.header[column]).startswith("model")
        excuses = others.keys(Meaning.PERIL, *[Meaning.EVENT] * is_a_model)
        key = row_groups.combined(rows.contract, *excuses)
        if found := others.difference_in([column], key):
            raise InputError(others.describe(found, "contract"))


def refuse_subtotals(others: OtherColumns, rows: LossRows) -> None:
    """An event or a part, such as a region, that is the total of the others."""
    table, columns = others.table, others.columns
    annual = [rows.scenario, rows.contract]
    keys = {c: annual for c in columns.events if may_have_totals(table.words(c))}
    parts = others.meaning(Meaning.PART, Meaning.PERIL, Meaning.TIME, Meaning.UNKNOWN)
    parts = [column for column in parts if table.words(column, 1)]
    if parts and row_groups.has_repeats(
        key := row_groups.combined(*annual, *rows.event_keys)
    ):
        keys |= {column: [key] for column in parts}
    for column in keys.keys() - columns.where:
        kinds, labels = table.kinds(column)
        for total in find_totals(
            rows.loss, kinds, labels, row_groups.combined(*keys[column])
        ):
            table.refuse(
                kinds == total.place,
                column,
                "marks a total of other rows, which would count twice. Remove such "
                "rows, or list the values to read in where=.",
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
