import gzip
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from pyomo_cvarcut import InputError, read_scenarios

CLEAN = "Date,Zürich,Gold\n2024-01-02,0.011,1234.5\n2024-01-15,-0.25,-20000\n"
EXPECTED = pd.DataFrame(
    {"Zürich": [0.011, -0.25], "Gold": [1234.5, -20000]},
    index=pd.to_datetime(["2024-01-02", "2024-01-15"]).rename("Date"),
)
EUROPEAN = "Date;Zürich;Gold\n02.01.2024;0,011;1.234,5\n15.01.2024;-0,25;-20.000\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "returns.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_scenarios(path, **options)

    return read


def write_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " , "),
    "split accent": CLEAN.replace("ü", "u\N{COMBINING DIAERESIS}"),
    "decimal comma": EUROPEAN,
    "thousands spaces": EUROPEAN.replace(";1.", ";1\N{NO-BREAK SPACE}"),
    "separator hint": "sep=;\n" + EUROPEAN,
    "quoted decimal comma": 'Date,Zürich,Gold\n2024-01-02,"0,011","1234,5"\n'
    '2024-01-15,"-0,25",-20000\n',
    "accounting": 'Date,Zürich,Gold\n1/2/2024,1.1%,"$1,234.50"\n'
    '1/15/2024,(25%),"($20,000)"\n',
    "month names": CLEAN.replace("2024-01-02", '"Jan 2, 2024"').replace(
        "2024-01-15", '"Jan 15, 2024"'
    ),
    "minus signs": CLEAN.replace("-0.25", "\N{MINUS SIGN}.25").replace(
        "-20000", "2e4-"
    ),
    "title": "Daily returns\nExported by,Ann\n\n" + CLEAN,
    "title as wide as the table": "Returns, daily, net\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,\n"),
    "empty columns": "".join(f",{line},\n" for line in CLEAN.splitlines()),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, content):
    assert_frame_equal(read(content), EXPECTED, check_exact=True)


@pytest.mark.parametrize(
    "suffix",
    ["csv", "csv.gz", "csv.BZ2", "csv.xz", "csv.zip", "xlsx", "XLSX", "parquet"],
)
def test_what_pandas_writes_is_read_back(tmp_path, suffix):
    path = tmp_path / f"returns.{suffix}"
    writer = {"xlsx": "to_excel", "parquet": "to_parquet"}.get(suffix.lower(), "to_csv")
    written = path.with_name(path.name.lower())
    getattr(EXPECTED, writer)(written)
    assert_frame_equal(read_scenarios(written.rename(path)), EXPECTED)


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}])
def test_floats_come_back_to_the_last_bit(read, style):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(500, 4)) * 10.0 ** rng.integers(-30, 30, 4))
    assert_frame_equal(read(frame.to_csv(**style)), frame, check_exact=True)


def test_npy_keeps_single_precision(tmp_path):
    array = np.arange(6, dtype=np.float32).reshape(3, 2) / 7
    np.save(tmp_path / "a.npy", array)
    assert_frame_equal(read_scenarios(tmp_path / "a.npy"), pd.DataFrame(array))


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones(3), r"shape \(3,\)"),
        (np.array([[1, np.inf]]), "row 0, column 1: inf is not a finite"),
        (np.array([[None]]), "cannot be read"),
    ],
)
def test_a_bad_npy_is_refused(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        read_scenarios(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("", [0, 1]),
        ("Unnamed: 0", [0, 1]),
        (" YEAR ", [2001, 2002]),
        ("Scenario ID", ["007", "NA"]),
        ("Trial", [1, 2]),
        ("Stress", ["crash", "2008 again"]),
        ("Quarter end", ["2024Q1", "2024Q2"]),
        ("Date", ["01/02/2024", "01/03/2024"]),  # Either order: left as written.
    ],
)
def test_a_leading_label_column_is_the_index(read, name, labels):
    frame = read(f"{name},A\n{labels[0]},0.5\n{labels[1]},1\n")
    assert list(frame.index) == labels
    assert list(frame.columns) == ["A"]


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("#", [1, 2]),
        ("AsOf", [45293, 45294]),
        ("Lfd.", [7, 8, 9, 10, 11]),
        ("Lfd.", [1, 2, 4, 5, 7]),
        ("Stichtag", [45299, 45296, 45295, 45294, 45293]),
        ("Close of", [20240131, 20240229, 20240329, 20240430, 20240531]),
        ("Ultimo", [45322, 45351, 45380]),
        ("Maand", [202311, 202312, 202401, 202402, 202403]),
        ("Epoch", range(1704153600, 1704553600, 86400)),
    ],
)
def test_a_leading_counter_is_no_instrument(read, name, labels):
    frame = read(f"{name},A\n" + "".join(f"{label},0.5\n" for label in labels))
    assert frame.to_dict() == {"A": dict.fromkeys(labels, 0.5)}


