import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from pyomo_cvarcut import InputError, read_scenarios

COLUMNS = {
    "crossed": [("Close", "AAA"), ("Close", "BBB"), ("Open", "AAA"), ("Open", "BBB")],
    "grouped": [("Shares", "A"), ("Shares", "B"), ("Bonds", "C")],
    "one group": [("Close", "AAA"), ("Close", "BBB")],
    "one name": [("Close", "AAA"), ("Open", "AAA")],
    "one column": [("Close", "AAA")],
    "numbered": [("Close", 7203), ("Close", 6758), ("Open", 7203), ("Open", 6758)],
    "by year": [(2023, "A"), (2023, "B"), (2024, "A")],
}
DATES = pd.to_datetime(["2024-01-15", "2024-01-16", "2024-01-18"])
INDEXES = {
    "dates": DATES.rename("Date"),
    "unnamed dates": DATES,
    "counter": pd.RangeIndex(3),
    "names": pd.Index(["crash", "boom", "calm"], name="Stress"),
    "unnamed names": pd.Index(["crash", "boom", "calm"]),
    "pairs": pd.MultiIndex.from_arrays([[1, 2, 3], [7, 7, 8]], names=["Year", "Run"]),
}


def prices(columns, index=None, names=None):
    columns = pd.MultiIndex.from_tuples(columns, names=names)
    cells = [[row + c / 8 + 0.5 for c in range(len(columns))] for row in range(3)]
    return pd.DataFrame(cells, index, columns)


@pytest.mark.parametrize(
    "suffix, names",
    [
        ("csv", None),
        ("csv", ["Price", "Ticker"]),
        ("xlsx", None),
        ("parquet", ["P", "T"]),
    ],
)
@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
@pytest.mark.parametrize("columns", COLUMNS.values(), ids=COLUMNS)
def test_what_pandas_saves_is_read_back(tmp_path, columns, index, names, suffix):
    frame, path = prices(columns, index, names), tmp_path / f"prices.{suffix}"
    getattr(frame, "to_excel" if suffix == "xlsx" else f"to_{suffix}")(path)
    if suffix == "csv" and "Ticker,7203,6758,7203,6758\ncrash" in path.read_text():
        with pytest.raises(InputError, match="more than one column named 'Close'"):
            read_scenarios(path)  # Ticker could as well be a scenario.
    else:
        assert_frame_equal(read_scenarios(path), frame, check_index_type=False)


@pytest.mark.parametrize(
    "header",
    [
        "Date,Close,Close,Open\n,A,B,A",
        ",Close,Close,Open\nDate,A,B,A",
        "Date,Close,,Open\n,A,B,A",
        ",Close,,Open\nDate,A,B,A",
        "Prices\n\n,Close,Close,Open\n,A,B,A\nDate",
        ",Close,Close,Open\n\n,A,B,A\n\nDate\n",
        "Prices\n,Close,,Open\n,A,B,A\nDate,,,\n",
    ],
)
def test_a_header_as_people_type_it(saved, header):
    frame = read_scenarios(saved(f"{header}\n2024-01-15,1,2,3\n2024-01-16,4,5,6\n"))
    assert list(frame.columns) == [("Close", "A"), ("Close", "B"), ("Open", "A")]
    assert frame.index.name == "Date"
    assert frame.loc["2024-01-16"].tolist() == [4, 5, 6]


def test_a_table_saved_without_its_index(saved):
    frame = prices(COLUMNS["grouped"][::-1])
    assert_frame_equal(read_scenarios(saved(frame.to_csv(index=False))), frame)


@pytest.mark.parametrize(
    "header",
    [
        "Returns\nDate,A,B",
        ",Returns\nDate,A,B",
        ",Returns\n,A,B",
        "Exported by,Ann\nDate,A,B",
        "Exported by,Ann\nDate,A,B\n",
        "Exported by,Ann\nDay of trade,A,B",
        "Exported by,Ann\nDay of trade,A,B\n",
        ",Returns\n,A,B\n",
        "Returns,daily,net\n\nDate,A,B",
        "Returns\n,,in EUR\nDate,A,B",
    ],
)
def test_a_title_is_no_level(saved, tmp_path, header):
    text = f"{header}\n2024-01-15,1,2\n2024-01-16,3,4\n"
    cells = pd.Series(text.splitlines()).str.split(",", expand=True)
    cells.to_excel(tmp_path / "a.xlsx", header=False, index=False)
    for path in saved(text), tmp_path / "a.xlsx":
        assert read_scenarios(path).to_dict("list") == {"A": [1, 3], "B": [2, 4]}


def test_an_instrument_under_no_group_is_not_taken_for_the_index(saved):
    frame = read_scenarios(saved(",,EUR,EUR\nYear,A,B,C\n2023,1,2,3\n2024,2,5,6\n"))
    assert list(frame.columns) == ["A", "B", "C"]


def test_lines_of_a_title_above_numbered_columns(saved):
    frame = read_scenarios(saved("Report,Daily\nBy,Ann\nDraft\nYear,72,67\n1,2,3\n"))
    assert frame.to_dict("list") == {72: [2], 67: [3]}


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("Date,A,B\n,EUR,EUR", "row 2"),
        ("Date,A,B\nUnit,tonnes,barrels", "row 2"),
        (",A,B\n,%,USD m", "row 2"),
        ("Stress,A,B\ncrash,n/a,n/a", "row 2"),
        ("Stress,A,B\ncrash,1,2\nboom,,", "row 3.*empty"),
        ("Date,A,B\n,1,2", "row 2.*empty"),
        ("Date,A,A\n2024-01-14,1,2", "more than one column named 'A'"),
        (",C,C\n,A,A", r"more than one column named \('C', 'A'\)"),
        (",C,C\n,A,B\nDate\n2024-01-14,1,?", r"row 4, column \('C', 'B'\): '\?'"),
    ],
)
def test_units_and_faulty_rows_are_no_level(saved, start, message):
    with pytest.raises(InputError, match=message):
        read_scenarios(saved(f"{start}\n2024-01-15,1,2\n2024-01-16,3,4\n"))


@pytest.mark.parametrize(
    ("drop", "left"),
    [
        ("Remarks", [("Close", "A"), ("Close", "B"), ("Open", "A")]),
        (["Remarks", "Open"], [("Close", "A"), ("Close", "B")]),
        (["Remarks", "A"], [("Close", "B")]),
        ([("Remarks", ""), ("Close", "A")], [("Close", "B"), ("Open", "A")]),
    ],
)
def test_columns_are_dropped_by_either_name_or_both(saved, drop, left):
    text = "Year,Close,,Open,Remarks\n,A,B,A,\n2023,1,2,3,calm\n2024,4,5,6,wild\n"
    assert list(read_scenarios(saved(text), drop=drop).columns) == left
