"""Opens a text file."""

from collections.abc import Iterator
from contextlib import contextmanager
from io import TextIOWrapper
from pathlib import Path
from typing import IO

from pandas.io.common import get_handle

from pyomo_cvarcut._errors import InputError

_BLOCK_SIZE = 2**20
_REMEDY = (
    "Give the file's encoding, such as encoding='cp1252', 'cp1250' or 'utf-16', or "
    "save it as UTF-8. A compressed file's name must end in .gz, .bz2, .xz or .zip."
)


@contextmanager
def open_text(path: Path, encoding: str | None) -> Iterator[IO[str]]:
    """The file, decompressed by its suffix, with all kinds of line end made alike."""
    # pandas could take a relative path for a URL.
    with get_handle(path.absolute(), "rb", compression="infer", is_text=False) as file:
        yield TextIOWrapper(file.handle, encoding or "utf-8-sig")


def check_text(path: Path, encoding: str | None) -> None:
    """Refuse a file that does not decode, or has a NUL, where pandas ends a cell."""
    try:
        "text".encode(encoding or "utf-8")
    except (LookupError, TypeError):
        raise InputError(f"encoding={encoding!r} is no text encoding.") from None
    problem = f"{path} is damaged, or is not text in {encoding or 'UTF-8'}"
    try:
        with open_text(path, encoding) as stream:
            while block := stream.read(_BLOCK_SIZE):
                if "\0" in block:
                    raise InputError(f"{problem}: it has a NUL character. {_REMEDY}")
    except UnicodeError as error:
        start = max(getattr(error, "start", 0) - 20, 0)
        near = getattr(error, "object", b"")[start : start + 40]
        raise InputError(f"{problem}, near {near!r}. {_REMEDY}") from None
