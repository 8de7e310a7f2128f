"""Opens a text file, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from pyomo_cvarcut._errors import InputError, warn

_DECOMPRESSORS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
#: UTF-32 comes first because one of its marks starts with one of UTF-16's.
_MARKED_ENCODINGS = {
    rb"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32",
    rb"\xff\xfe|\xfe\xff": "utf-16",
    rb"\xef\xbb\xbf": "utf-8-sig",
    rb"[^\0]\0[^\0]\0": "utf-16-le",
    rb"\0[^\0]\0[^\0]": "utf-16-be",
}
_BLOCK_SIZE = 2**20
_WESTERN = "cp1252"
_CENTRAL_EUROPEAN = "cp1250"


def open_text(path: Path, encoding: str, errors: str = "strict") -> IO[str]:
    """The decompressed, decoded file, with all kinds of line end made alike."""
    return io.TextIOWrapper(_open_bytes(path), encoding, errors)


def find_encoding(path: Path, given: str | None) -> str:
    """The encoding that the file marks, else the one given, else one that is safe."""
    _check_encoding(given)
    with _open_bytes(path) as stream:
        start = stream.read(4)
    marked = (name for mark, name in _MARKED_ENCODINGS.items() if re.match(mark, start))
    declared = next(marked, given)
    encoding = declared or "utf-8"
    try:
        has_nul = any("\0" in block for block in _blocks(path, encoding))
    except UnicodeError:
        if declared is None and _is_western(path):
            return _WESTERN
        raise _unreadable(path, encoding) from None
    if has_nul:  # pandas would silently end the cell there.
        raise _unreadable(path, encoding)
    return encoding


def _check_encoding(name: str | None) -> None:
    try:
        "text".encode(name or "utf-8")
    except (LookupError, TypeError):
        raise InputError(f"encoding={name!r} is not a known text encoding.") from None


def _open_bytes(path: Path) -> IO[bytes]:
    with path.open("rb") as stream:
        start = stream.read(10)
    for signature, decompress in _DECOMPRESSORS.items():
        if re.match(signature, start):
            return decompress(path)
    return _open_only_member(path) if start.startswith(b"PK\3\4") else path.open("rb")


def _open_only_member(path: Path) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        names = [n for n in archive.namelist() if not re.search(r"^__MACOSX/|/$", n)]
        if len(names) != 1:
            raise InputError(f"{path} holds {len(names)} files; expected one table.")
        return archive.open(names[0])


def _blocks(path: Path, encoding: str, errors: str = "strict") -> Iterator[str]:
    with open_text(path, encoding, errors) as stream:
        while block := stream.read(_BLOCK_SIZE) + stream.readline():
            yield block


def _is_western(path: Path) -> bool:
    """Whether all that is not ASCII looks like Western accents and symbols."""
    words: set[str] = set()
    # This decoding keeps each byte that is not UTF-8 as a character of its own.
    for block in _blocks(path, "utf-8", "surrogateescape"):
        if re.search("[^\1-\x7f\udc80-\udcff]", block):
            return False
        found = re.findall("[A-Za-z\udc80-\udcff]+", block)
        words.update(word for word in found if not word.isascii())
    raw = b" ".join(word.encode("ascii", "surrogateescape") for word in sorted(words))
    text = raw.decode(_WESTERN, "replace")
    # Other scripts come out as long runs of accents, or as words with no plain letter.
    if re.search(r"\ufffd|[^\0-\x7f]{3}|(?<!\S)[^\0-\x7f\xa0]{2}(?!\S)", text):
        return False
    others = raw.decode(_CENTRAL_EUROPEAN, "replace").split()
    if doubtful := [a for a, b in zip(text.split(), others, strict=False) if a != b]:
        warn(
            f"{path} is not UTF-8, and was read as Western European text, which gives "
            f"{doubtful[0]!r}. Give encoding={_WESTERN!r} if that is right, or another "
            "code page."
        )
    return True


def _unreadable(path: Path, encoding: str) -> InputError:
    with open_text(path, encoding, "replace") as stream:
        faulty = (x for x in enumerate(stream, 1) if re.search("[\0\ufffd]", x[1]))
        row, line = next(faulty)
    place = f"{path}, row {row}: {line.strip()[:60]!r}"
    if "\0" in line:
        return InputError(
            f"{place} has a NUL character. The file is damaged or not text."
        )
    return InputError(
        f"{place} is not valid {codecs.lookup(encoding).name}. Give the file's "
        "encoding, such as encoding='cp1252' or 'gbk', or save it as UTF-8."
    )
