"""Unpacks a file and tells its kind. Text is brought to UTF-8, with one row on each line."""

import bz2
import gzip
import importlib.util
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Literal

import numpy as np

from ito_noise._base.checks import InputError
from ito_noise._base.text import decoded

MAX_BYTES, MAX_ROWS, MAX_COLUMNS = 2**31, 3 * 10**7, 4096
KINDS = "CSV or TSV, packed by gzip, xz, bzip2 or zip if you like; Excel; or Parquet"
_PACKERS: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    b"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    b"\xfd7zXZ\0": lzma.LZMAFile,
    b"BZh": bz2.BZ2File,
}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_QUOTED_CELL = re.compile(rb'(?m)(?:^|(?<=[\t;|, ]))"(?:[^"]++|"")*+"(?=[\t;|, ]|$)')
_BREAK = b"\x1f"
Kind = Literal["text", "parquet", "openpyxl", "xlrd"]


def _too_large(path: Path, limit: str) -> InputError:
    return InputError(f"{path} has more than {limit}. Keep the part that you need, or use measured_integral in Python.")


def require_size(path: Path, size: int = 0, rows: int = 0, columns: int = 0) -> None:
    for count, most, what in (
        (size, MAX_BYTES, "bytes, unpacked"),
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
    ):
        if count > most:
            raise _too_large(path, f"{most:,} {what}")


def content(path: Path) -> bytes:
    try:
        require_size(path, path.stat().st_size)
        if not path.is_file():
            raise InputError(f"{path} is not a file. Give the path of one: {KINDS}.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give the path of a file: {KINDS}.") from None


@contextmanager
def opening(path: Path, kind: str, package: str | None = None) -> Iterator[None]:
    if package and not importlib.util.find_spec(package):
        raise InputError(f"{path} is {kind}, which needs {package}. Install it with: pip install 'ito_noise[files]'")
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each library has errors of its own, and some quote the data
        reason = (
            str(error).partition("\n")[0][:100] if isinstance(error, EOFError | zlib.error) else type(error).__name__
        )
        raise InputError(f"{path} is {kind} that is damaged or locked ({reason}). Save it again.") from None


def _limited(file: IO[bytes] | io.BufferedIOBase, path: Path) -> bytes:
    parts, size = [], 0
    while part := file.read(2**24):
        parts.append(part)
        require_size(path, size := size + len(part))
    return b"".join(parts)


def _without_quoted_breaks(data: bytes) -> bytes:
    """Makes each row one line. A break in a quoted cell becomes a space, and an empty line keeps the line numbers."""
    if b'"' not in data:
        return data
    text = np.frombuffer(data, np.uint8)
    quotes_before = np.searchsorted(np.flatnonzero(text == ord('"')), np.flatnonzero(text == ord("\n")))
    if not (quotes_before % 2).any():
        return data
    marked = _QUOTED_CELL.sub(lambda cell: cell[0].replace(b"\n", _BREAK), data)
    return re.sub(
        rb"(?m)^[^\n%b]*+%b[^\n]*+" % (_BREAK, _BREAK),
        lambda row: row[0].replace(_BREAK, b" ") + b"\n" * row[0].count(_BREAK),
        marked,
    )


def _text(data: bytes, path: Path) -> bytes:
    """Only the names can depend on a code page, and one that is misread is not found."""
    head = decoded(data[:4096])
    controls = len(re.findall("[\0-\x08\x0e-\x19\x1c-\x1f]", head.rstrip("\0")))
    unmarked = b"\0" in data[:2] and sum(x < "\u0500" for x in head) < len(head) / 2  # so it is no UTF-16
    if controls > len(head) // 100 + 1 or unmarked or head.startswith("%PDF"):
        raise InputError(f"{path} is a binary file, of no kind that can be read. Save it as {KINDS}.")
    if b"\0" in data[:4] or not data.isascii():
        text = decoded(data)
        text = data.decode("cp1252", "replace") if "\ufffd" in text and b"\0" not in data[:4] else text
        data = text.lstrip("\ufeff").encode()
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b"\x1a\0")


def opened(data: bytes, path: Path) -> tuple[Kind, bytes]:
    """Unpacks a file, and tells what it holds. A workbook is known by the package that reads it."""
    for magic, unpacker in _PACKERS.items():
        if data.startswith(magic):
            with opening(path, "a packed file"):
                data = _limited(unpacker(io.BytesIO(data)), path)
            break
    if data.startswith(b"PK\3\4"):
        with opening(path, "a zip file"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            require_size(path, sum(each.file_size for each in archive.infolist()))
            if "xl/workbook.xml" in archive.namelist():
                return "openpyxl", data
            data = _limited(archive.open(_member(archive.namelist(), path)), path)
    if data.startswith(_OLD_EXCEL):
        return "xlrd", data
    if data.startswith(b"PAR1") and data.endswith(b"PAR1"):
        return "parquet", data
    return "text", _without_quoted_breaks(_text(data, path))


def _member(names: list[str], path: Path) -> str:
    files = [name for name in names if not re.search(r"(^|/)(\.|__MACOSX/)|/$", name)]
    tables = [name for name in files if name.lower().endswith((".csv", ".tsv"))] or files
    if len(tables) != 1:
        listed = ", ".join(repr(name[:30]) for name in tables[:3])
        raise InputError(f"{path} holds {len(tables)} files, such as {listed}. Unpack the table that you need.")
    return tables[0]
