"""However a file is mangled, a reader gives a table or an InputError, and soon.

CVARCUT_EXAMPLES=20000 tries so many files of each format. Each follows from its number.
"""

import gzip
import io
import os
import re
import warnings
import zipfile
from functools import cache

import numpy as np
import pandas as pd
import pytest

from pyomo_cvarcut import InputError, read_loss_table, read_scenarios

COUNT = int(os.environ.get("CVARCUT_EXAMPLES", 60))
#: Files of the long run that once failed.
FOUND = {"csv": [18698], "xlsx": [9822]}
WIDE = [
    "date,A,B\n2024-01-02,0.01,-0.02\n2024-01-03,-0.5,1e-3\n2024-01-04,0,2\n",
    'Returns\n\n;Fund é;"B;2";probability\n1;1.234,5;(3);0,25\n2;-2%;€ 4;0,75\n',
    "zone\tUS\tUS\tEU\nname\ta\tb\ta\n1\t1\t2\t3\n2\t4\t5\t6\n",
    "sep=|\nA|B\n1|2\n3|4\n",
]
LONG = [
    "year,event,contract,loss\n1,10,A,5.5\n1,11,B,2\n3,12,A,1e6\n3,12,B,7\n",
    "Period,PeriodWeight,EventId,Year,Month,Day,Hour,Minute,SummaryId,SampleId,Loss\n"
    "1,0.25,4,1,1,1,0,0,1,1,10.5\n1,0.25,4,1,1,1,0,0,1,2,3\n2,0.25,7,2,1,1,0,0,2,-1,8\n",
    "Period,PeriodWeight,EventId,SummaryId,SampleType,MeanLoss,SDLoss\n"
    "1,0.5,4,1,1,10,0\n1,0.5,4,1,2,11,2\n2,0.5,5,2,2,3,1\n",
    "year,event,zone,rate,share,contract,loss\n1,1,N,0.1,1,A,2\n1,2,S,0.1,1,Total,2\n",
    "Jahr;year;contract;loss\n1;2001;Süd;1.000,5\n2;2002;Nord;3\n",
]
CELLS = [
    *["", " ", "nan", "NA", "inf", "-inf", "1e999", "1e-999", "-0", "0", "-1", "0.5"],
    *["9" * 19, "9" * 400, "-" + "9" * 19, "1" * 5000, "1e18", "4000000000", "1_000"],
    *[
        "True",
        "#DIV/0!",
        "=1+1",
        "1,5",
        "1.2.3",
        "(",
        "%",
        "٣",
        "²",
        "1e",
        "e5",
        "0x1F",
    ],
    *['"', '""', '"a\nb"', "'", "\r", "\n", "\0", "\x01", "\x1a", "\ufeff", "\x85"],
    *["2024-02-30", "0001-01-01", "31/12/9999", "12:30", "2024-01-02T00:00+25:00"],
    *["year", "loss", "contract", "probability", "Unnamed: 0", "A", "sep=,", 'sep="'],
    *["sep=é", "sep= ", "x" * 140_000, "," * 300, " " * 3000 + "x", "1 " * 2000 + "x"],
]
ENCODINGS = ["utf-8"] * 6 + ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def mangled_text(rng, text):
    """Some cells or rows are replaced, repeated, swapped or left out."""
    for _ in range(rng.integers(1, 4)):
        by_row = rng.random() < 0.25
        parts = text.splitlines(True) if by_row else re.split("([,;\t|\n])", text)
        parts = parts or [""]
        i, j = rng.integers(len(parts), size=2)
        changes = [pick(rng, CELLS)] * 3 + ["", parts[j], 2 * parts[i]]
        parts[i] = pick(rng, [*changes, parts[i] + pick(rng, CELLS)])
        text = "".join(parts[: i + 1] if rng.random() < 0.05 else parts)
    return text


def mangled_bytes(rng, data):
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(data) + 1)
        end = at + pick(rng, [0, 1, 1, 1, 1, 1, 4, len(data)])
        data[at:end] = rng.bytes(pick(rng, [0, 1, 1, 1, 1, 1, 4]))
    return bytes(data)


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def as_text(rng, samples):
    data = mangled_text(rng, pick(rng, samples)).encode(pick(rng, ENCODINGS), "replace")
    return mangled_bytes(rng, data) if rng.random() < 0.2 else data


