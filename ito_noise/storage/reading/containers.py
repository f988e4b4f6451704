"""From a file to its table: as UTF-8 text with plain line ends, or as a frame where the file has types of its own."""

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
from typing import IO

import pandas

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
def _opening(path: Path, kind: str, package: str | None = None) -> Iterator[None]:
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


def _sheets(data: bytes, path: Path, package: str) -> list[tuple[str, bytes]]:
    with _opening(path, "an Excel file", package):
        found = pandas.read_excel(io.BytesIO(data), sheet_name=None, header=None, dtype=object, engine=package)
    return [
        (str(name), frame.to_csv(index=False, header=False, lineterminator="\n").encode())
        for name, frame in found.items()
    ]


def _parquet(data: bytes, path: Path) -> pandas.DataFrame:
    with _opening(path, "a Parquet file", "pyarrow"):
        from pyarrow.parquet import read_metadata

        about = read_metadata(io.BytesIO(data))
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        require_size(path, max(size, 8 * about.num_rows * about.num_columns), about.num_rows, about.num_columns)
        frame = pandas.read_parquet(io.BytesIO(data), engine="pyarrow")
    return (
        frame
        if frame.index.names == [None] and frame.index.dtype.kind == "i"
        else frame.reset_index(allow_duplicates=True)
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


def opened(data: bytes, path: Path) -> list[tuple[str, bytes]] | pandas.DataFrame:
    """The texts are those of the sheets, with their names; or one, with no name."""
    for magic, unpacker in _PACKERS.items():
        if data.startswith(magic):
            with _opening(path, "a packed file"):
                data = _limited(unpacker(io.BytesIO(data)), path)
            break
    if data.startswith(b"PK\3\4"):
        with _opening(path, "a zip file"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            require_size(path, sum(each.file_size for each in archive.infolist()))
            if "xl/workbook.xml" in archive.namelist():
                return _sheets(data, path, "openpyxl")
            data = _limited(archive.open(_member(archive.namelist(), path)), path)
    if data.startswith(_OLD_EXCEL):
        return _sheets(data, path, "xlrd")
    return _parquet(data, path) if data.startswith(b"PAR1") and data.endswith(b"PAR1") else [("", _text(data, path))]


def _member(names: list[str], path: Path) -> str:
    files = [name for name in names if not re.search(r"(^|/)(\.|__MACOSX/)|/$", name)]
    tables = [name for name in files if name.lower().endswith((".csv", ".tsv"))] or files
    if len(tables) != 1:
        listed = ", ".join(repr(name[:30]) for name in tables[:3])
        raise InputError(f"{path} holds {len(tables)} files, such as {listed}. Unpack the table that you need.")
    return tables[0]
