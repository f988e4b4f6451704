"""The function for measured data."""

from ito_noise._base.checks import InputError, warn
from ito_noise._base.series import Data, paired
from ito_noise.analysis.records import record


def measured_integral(x: Data, w: Data, *, dim: int | None = None) -> record.Measurement:
    """∫ X dW from one record of readings, with a 95% interval for the true integral.

    The interval counts the error of the mesh and that of white noise in either series, both estimated from the record.
    W may be any continuous process, such as a price, and the times may be uneven. The value is the sum of
    `riemann_maruyama`, unless noise that x and w share biases it; then it is corrected, and `notes` says so.

    Args:
        x: the readings of X, (..., n + 1) or (..., n): a tensor, an array, a list, a Series or a DataFrame.
        w: those of W, (..., n + 1), at the same times. Other axes broadcast, and hold separate records.
        dim: the axis of time. By default it is the last, or the rows of a DataFrame with dates or durations.

    Returns:
        An `Estimate`, of floats for one record and of tensors for several. It also has noise_x and noise_w, the
        standard deviations of the noises found; corrected; faster, the factor by which sampling twice as fast would
        change the plain sum's error; and notes.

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