def as_compressed(rng, samples):
    return mangled_bytes(rng, gzip.compress(pick(rng, samples).encode(), mtime=0))


def as_archive(rng, samples):
    return mangled_bytes(rng, zipped({"table.csv": pick(rng, samples).encode()}))


def frame_of(samples):
    return pd.read_csv(io.StringIO(samples[0]))


@cache
def workbook_parts(sample):
    frame_of([sample]).to_excel(buffer := io.BytesIO(), index=False)
    with zipfile.ZipFile(buffer) as archive:
        names = (name for name in archive.namelist() if "docProps" not in name)
        return {name: archive.read(name).decode() for name in names}


def as_workbook(rng, samples):
    parts = dict(workbook_parts(samples[0]))
    if rng.random() < 0.2:
        return mangled_bytes(rng, zipped(parts))
    name = pick(rng, [*parts, *["xl/worksheets/sheet1.xml"] * 12])
    pieces = re.split('([<>"])', parts[name])
    for place in rng.integers(len(pieces) // 2, size=rng.integers(1, 3)):
        pieces[2 * place] = pick(rng, [*CELLS, "b", "d", "e", "s", "XFD9", "A1048576"])
    return zipped(parts | {name: "".join(pieces)})


def odd_column(rng, column):
    values = [pick(rng, CELLS[:30]) for _ in column]
    numbers = [pick(rng, [0, -1, 0.5, 2.0, 1e300, np.nan, np.inf]) for _ in column]
    kinds = [bool, "float16", "complex", "timedelta64[s]", "datetime64[s]", "uint64"]
    return pick(
        rng,
        [
            *(values, numbers, column.astype("category"), [None] * len(column)),
            *([v.encode() for v in values], [[n] for n in numbers]),
            np.arange(len(column)).astype(pick(rng, kinds)),
        ],
    )


def as_parquet(rng, samples):
    frame = frame_of(samples)
    if rng.random() < 0.4:
        return mangled_bytes(rng, frame.to_parquet())
    name = pick(rng, frame.columns)
    frame[name] = odd_column(rng, frame[name])
    try:
        return (frame.set_index(name) if rng.random() < 0.2 else frame).to_parquet()
    except NotImplementedError:  # Parquet has no such type.
        return b""


def as_array(rng, samples):
    frame = frame_of(samples)
    name = pick(rng, frame.columns)
    columns = {each: np.array(frame[each].tolist()) for each in frame}
    if rng.random() < 0.7:
        columns[name] = np.array(list(odd_column(rng, frame[name])))
    types = [(each, column.dtype, column.shape[1:]) for each, column in columns.items()]
    array = np.array(list(zip(*columns.values(), strict=True)), types)
    np.save(buffer := io.BytesIO(), pick(rng, [array, np.ones((3, 2))]))
    data = buffer.getvalue()
    if rng.random() < 0.1:
        data = data.replace(b"(3, 2), }" + b" " * 10, b"(3, 20000000000), }")
    return mangled_bytes(rng, data) if rng.random() < 0.5 else data


FORMATS = {
    "csv": as_text,
    "gz": as_compressed,
    "zip": as_archive,
    "xlsx": as_workbook,
    "parquet": as_parquet,
    "npy": as_array,
}


def check(number, path):
    rng, is_wide = np.random.default_rng(number), number % 2
    path.write_bytes(FORMATS[path.suffix[1:]](rng, WIDE if is_wide else LONG))
    try:
        if is_wide:
            table = read_scenarios(path)
            assert table.size and np.isfinite(table.to_numpy()).all()
        else:
            table = read_loss_table(path, years=pick(rng, [None, 4, 4]))
            assert np.isfinite(table.aggregate().matrix.data).all()
            assert np.isfinite(table.occurrence().matrix.data).all()
    except InputError as error:
        # A remedy is given in full, so that it can be pasted.
        assert 0 < len(re.split(" give | as with ", str(error))[0]) < 2000


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_table_or_an_input_error(suffix, tmp_path):
    pytest.importorskip({"xlsx": "openpyxl", "parquet": "pyarrow"}.get(suffix, "io"))
    for number in [*range(COUNT), *FOUND.get(suffix, ())]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                check(number, tmp_path / f"table.{suffix}")
            except Exception as error:
                raise AssertionError(f"File number {number}") from error
