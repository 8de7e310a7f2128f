"""A refusal that comes from a stated limit names that limit."""

from unittest.mock import patch

import openpyxl
import pandas as pd
import polars as pl
import pytest
from models import held

from pyomo_cvarcut import InputError, read_loss_table, read_scenarios

WIDE = "a,b\n" + "0.1,0.2\n" * 3
LONG = "year,event,contract,loss\n1,7,Gulf,2.5\n"
READERS = {
    "wide": (WIDE, lambda path: read_scenarios(path).sum().sum(), 0.9),
    "long": (LONG, lambda p: read_loss_table(p, years=5).expected_losses().sum(), 0.5),
}
by_reader = pytest.mark.parametrize("table, read, total", READERS.values(), ids=READERS)


@by_reader
@pytest.mark.parametrize("above", ["\n", "a note\n", ",,\n"])
def test_a_header_below_row_100(saved, table, read, total, above):
    assert read(saved(above * 99 + table)) == pytest.approx(total)
    for count in (100, 199, 500):
        with pytest.raises(InputError, match="within the first 100 rows"):
            read(saved(above * count + table))


@by_reader
def test_a_header_below_row_100_of_a_sheet(tmp_path, table, read, total):
    book = openpyxl.Workbook()
    for line in ["a note"] * 120 + table.split():
        book.active.append(line.split(","))
    book.save(tmp_path / "low.xlsx")
    with pytest.raises(InputError, match=r"row 121.* within the first 100 rows"):
        read(tmp_path / "low.xlsx")


def test_a_header_of_too_many_rows(saved):
    with pytest.raises(InputError, match="at most two rows"):
        read_scenarios(saved("A,A,B\nx,y,x\np,q,r\n0.1,0.2,0.3\n"))
    with pytest.raises(InputError, match="at most one row"):
        read_loss_table(saved("year,contract,loss,loss\n,,gross,net\n1,a,2,3\n"))


@by_reader
def test_other_refusals_blame_no_limit(saved, table, read, total):
    row = table.split()[-1]
    with pytest.raises(InputError, match="'x' is not a number") as raised:
        read(saved(table + f"{row}\n" * 300 + row[:-3] + "x\n"))
    assert "header" not in str(raised.value)


def test_running_out_of_memory(saved):
    table = read_loss_table(path := saved(LONG), years=5)
    summed = "pyomo_cvarcut._data.loss_tables.loss_table.LossRows.summed"
    with patch(summed, side_effect=MemoryError):
        for use in (table.occurrence, lambda: read_loss_table(path, years=5)):
            with pytest.raises(InputError, match="does not fit in the memory"):
                use()


def test_integers_of_128_bits():
    frame = pl.DataFrame({"year": [1], "contract": "Gulf", "loss": [30]})
    wide = frame.cast({"year": pl.Int128, "loss": pl.Int128})
    assert read_loss_table(wide, years=10).expected_losses()["Gulf"] == 3
    assert held({"loss": 2}, losses=wide[["loss"]], confidence=0).risk.risk() == 60


@pytest.mark.parametrize("keyword", ["decimal", "loss", "parts"])
def test_a_table_in_place_of_a_name(saved, keyword):
    with pytest.raises(InputError, match=keyword):
        read_loss_table(saved(LONG), years=5, **{keyword: [pd.Series([1, 2])]})
