"""Relates a user's time t, which may start anywhere and run backward, to the time s that has elapsed since the start.

Meshes, steps and estimators know only s, from 0 to its own T. A time is converted where a user gives it or gets it.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ito_noise._base.checks import InputError, real
from ito_noise._base.types import Times

_SAME_TIME = 2e-7  # of the size of the times, which may have been rounded to float32
_COARSEST_TIME = 1e-4  # of the interval; the spacing of the times that a user's function may be given


@dataclass(frozen=True)
class Clock:
    start: float = 0.0
    end: float = math.inf

    @classmethod
    def checked(cls, t0: float, T: object) -> "Clock":
        end = real("T", T)
        if end == t0:
            raise InputError(f"T must be above or below t0, and both are {t0:g}. T is the end, not the length.")
        return cls() if t0 == 0 and end > 0 else cls(t0, end)

    @property
    def is_plain(self) -> bool:
        """True if t is s."""
        return self.start == 0 and self.end == math.inf

    @property
    def sign(self) -> int:
        return 1 if self.end > self.start else -1

    def require_precision(self, dtype: torch.dtype) -> None:
        """Raises an error if the interval lies so far from 0 that this dtype would round its times noticeably."""
        spacing = torch.finfo(dtype).eps * max(abs(self.start), abs(self.end))
        if not self.is_plain and spacing > _COARSEST_TIME * abs(self.end - self.start):
            remedy = "Count" if dtype == torch.float64 else "Use dtype=torch.float64, or count"
            raise InputError(
                f"From t0 = {self.start!r} to T = {self.end!r}, {dtype} would round the time by up to {spacing:.2g}. "
                f"{remedy} the time from an origin near t0."
            )

    def shown(self, elapsed: Tensor) -> Tensor:
        """Gives t, in float64 unless it is s. Rounding never takes it past the end, which may be a pole."""
        if self.is_plain:
            return elapsed
        t = self.start + self.sign * elapsed.double()
        return t.clamp(max=self.end) if self.sign > 0 else t.clamp(min=self.end)

    def shown_number(self, elapsed: float) -> float:
        return float(self.shown(torch.tensor(elapsed, dtype=torch.float64, device="cpu")))

    def elapsed(self, t: Tensor) -> Tensor:
        return t if self.is_plain else self.sign * (t.double() - self.start)

    def elapsed_times(self, name: str, times: Times) -> Times:
        """Converts the times of the argument with that name, which must lie between the start and the end."""
        if self.is_plain:
            return times
        given = as_row(name, times)
        length = abs(self.end - self.start)
        elapsed = self.sign * (given - self.start)
        is_single = getattr(times, "dtype", None) in (torch.float32, np.float32)
        slack = max((_SAME_TIME if is_single else 1e-14) * max(abs(self.start), abs(self.end)), _SAME_TIME * length)
        for end in (0, length):
            elapsed[abs(elapsed - end) <= slack] = end
        if len(outside := given[~((elapsed >= 0) & (elapsed <= length))]):
            raise InputError(f"{name} must lie from t0 = {self.start:g} to T = {self.end:g}, and has {outside[0]:g}.")
        return elapsed


def as_row(name: str, times: Times) -> np.ndarray:
    if isinstance(times, Tensor) and times.requires_grad:
        raise InputError(f"There is no gradient with respect to {name}; pass {name}.detach().")
    try:
        row = np.array(times.cpu().double().numpy() if isinstance(times, Tensor) else times, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a sequence of numbers ({error}).") from None
    if row.ndim != 1 or not len(row):
        raise InputError(f"{name} must be one row of times; got the shape {row.shape}.")
    return row
