"""The functions for measured data."""

from collections.abc import Iterable
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from ito_noise._base.checks import InputError, warn
from ito_noise._base.series import Data, paired
from ito_noise.analysis.records import record

if TYPE_CHECKING:
    import pandas


def measured_integral(x: Data, w: Data, *, dim: int | None = None) -> record.Measurement:
    """∫ X dW from one record of readings, with a 95% interval for the true integral.

    The interval counts the error of the mesh and that of white noise in either series, both estimated from the record.
    W may be any continuous process, such as a price, and the times may be uneven. The value is the sum of
    `riemann_maruyama`, unless the record shows a noise that x and w share; then it is corrected, and `notes` says so.
    Where a real dependence would look the same, the interval holds both readings.

    Args:
        x: the readings of X, (..., n + 1) or (..., n): a tensor, an array, a list, a Series or a DataFrame.
        w: those of W, (..., n + 1), at the same times. Other axes broadcast, and hold separate records.
        dim: the axis of time. By default it is the last, or the rows of a DataFrame with dates or durations.

    Returns:
        An `Estimate`, of floats for one record and of tensors for several. It also has plain, the uncorrected
        sum; noise_x and noise_w, the standard deviations of the noises found; corrected; faster, the factor by which
        sampling twice as fast would change the plain sum's error; and notes.

    >>> from ito_noise import brownian_increments
    >>> w = brownian_increments(1, 1000)[0].cumsum(0)
    >>> found = measured_integral(w, w)
    >>> bool(found.low < (w[-1] ** 2 - 1) / 2 < found.high)
    True
    """
    series = paired(x, w, "w", dim)
    for name, each in zip("xw", series, strict=True):
        if not each.numel():
            raise InputError(f"{name} holds no record.")
        if not each.sum().isfinite() and (gaps := int((~each.isfinite()).sum())):
            raise InputError(
                f"{name} has {gaps:,} values that are NaN or infinite. Drop those times from both x and w."
            )
    found, cautions = record.measured(*series)
    for caution in cautions:
        warn(caution)
    return found


def read_record(
    file: str | PathLike[str],
    x: str | int,
    w: str | int,
    time: str | int | None = None,
    decimal: str | None = None,
    *,
    missing: float | str | Iterable[float | str] | None = None,
    sheet: str | None = None,
) -> "tuple[pandas.Series, pandas.Series]":
    """Two columns of a file as it was saved, in order of time, as `task=data` reads them.

    Args:
        file: CSV or TSV, packed or not; or Excel or Parquet, with the extra `files`.
        x: the column of X: its name, or its position from 1.
        w: that of W.
        time: the column that orders the rows, or "none" to keep them as they stand. By default a column is used if the
            data confirm it.
        decimal: "." or ",", where the numbers do not tell which is their decimal mark.
        missing: a code that stands for a missing value in x or w, such as -200, or a list of them. Its rows are left
            out. A value that recurs far outside the rest draws a warning.
        sheet: the name of the sheet of a workbook. By default it is the first visible one that has the columns.

    Returns:
        Two pandas Series, indexed by the time if there is one. Their `attrs["notes"]` say which order was used, and
        what was left out.
    """
    from ito_noise.storage.reading import containers, tables  # pandas is loaded only for this

    if not isinstance(file, str | PathLike):
        raise InputError(f"file must be a path; got a {type(file).__name__}.")
    for name, column in (("x", x), ("w", w), ("time", "" if time is None else time)):
        if isinstance(column, bool) or not isinstance(column, str | Integral):
            raise InputError(f"{name} must be the name of a column, or its position from 1; got {column!r}.")
    path = Path(file).expanduser()
    found = tables.read(path, containers.content(path), x, w, time, decimal, missing, sheet)
    for caution in found.cautions:
        warn(caution)
    found.x.attrs["notes"] = found.w.attrs["notes"] = found.notes
    return found.x, found.w
