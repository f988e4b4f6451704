"""Checks all that the paths of an SDE begin with: the start, whether fixed or random, and their rows of args."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

from torch import Tensor

from ito_noise._base.checks import InputError
from ito_noise._base.modules import model_of
from ito_noise.model.checks.arguments import Arguments
from ito_noise.model.checks.fields import State
from ito_noise.model.posing import interval, random_start, starts
from ito_noise.model.posing.interval import Posed
from ito_noise.model.posing.random_start import StartFunction
from ito_noise.model.steps import Start
from ito_noise.paths.philox import Paths
from ito_noise.sde import SDE, RandomStart


class Beginning(NamedTuple):
    state: State
    start: Start
    centre: Tensor  # the start of the first path, or the median of a random start, (d,)
    rows: int | None  # how many paths have a start or a row of args of their own
    function: StartFunction | None
    arguments: Arguments | None
    rows_of_arguments: Start | None


def _arguments(sde: SDE, paths: Paths) -> tuple[Arguments | None, Start | None]:
    if not sde.arguments:
        return None, None
    counts = {len(x) for x in sde.arguments} - {1}
    is_drawn = isinstance(sde, Posed) and sde.draws_rows
    if len(counts) > 1 or (counts - {paths.count} and not is_drawn):
        listed = " and ".join(f"{count:,}" for count in sorted(counts))
        raise InputError(f"args has {listed} rows, but paths is {paths.count:,}. Give each a row for each path.")
    arguments = Arguments.from_tensors(sde.arguments, paths)
    return arguments, Start(arguments.rows, paths.first, arguments.drawn if is_drawn and counts else None)


def checked(sde: SDE, paths: Paths) -> Beginning:
    arguments, rows_of_arguments = _arguments(sde, paths)
    if (rows := starts.rows_of(sde)) and rows != paths.count:
        sde = starts.one_start(sde, f"paths is {paths.count:,}. Make them agree.")
        rows = starts.rows_of(sde)
    function = None
    if isinstance(sde.y0, RandomStart):
        state, function, sample = random_start.checked(sde.y0, paths)
        start = Start(sample, paths.first, partial(function, drivers=0))
        centre = starts.centre_of(sample.detach().median(0, keepdim=True).values, paths)
    else:
        model = model_of(sde.drift)
        state, value = starts.checked_start(model.extended(cast(Tensor, sde.y0)) if model else sde.y0, paths)
        shapes = [value.shape[:1]] if isinstance(value, Tensor) else [getattr(part, "shape", ()) for part in value]
        if rows and any(shape not in ((), (1,), (rows,)) for shape in shapes):
            raise InputError(
                f"y0 has a start for each of {rows:,} paths, but paths is {paths.count:,}. Make them agree."
            )
        start, centre = Start(value, paths.first), starts.centre_of(value, paths)
    state = replace(state, clock=interval.clock_of(sde))
    return Beginning(state, start, centre, rows, function, arguments, rows_of_arguments)