@pytest.mark.parametrize(
    "rows",
    [
        "1,2\n2,3\n3,4\n4,5\n5,6\n",
        "10,9\n20,5\n30,7\n40,1\n50,3\n",
        "20000,5\n20100,70\n20350,9\n",
        "38000,0.5\n38120,0.7\n38300,0.2\n",
        "2001.5,0.5\n2002.3,0.7\n2003.1,0.2\n",
    ],
)
def test_whole_numbers_that_rise_can_be_an_instrument(read, rows):
    assert list(read("A,B\n" + rows).columns) == ["A", "B"]


def test_serial_dates_after_a_counter_are_no_instrument(read):
    frame = read(
        ",Stichtag,A\n" + "".join(f"{i},{45293 + i}.0,0.5\n" for i in range(5))
    )
    assert list(frame.columns) == ["A"]


@pytest.mark.parametrize("name", ["Index", "10 Year", "DAY"])
def test_an_instrument_is_not_taken_for_the_index(read, name):
    assert list(read(f"{name},A\n0.5,1\n-2,3\n").columns) == [name, "A"]


def test_several_label_columns_make_one_index(read):
    frame = read("Month,A,Year\n12,0.5,2023\n1,2,2024\n")
    assert frame["A"].to_dict() == {(12, 2023): 0.5, (1, 2024): 2}


def test_names_are_integers_only_if_all_are(read):
    assert list(read("Year,7203,6758\n1,1,2\n").columns) == [7203, 6758]
    assert list(read("Year,7203,0700\n1,1,2\n").columns) == ["7203", "0700"]


def test_a_single_column(read):
    assert read("A\n1.234\n\n2.345\n")["A"].tolist() == [1.234, 2.345]


@pytest.mark.parametrize(
    ("content", "with_point", "with_comma"),
    [
        ("A;B\n1.234;5\n", 1.234, 1234),
        ("A\tB\n1,234\t5\n", 1234, 1.234),
        ('A,B\n"1,234",5\n', 1234, 1.234),
    ],
)
def test_an_ambiguous_number_needs_decimal(read, content, with_point, with_comma):
    with pytest.raises(InputError, match=r"row 2, column 'A'.*ambiguous.*decimal="):
        read(content)
    assert read(content, decimal=".").iloc[0, 0] == with_point
    assert read(content, decimal=",").iloc[0, 0] == with_comma


def test_an_ordinary_csv_is_never_ambiguous(read):
    assert read("A,B\n1.234,5.678\n").iloc[0].tolist() == [1.234, 5.678]


def test_a_late_cell_settles_the_decimal_mark(read):
    frame = read("A;B\n" + "1.234;5\n" * 300 + "1;0,5\n")
    assert frame.iloc[[0, -1]].to_numpy().tolist() == [[1234, 5], [1, 0.5]]


@pytest.mark.parametrize(
    "cell",
    ["n/a", "NaN", "#DIV/0!", "-", "1 2", "1e", "(-1)", "(1", "10²", "1_0", "TRUE"],
)
def test_a_cell_that_is_no_number_is_located(read, cell):
    with pytest.raises(InputError, match=r"returns\.csv, row 6, column 'B'") as caught:
        read(f"Title\n\nA,B\n1,2\n\n3,{cell}\n")
    assert f"{cell!r} is not a number" in str(caught.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("A,B\n", "no rows of data"),
        ("Year\n1\n", "no column of numbers"),
        ("A,B\n1,2\n3,\n", "row 3, column 'B': the cell is empty"),
        ("A,B\n1,2\n3\n", "row 3, column 'B': the cell is empty"),
        ("Year,B\n1,2\n,3\n", "row 3, column 'Year': the cell is empty"),
        ("A,B\n1,1e999\n", "row 2, column 'B'.*not a finite number"),
        ("A,B\n1,True\n2,False\n", "row 2, column 'B'.*is not a number"),
        ("A,B\nn/a,1\nn/a,2\n", "row 2, column 'A': 'n/a' is not a number"),
        ("A,B\nUSD 1.5,1\nUSD 2.5,2\n", "'USD 1.5' is not a number"),
        ("A,B\n$1,1\n€2,2\n", "row 3, column 'A'.*amounts in \\$"),
        ("A;B\n1,5;2.5\n", "'2.5' is not a number where the decimal mark is ','"),
        ("A,B,A\n1,2,3\n", "more than one column named 'A'"),
        ("0.1,0.2\n0.3,0.4\n", "row 1.*look like data"),
        ("A,,C\n1.5,2,3\n4,5,6\n", "no row above names every column"),
        ("A,B\nEUR,USD\n1,2\n", "row 2, column 'A': 'EUR' is not a number"),
        ("Year,A\n1,2\n2,3\nTotal,5\n", "row 4.*summary row"),
        ("A,B\n1,2\n3,4\n5,1,234\n", "row 4, column 3.*beyond the last named"),
        ("A,B\n" + "1,2\n" * 200 + "5,1,234\n", "row 202, column 3"),
        ("A,B\n" + "1,2\n" * 200 + "5,1,234,567\n", "row 202: 4 cells"),
        ('A,B\n1,2\n3,"4\n5,6\n', "row 3: a quote is never closed"),
        ("A,B\n1,2\x003\n", "NUL"),
        (gzip.compress(CLEAN.encode(), mtime=0), r"must end in \.gz"),
    ],
    ids=lambda value: repr(value[:16]),
)
def test_a_bad_file_is_refused_with_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_gaps_are_summed_up(tmp_path, suffix):
    gaps = {"old": 1.0, "new": [None, None, 1, 1, 1], "odd": [None, 1, 1, None, 1]}
    path = tmp_path / f"a.{suffix}"
    getattr(pd.DataFrame(gaps), f"to_{suffix}".replace("xlsx", "excel"))(path)
    summary = r"3 of 5 rows, in the columns 'new' \(2\), 'odd' \(2\).*drop="
    with pytest.raises(InputError, match=summary):
        read_scenarios(path)


