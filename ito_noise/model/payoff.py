"""A payoff, checked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ito_noise import payoffs
from ito_noise._base.checks import InputError
from ito_noise._base.first_call import with_gradients
from ito_noise._base.torch_internals import readable
from ito_noise.model.checks import probe
from ito_noise.model.checks.discontinuities import Suspect
from ito_noise.model.checks.fields import State
from ito_noise.model.checks.recorder import Recorder
from ito_noise.model.path import statistics
from ito_noise.model.scheme import Problem, Statistic


def _require_components(wanted: Sequence[object], size: int) -> None:
    """A payoff with a value for each component would take the first one's statistic for that of each."""
    for each in wanted:
        if getattr(each, "component", None) is payoffs.FIRST or (isinstance(each, payoffs.Average) and not each.of):
            name = type(each).__name__
            remedy = "Average(lambda t, y: y[..., 0])" if name == "Average" else f"{name}(component=0)"
            raise InputError(
                f"The state has {size} components and so has the payoff, but {name} is of one component. Say which, "
                f"as in {remedy}, and list one for each component that you need."
            )


def _sample(statistic: Statistic, y: Tensor, shift: int, T: float) -> Tensor:
    """Likely values, (paths, its outputs)."""
    if isinstance(statistic, statistics.Passage):
        return torch.linspace(0.02 * T, 0.98 * T, len(y), dtype=y.dtype, device=y.device).roll(shift)[:, None]
    component = statistic.state_index if isinstance(statistic, statistics.Dated) else 0
    paths, values = (torch.arange(size, device=y.device) for size in (len(y), math.prod(statistic.shape)))
    return y[(paths[:, None] - shift - values) % len(y), component]


