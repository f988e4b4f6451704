"""The Riemann–Maruyama sum of given values."""

from torch import Tensor

from ito_noise._base.checks import Caution, InputError, warn
from ito_noise._base.series import Data, paired
from ito_noise._base.torch_internals import readable


def riemann_maruyama(x: Data, w: Data | None = None, *, dw: Data | None = None, dim: int | None = None) -> Tensor:
    """A_n = Σ x_i (w_{i+1} − w_i).

    Args:
        x: the integrand's values, (..., n) or (..., n + 1). The value at the last node is not used.
        w: the path, (..., n + 1). Leading axes broadcast. Tensors, arrays, lists and pandas objects will do.
        dw: the path's increments, (..., n), in place of w.
        dim: the axis of time. By default it is the last, or the rows of a DataFrame with dates or durations.

    Returns:
        A tensor of shape (...). Input narrower than float32 is summed, and returned, in float32.

    >>> riemann_maruyama([1.0, 2.0], [0.0, 0.5, 2.0])
    tensor(3.5000, dtype=torch.float64)
    """
    if (w is None) == (dw is None):
        raise InputError("Give either the path w or its increments dw=, and not both.")
    given = w if dw is None else dw
    assert given is not None
    x, path = paired(x, given, "w" if dw is None else "dw", dim)
    steps = path[..., 1:] - path[..., :-1] if dw is None else path
    result = (x[..., : steps.shape[-1]] * steps).sum(-1)
    if readable(result) and result.numel():
        if count := int(result.isnan().sum()):
            text = f"{count:,} of {result.numel():,} sums are NaN, since x or w has a gap or is not finite."
            warn(Caution("not finite", f"{text} Drop those times from both."))
        elif dw is not None and x.shape[-1] == steps.shape[-1] > 2 and not steps[..., 0].any() and steps.any():
            text = (
                "dw begins with 0, as w.diff().fillna(0) does. Each x then meets the step before it, which gives the "
                "sum at the right end and not Itô's. Pass w itself, or dw=w.diff().dropna()."
            )
            warn(Caution("shifted", text))
    return result
