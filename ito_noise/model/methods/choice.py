"""Which method steps which component."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ito_noise.model.methods.euler import EULER
from ito_noise.model.methods.heun import EULER_HEUN
from ito_noise.model.methods.method import Method, Step
from ito_noise.model.methods.milstein import MILSTEIN
from ito_noise.model.methods.randomized_euler import RANDOMIZED_EULER

_NAMED = {"euler": EULER, "randomized_euler": RANDOMIZED_EULER, "milstein": MILSTEIN}


def named(name: str, stratonovich: bool) -> Method:
    return EULER_HEUN if name == "euler" and stratonovich else _NAMED[name]


def change(methods: Sequence[Method], step: Step) -> Tensor:
    """Of the whole state. A method that names no components comes last, and takes those that are left."""
    if methods[0].components is None:
        return methods[0].change(step)
    columns: dict[int, Tensor] = {}
    for method in methods:
        found = method.change(step).unbind(-1)
        columns = dict(zip(method.components or range(len(found)), found, strict=True)) | columns
    return torch.stack([columns[i] for i in sorted(columns)], -1)
