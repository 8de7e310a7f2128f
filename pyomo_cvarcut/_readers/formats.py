"""Opens a file by its format."""

import csv
import lzma
import os
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd

from pyomo_cvarcut._errors import InputError, require
from pyomo_cvarcut._readers.delimited import DelimitedSource
from pyomo_cvarcut._readers.numerals import DECIMAL_MARKS
from pyomo_cvarcut._readers.source import FrameSource, Source
from pyomo_cvarcut._readers.workbook import open_workbook

FilePath: TypeAlias = str | os.PathLike[str]

_WORKBOOKS = {".xlsx", ".xlsm"}
_PARQUET = {".parquet", ".pq"}
_UNSUPPORTED = {
    ".7z", ".feather", ".h5", ".json", ".npz", ".ods", ".pkl", ".tar", ".tgz", ".xls",
    ".xlsb", ".zst",
}  # fmt: skip
#: What the libraries raise for a file that is damaged, or not what its name says.
_DAMAGE = (
    OSError, EOFError, KeyError, ValueError, ParseError, csv.Error, lzma.LZMAError,
    zipfile.BadZipFile, zlib.error,
)  # fmt: skip


def check_decimal(decimal: str | None) -> None:
    """Refuse a ``decimal`` option that is no decimal mark."""
    if decimal is not None and decimal not in DECIMAL_MARKS:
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
            require("pyarrow", extra="parquet", purpose="Reading a Parquet file")
            return open_frame(pd.read_parquet(path), str(path))
        if suffix == ".npy":
            return open_frame(_read_array(path), str(path))
        return DelimitedSource(path, encoding, expected)


def open_frame(frame: pd.DataFrame, name: str) -> FrameSource:
    """A DataFrame, with any index that says something as its leading columns."""
    index = frame.index
    level_names = list(frame.columns.names) if frame.columns.nlevels > 1 else None
    if index.name is None and index.equals(pd.RangeIndex(len(index))):
        return FrameSource(name, frame, level_names=level_names)
    names = ["" if n is None or n in frame.columns else n for n in index.names]
    levels = index.set_names(range(index.nlevels)).to_frame(index=False)
    levels.columns = names
    joined = pd.concat([levels, frame.reset_index(drop=True)], axis="columns")
    return FrameSource(
        name,
        joined.set_axis(index),
        index_levels=index.nlevels,
        level_names=level_names,
    )


def _read_array(path: Path) -> pd.DataFrame:
    with path.open("rb") as stream:
        array = np.lib.format.read_array(stream, allow_pickle=False)
    if array.dtype.names and array.ndim == 1:
        return pd.DataFrame(array)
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
    except (InputError, FileNotFoundError, PermissionError):
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} cannot be read: {error}") from error
