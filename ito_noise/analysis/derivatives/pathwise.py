"""The pathwise derivative, and its check against one central difference on common random numbers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from ito_noise.analysis.answers.means import Evaluator
from ito_noise.analysis.answers.quantities import Sampler, Single
from ito_noise.analysis.derivatives import parameters, trials
from ito_noise.analysis.derivatives.parameters import Entry
from ito_noise.analysis.derivatives.proof import Direction
from ito_noise.backends.outcome import Outcome
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths

_Found = TypeVar("_Found")

# The check moves the payoff by this share of its spread. About a dozen trial paths then cross a jump of the payoff's
# own size, and the paths that cross a kink make an error of about the same share.
_SHARE = 2**-7
_ON_EACH = 4 * _SHARE  # of the mean change of a path
_ON_AVERAGE = 16 * _SHARE**2  # of the same; the errors at a kink cancel, and that of curvature is of the second order
_STANDARD_ERRORS = 4
_LAST_BITS = 32  # of rounding in each of the two values
_FEW = 16  # entries, in which a kernel's outputs can be differentiated twice
_PROJECTIONS = 4  # random sums of the paths, which tell the scale of each of many entries to a factor of about two
_GOLDEN = (5**0.5 - 1) / 2  # its multiples are far from any simple ratio


def _chained(tangents: Tensor, gradient: Tensor) -> Tensor:
    """Multiplies the tangents, (entries, outputs, paths), by the gradient of a value, (outputs, paths)."""
    total = tangents[:, 0] * gradient[0]
    for output in range(1, len(gradient)):
        total.addcmul_(tangents[:, output], gradient[output])
    return total


@dataclass(frozen=True)
class Derivatives(Single):
    """Its values are the derivatives of each path's payoff, in each entry of the parameters in turn."""

    wrt: Sequence[Tensor] = ()

    def values(self, outcome: Outcome, ratios: Tensor | None) -> Tensor:
        entries = sum(x.numel() for x in self.wrt)
        if outcome.tangents is None or (
            entries <= self.evaluator.payoff.values and len(outcome.tangents.values) <= _FEW
        ):
            return torch.cat(parameters.derivatives(self.weighted(outcome.outputs, ratios), self.wrt)).detach()
        # By the chain rule, from the tangents of the outputs. That takes one backward pass through the payoff for
        # each of its values, however many entries there are.
        outputs = outcome.outputs.detach().requires_grad_()
        values = self.weighted(outputs, ratios)
        direct = torch.stack(parameters.derivatives(values, self.wrt)).detach()
        if not values.requires_grad:
            return direct.flatten(0, 1)
        gradients = [
            torch.autograd.grad(x.sum(), outputs, retain_graph=True, materialize_grads=True)[0] for x in values
        ]
        tangents = outcome.tangents.values
        in_kernel_entries = torch.stack([_chained(tangents, gradient) for gradient in gradients], 1)
        jacobian = parameters.jacobian(outcome.tangents.parameters, self.wrt).to(in_kernel_entries)
        with torch.autocast(outputs.device.type, enabled=False):
            return (direct + torch.tensordot(jacobian, in_kernel_entries, 1)).flatten(0, 1)

    def slopes(self, outcome: Outcome, ratios: Tensor | None, values: Tensor) -> Tensor:
        return values


@dataclass(frozen=True)
class Pathwise:
    """It samples the derivatives with gradients on. Each rank differentiates its own paths."""

    derivatives: Derivatives
    evaluator: Evaluator  # as that of the derivatives, but with the ranks that share the paths

    def each(self, find: Callable[[Evaluator], _Found]) -> list[_Found]:
        with torch.enable_grad():
            return self.derivatives.each(find)

    def on(self, mesh: Mesh, coarser: Mesh | None, paths: Paths, work: float) -> Sampler:
        with torch.enable_grad():
            sampler = self.derivatives.on(mesh, coarser, paths, work)
        entries = sum(x.numel() for x in self.derivatives.wrt)
        return sampler._replace(draw=torch.enable_grad()(sampler.draw), copies=1 + entries)


def _size(values: Tensor) -> Tensor:
    """The root mean square over the paths."""
    return values.double().square().mean(-1).sqrt()


