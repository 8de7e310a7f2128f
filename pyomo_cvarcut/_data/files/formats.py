"""Opens a file by its format."""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from pyomo_cvarcut._data.files.delimited import DelimitedSource
from pyomo_cvarcut._data.files.frames import open_frame
from pyomo_cvarcut._data.files.numerals import DECIMAL_MARKS
from pyomo_cvarcut._data.files.source import Source
from pyomo_cvarcut._data.files.workbook import open_workbook
from pyomo_cvarcut._errors import InputError, require

FilePath: TypeAlias = str | os.PathLike[str]

_WORKBOOKS = {".xlsx", ".xlsm"}
_PARQUET = {".parquet", ".pq"}
_UNSUPPORTED = {
    ".7z", ".feather", ".h5", ".json", ".npz", ".ods", ".pkl", ".tar", ".tgz", ".xls",
    ".xlsb", ".zst",
}  # fmt: skip


def check_decimal(decimal: str | None) -> None:
    """Refuse a ``decimal`` option that is no decimal mark."""
    if not (decimal is None or (isinstance(decimal, str) and decimal in DECIMAL_MARKS)):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")


def open_file(
    file: FilePath,
    sheet: str | None,
    encoding: str | None,
    expected: Collection[str] = (),
) -> Source:
    """The table in a file. ``expected`` has keys of names that give away the header."""
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not a {type(file).__name__}.")
    path = Path(file).expanduser()
    suffix = path.suffix.lower()
    if suffix in _UNSUPPORTED:
        raise InputError(
            f"{path}: {suffix} files are not read. Save it as CSV, xlsx or Parquet."
        )
    if sheet is not None and suffix not in _WORKBOOKS:
        raise InputError(f"sheet={sheet!r} was given, but {path} is not a workbook.")
    with _reporting_damage(path):
        if suffix in _WORKBOOKS:
            return open_workbook(path, sheet, expected)
        if suffix in _PARQUET:
            return open_frame(_read_parquet(path), str(path))
        if suffix == ".npy":
            return open_frame(_read_array(path), str(path))
        return DelimitedSource(path, encoding, expected)


def _read_parquet(path: Path) -> pd.DataFrame:
    require("pyarrow", extra="parquet", purpose="Reading a Parquet file")
    from pyarrow import parquet

    table = parquet.read_table(path)
    table.validate(full=True)  # Or damaged text would fail only when it is used.
    return table.to_pandas()


def _read_array(path: Path) -> pd.DataFrame:
    # Unlike reading, mapping notices a header that promises more than the file holds.
    array = np.array(np.lib.format.open_memmap(path, "r"))
    if array.ndim != 2 or array.dtype.kind not in "iuf":
        raise InputError(
            f"{path} holds {array.dtype} values in the shape {array.shape}; expected a "
            "matrix of numbers."
        )
    return pd.DataFrame(
        array.astype(array.dtype.newbyteorder("="), copy=False), copy=False
    )


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, FileNotFoundError, PermissionError, ImportError, MemoryError):
        raise
    except Exception as error:  # On a damaged file, the libraries may raise anything.
        raise InputError(f"{path} cannot be read: {error!s:.500}") from error