NOTED = 'Year,Source,A,Remarks\n1,desk,0.5,\n2,desk,1.5,"see p. 3, top"\n'


@pytest.mark.parametrize(
    "drop",
    [["Source", "Remarks"], ("source", "REMARKS"), pd.Index(["Remarks", "Source"])],
)
def test_columns_can_be_left_out(read, drop):
    assert read(NOTED, drop=drop).to_dict() == {"A": {1: 0.5, 2: 1.5}}


def test_an_index_or_a_numbered_column_can_be_left_out(read):
    frame = read("Year,7203,6758\n2024,1,2\n", drop=["Year", 7203])
    assert frame.to_dict() == {6758: {0: 2}}


@pytest.mark.parametrize("drop", [None, "Source", "Remarks"])
def test_the_error_for_text_says_what_to_drop(read, drop):
    with pytest.raises(InputError, match=r"not a number.*drop=\['Source', 'Remarks'\]"):
        read(NOTED, drop=drop)


def test_an_unknown_name_to_drop_is_refused(read):
    with pytest.raises(InputError, match=r"no column 'Notes'.*drop=.*'Remarks'"):
        read(NOTED, drop="Notes")


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Hermès", "cp1252"),
        ("Łódź", "cp1250"),
        ("中国平安", "gbk"),
        ("Gold", "utf-16"),
        ("Gold", "utf-16-le"),
    ],
)
def test_text_other_than_utf_8_needs_encoding(read, name, encoding):
    content = f"A,{name}\n1,2\n".encode(encoding)
    with pytest.raises(InputError, match=r"not text in UTF-8.*encoding="):
        read(content)
    assert list(read(content, encoding=encoding).columns) == ["A", name]


def test_the_mark_is_no_part_of_a_name(read):
    frame = read("A,B\n1,2\n".encode("utf-8-sig"), encoding="utf-8")
    assert list(frame.columns) == ["A", "B"]


@pytest.mark.parametrize(
    "options", [{"decimal": ";"}, {"encoding": "klingon"}, {"sheet": "Data"}]
)
def test_a_bad_option_is_named(read, options):
    with pytest.raises(InputError, match=next(iter(options))):
        read(CLEAN, **options)


def test_an_archive_of_several_files_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "both.zip", "w") as archive:
        archive.writestr("a.csv", CLEAN)
        archive.writestr("b.csv", CLEAN)
    with pytest.raises(InputError, match="Multiple files"):
        read_scenarios(tmp_path / "both.zip")


def test_a_workbook_with_notes_a_title_and_numbers_as_text(tmp_path):
    rows = [["Returns"], [], [None, "A", "B"], [None, 0.5, "1,5"], [], [None, 1, "(2)"]]
    path = write_workbook(tmp_path / "a.xlsx", Notes=[["Draft"], ["By Ann"]], Data=rows)
    assert read_scenarios(path).to_dict("list") == {"A": [0.5, 1], "B": [1.5, -2]}


def test_a_workbook_with_two_tables_needs_sheet(tmp_path):
    new = [["A"], [2], [3], [True]]
    path = write_workbook(tmp_path / "a.xlsx", Old=[["A"], [1]], New=new)
    with pytest.raises(InputError, match=r"'Old', 'New'.*sheet="):
        read_scenarios(path)
    assert read_scenarios(path, sheet="Old")["A"].tolist() == [1]
    with pytest.raises(InputError, match="sheet 'New', row 4, column 'A': True is not"):
        read_scenarios(path, sheet="New")


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet", "a.npy", "a.xls"])
def test_a_file_that_is_not_what_its_name_says(tmp_path, name):
    (tmp_path / name).write_bytes(CLEAN.encode())
    with pytest.raises(InputError, match=name):
        read_scenarios(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [("a.xlsx", "openpyxl", "excel"), ("a.parquet", "pyarrow", "parquet")],
)
def test_a_missing_extra_is_named(monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"\[{extra}\]"):
        read_scenarios(name)
