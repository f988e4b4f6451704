"""Reads the files whose cells have types of their own: Excel workbooks and Parquet."""

import datetime
import io
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas

from ito_noise._base.checks import InputError, one_of
from ito_noise.storage.reading import cells
from ito_noise.storage.reading.containers import MAX_COLUMNS, opening, require_size

if TYPE_CHECKING:
    import pyarrow

Row = Sequence[object]
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def plain_column(column: pandas.Series) -> pandas.Series:
    """Gives a column of Python objects the dtype that they share: numbers, dates or durations. Text stays text."""
    if isinstance(column.dtype, pandas.PeriodDtype):
        return column.dt.to_timestamp()
    if cells.is_typed(column):
        return column.astype(float) if column.dtype == "float16" else column
    column = column.astype(object)
    column = column.mask([isinstance(cell, str) and cells.is_missing(cell) for cell in column])
    kind = pandas.api.types.infer_dtype(column.dropna())
    if kind in _NUMBERS:
        return column.astype(float)
    if kind in ("date", "datetime"):
        return pandas.to_datetime(column, errors="coerce", utc=True)
    if kind == "time":
        return pandas.to_timedelta(column.map(datetime.time.isoformat, na_action="ignore"), errors="coerce")
    return pandas.to_timedelta(column, errors="coerce") if kind == "timedelta" else column


class Sheet(NamedTuple):
    name: str
    is_hidden: bool
    read: Callable[[], Iterator[Row]]  # Nothing of the sheet is read before this is called.

    def rows(self, path: Path, most: int | None = None) -> list[Row]:
        """Gives the rows without the empty cells at their ends, so that a stray cell far away costs little."""
        found: list[Row] = []
        with opening(path, "an Excel file"):
            for row in islice(self.read(), most):
                kept = list(row[:MAX_COLUMNS])
                while kept and kept[-1] is None:
                    kept.pop()
                found.append(kept or ())
        return found


def _new_sheets(data: bytes) -> list[Sheet]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # The stated size may be wrong, and would pad every row to it.
    return [Sheet(x.title, x.sheet_state != "visible", partial(x.iter_rows, values_only=True)) for x in book.worksheets]


def _old_sheets(data: bytes) -> list[Sheet]:
    book = pandas.ExcelFile(io.BytesIO(data), engine="xlrd")

    def reader(name: str) -> Callable[[], Iterator[Row]]:
        def read() -> Iterator[Row]:
            frame = book.parse(name, header=None, dtype=object)
            return frame.where(frame.notna(), None).itertuples(index=False, name=None)

        return read

    return [Sheet(each.name, bool(each.visibility), reader(each.name)) for each in book.book.sheets()]


def sheets(data: bytes, path: Path, package: str, wanted: str | None) -> list[Sheet]:
    """Gives the sheet that was asked for, or else those that Excel shows."""
    with opening(path, "an Excel file", package):
        found = _new_sheets(data) if package == "openpyxl" else _old_sheets(data)
    if wanted is not None:
        name = one_of(f"sheet of {path}:", wanted, [each.name for each in found])
        return [each for each in found if each.name == name]
    if not (shown := [each for each in found if not each.is_hidden]):
        raise InputError(f"{path} shows no sheet with cells. Name a hidden one with sheet=.")
    return shown


def _arrow_column(values: "pyarrow.ChunkedArray") -> pandas.Series:
    """A column that pandas cannot hold, such as one of dates in the year 300,000, counts as empty."""
    try:
        return plain_column(values.to_pandas(date_as_object=False))
    except (ValueError, TypeError, OverflowError, NotImplementedError, LookupError):
        return pandas.Series(float("nan"), range(len(values)))


def parquet(data: bytes, path: Path) -> tuple[list[str], list[pandas.Series]]:
    """Gives the names and the columns. The index that pandas has saved comes first, or last if it only counts rows."""
    with opening(path, "a Parquet file", "pyarrow"):
        import pyarrow.parquet

        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        about, fields = file.metadata, list(file.schema_arrow)
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        require_size(path, max(size, 8 * about.num_rows * about.num_columns), about.num_rows, about.num_columns)
        table = file.read(use_pandas_metadata=False)
        indexes = (table.schema.pandas_metadata or {}).get("index_columns", [])
    first, middle, last = (list[tuple[str, pandas.Series]]() for _ in range(3))
    for field, values in zip(fields, table.columns, strict=True):
        is_unreadable = pyarrow.types.is_nested(field.type) or "binary" in str(field.type)
        column = pandas.Series(float("nan"), range(len(values))) if is_unreadable else _arrow_column(values)
        if field.name not in indexes:
            middle.append((field.name, column))
        elif not field.name.startswith("__index_level_"):
            first.append((field.name, column))
        else:
            (last if column.dtype.kind == "i" and len(indexes) == 1 else first).append(("index", column))
    for each in indexes:  # A range is saved as its three numbers.
        if isinstance(each, dict) and len(steps := range(each["start"], each["stop"], each["step"])) == len(table):
            (last if each["name"] is None else first).append((str(each["name"] or "index"), pandas.Series(steps)))
    return [name for name, _ in first + middle + last], [column for _, column in first + middle + last]