@dataclass(frozen=True)
class Payoff(probe.UserFunction):
    state: State
    statistics: tuple[Statistic, ...]
    sample: Sequence[Tensor]  # one tensor, (paths, 1, outputs)
    columns: bool = False  # a plain number is passed as (paths, 1), so that it broadcasts against a row of strikes
    values: int = 1  # how many it gives for each path

    @classmethod
    def for_problem(cls, given: object, problem: Problem, T: float) -> "Payoff":
        function, wanted = (given.function, given.statistics) if isinstance(given, payoffs.OfPath) else (given, ())
        if isinstance(function, type) or not callable(function):
            raise InputError(f"payoff must be a function of a tensor, such as payoffs.Put(strike=2.0); got {given!r}.")
        state, y = problem.state, problem.sample
        if isinstance(function, payoffs.Option):
            state = replace(state, form="tuple", axes=())
            if isinstance(function.strike, Tensor) and function.strike.ndim:
                function = replace(function, strike=function.strike.to(y.device))
        found = tuple(statistics.build_statistic(each, problem, T) for each in wanted)
        probe.check_signature(function, "payoff", [*state.names, *(type(each).__name__.lower() for each in wanted)])
        sample = torch.cat([y, *(_sample(each, y, 1 + i, T) for i, each in enumerate(found))], -1)[:, None]
        recorder = Recorder(function, rank=1, takes_time=False)
        payoff = cls(recorder.function, "payoff", state, found, [sample])
        with torch.no_grad(), probe.explaining("payoff", y):
            try:
                with_gradients(lambda: payoff.all(sample[:2].clone())), payoff.all(sample[:3])
            except (InputError, IndexError, RuntimeError):
                payoff = replace(payoff, columns=True)
            values = replace(payoff, function=recorder).all(sample)[0]
        payoff = replace(payoff, values=values.shape[-1], graph=recorder.traced())
        if state.form == "tensor" and values.shape[-1] == state.size > 1:
            _require_components(wanted, state.size)
        probe.require_elementwise(payoff, [sample])
        return payoff

    @property
    def row(self) -> bool:
        """True if it gives several values."""
        return self.values > 1

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its mean. A value for each component has the shape of the state."""
        if not self.row:
            return ()
        return self.state.shape if self.values == self.state.size else (self.values,)

    @property
    def places(self) -> list[int | slice]:
        """Of each statistic among the outputs."""
        found, place = list[int | slice](), self.state.size
        for each in self.statistics:
            count = math.prod(each.shape)
            found.append(slice(place, place + count) if each.shape else place)
            place += count
        return found

    @property
    def passages(self) -> list[int | slice]:
        pairs = zip(self.places, self.statistics, strict=True)
        return [place for place, each in pairs if isinstance(each, statistics.Passage)]

    def all(self, *args: Tensor) -> list[Tensor]:
        """From (paths, 1, outputs) to (paths, 1, k)."""
        outputs, paths = args[0].clone()[:, 0], len(args[0])
        state, seen = self.state.arguments(outputs[:, : self.state.size]), [outputs[:, x] for x in self.places]
        seen = [
            x.unflatten(1, each.shape) if len(each.shape) > 1 else x
            for x, each in zip(seen, self.statistics, strict=True)
        ]
        if not (clock := self.state.clock).is_plain:  # A passage that never happens stays infinite.
            pairs = zip(seen, self.statistics, strict=True)
            seen = [(clock.start + clock.sign * x) if isinstance(each, statistics.Passage) else x for x, each in pairs]
        if self.columns:
            state, seen = [x[:, None] if x.ndim == 1 else x for x in state], [x[:, None] for x in seen]
        result = self.call(*state, *seen)
        if isinstance(result, int | float | np.number | np.ndarray):
            result = torch.as_tensor(result, dtype=outputs.dtype, device=outputs.device)
        if not isinstance(result, Tensor) or result.is_complex():
            raise InputError(
                f"The payoff must return a real tensor; it returned {getattr(result, 'dtype', type(result).__name__)}. "
                "For several values use torch.stack([...], -1)."
            )
        result = result.expand(paths) if result.ndim == 0 else result
        if paths and not result.numel():
            raise InputError(
                f"The payoff returned no values: its shape is {tuple(result.shape)} for {paths} paths. It must give "
                "at least one value for each path. Look for an empty row of strikes, an empty slice or a mask."
            )
        is_field = bool(self.state.axes) and result.shape[1:] == self.state.axes
        if len(result) != paths or not (is_field or result.shape[1:-1].numel() == 1):
            raise InputError(
                f"The payoff returned shape {tuple(result.shape)} for {paths} paths. It must be a function of each "
                "element alone, with one value for each path or a last axis of several."
            )
        return [result.reshape(paths, 1, -1).to(outputs)]

    def __call__(self, outputs: Tensor) -> Tensor:
        """From (outputs, paths) to (k, paths)."""
        values = self.all(outputs.T[:, None])[0][:, 0].T
        if self.passages:  # such a time may be infinite
            passages = self.passages
            outputs = outputs[[i for i in range(len(outputs)) if i not in passages]]
        if outputs.is_cpu and readable(outputs) and math.isfinite(outputs.detach().sum()):
            return values
        # A payoff such as the put would turn an infinite state into an innocent zero.
        return torch.where(outputs.sum(0).isfinite(), values, torch.nan)

    def suspect(self, outputs: Tensor) -> Suspect:
        """On these paths, with the least paired with the largest, and each with those at other distances."""
        points, each = outputs.detach().T.nan_to_num(0, 0, 0), max(128 // len(outputs), 4)
        places = torch.arange(2 * each, device=points.device) * (len(points) - 1) // (2 * each - 1)
        order = points[:, :32].argsort(0)[places]
        others = [order.flip(0), order.roll(each, 0), order.roll(each // 4, 0), order.roll(1, 0)]
        chosen = points[torch.cat([order.flatten().repeat(len(others)), torch.cat(others).flatten().flip(0)])]
        return Suspect(self, [chosen[:, None]], [0] * outputs.requires_grad)