def _scales(values: Tensor, spread: Tensor, wrt: Sequence[Tensor]) -> list[float]:
    """Gives for each entry about the move that changes the paths' values, (values, paths), by their spread."""
    entries = sum(x.numel() for x in wrt)
    with torch.enable_grad():
        relative = values * torch.where(spread > 0, 1 / spread, 0)[:, None]
    if entries <= _PROJECTIONS or not relative.requires_grad:
        sizes = torch.stack([_size(x.detach()).max() for x in parameters.derivatives(relative, wrt)])
        return (1 / sizes).tolist()
    # The gradient of a sum with random signs has the sum of the squared slopes for its mean square (Hutchinson, 1989).
    generator, squares = torch.Generator("cpu").manual_seed(0), []
    for _ in range(_PROJECTIONS):
        signs = torch.randint(2, relative.shape, generator=generator, device="cpu").to(relative) * 2 - 1
        gradients = torch.autograd.grad(relative, wrt, signs, retain_graph=True, materialize_grads=True)
        squares.append(torch.cat([x.flatten().to("cpu", torch.float64) for x in gradients]).square())
    return (torch.stack(squares).mean(0) / values.shape[-1]).rsqrt().tolist()


def _width(entry: Entry, natural: float) -> float:
    """Gives a move that is small beside the entry's natural scale, and beside the entry unless that is next to zero."""
    if not math.isfinite(natural):  # no trial path shows a derivative, so that any move must leave them as they are
        return _SHARE * (abs(entry.value) or 1)
    near_zero = abs(entry.value) < _SHARE * natural
    return _SHARE * (natural if near_zero else min(natural, abs(entry.value)))


def _offsets(
    evaluator: Evaluator, values: Tensor, wrt: Sequence[Tensor], entries: Sequence[Entry]
) -> tuple[list[float], list[float]]:
    """Gives a small move of all entries in a generic direction, and the opposite one, as rounding leaves them."""
    dtype = evaluator.settings.paths.dtype
    spread = _size(values if evaluator.has_no_variance else values - values.mean(-1, keepdim=True))
    ahead, behind = [], []
    for j, (entry, natural) in enumerate(zip(entries, _scales(values, spread, wrt), strict=True)):
        generic = (1 - (j + 1) * _GOLDEN % 1 / 2) / math.sqrt(len(entries))
        width = max(generic * _width(entry, natural), entry.resolution(dtype))
        ahead.append(entry.rounded(width, dtype))
        behind.append(entry.rounded(-width, dtype))
    return ahead, behind


def confirmed(
    evaluator: Evaluator,
    build: Callable[[], Evaluator],
    given: Mesh | None,
    T: float,
    wrt: Sequence[Tensor],
    entries: Sequence[Entry],
) -> Direction | None:
    """Gives a direction in which a central difference agrees with the pathwise derivative, path by path; None if it
    does not. The evaluator was made with gradients on, and `build` makes it anew with the active substitutes."""
    with torch.enable_grad():
        mesh, sample = trials.first_sound(evaluator, given, T)
    if evaluator.smoothed and not evaluator.smoothed.continuous:
        return None
    values = sample.values.detach()
    ahead, behind = _offsets(evaluator, sample.values, wrt, entries)
    ends, end_values = [], []
    for offsets in (ahead, behind):
        try:
            with parameters.moved(entries, offsets):
                ends.append(build())
            end_values.append(trials.drawn(ends[-1], mesh).values.double())
        except trials.REFUSALS:
            return None
    direction = Direction(wrt, entries, [a - b for a, b in zip(ahead, behind, strict=True)], evaluator, ends)
    expected = direction.change(sample.values).double()
    rounding = _LAST_BITS * torch.finfo(evaluator.settings.paths.dtype).eps * values.abs().mean(-1)
    return direction if _agree(end_values[0] - end_values[1], expected, rounding) else None


def _agree(seen: Tensor, expected: Tensor, rounding: Tensor) -> bool:
    """They are the changes of each path, (values, paths). A jump shows as a large error on a few paths, and a wrong
    slope as a small one whose mean is not zero."""
    errors, size = seen - expected, expected.abs().mean(-1)
    on_each = errors.abs().mean(-1) <= _ON_EACH * size + rounding
    noise = _STANDARD_ERRORS * errors.std(-1) / math.sqrt(errors.shape[-1])
    on_average = errors.mean(-1).abs() <= _ON_AVERAGE * size + noise + rounding
    return bool((on_each & on_average).all())
