"""Warns where a derivative taken path by path is not the derivative of the expectation.

That is so where a function jumps at a place that moves with a parameter, and for a second derivative where it has a
kink there. The graph tells where that may be. Each such place is then looked for between pairs of sample points, by
bisection, and the function's values on both sides of it tell whether it is one.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ito_noise._base.checks import Caution, warn
from ito_noise._base.torch_internals import transforms_active
from ito_noise.compiler.passes import questions
from ito_noise.compiler.passes.evaluation import Evaluation
from ito_noise.compiler.refusal import Untraceable
from ito_noise.kernel.operations import Axes, Continuity, row_of
from ito_noise.kernel.program import Node
from ito_noise.model.checks import graphs
from ito_noise.model.checks.probe import Checked

_HALVINGS = 20
_FAR_OUT = 100  # times the sample's values, where a jump is looked for too
_ROUNDING = 1e-5  # of the values beside it: a smaller gap is no jump
_LARGE = 1e-3  # of all the values: a larger gap is no rounding, however few of the pairs meet it
_SHARE_OF_PAIRS = 1 / 16  # must show a smaller gap


class Suspect(NamedTuple):
    """A function that may jump. Each of the points is paired with the one that is as far from the other end."""

    function: Checked
    points: Sequence[Tensor]  # for each argument, (points, 1, ...)
    moving: Sequence[int]  # the arguments that depend on a parameter

    @classmethod
    def on_its_sample(cls, function: Checked, moving: Sequence[int]) -> "Suspect":
        """Takes the function's sample as single points, and the same again further out."""
        batch, points = function.sample[-1].shape[:2], []
        for given in function.sample:
            x = given.expand(*batch, *given.shape[2:]).flatten(0, 1)[:, None]
            is_time = len(given) == 1
            points.append(torch.cat([x, x, x, x if is_time else _FAR_OUT * x]))
        return cls(function, points, moving)

    def between(self, share: Tensor) -> list[Tensor]:
        """Gives the arguments at that share of the way from each point to its partner."""
        shares = (share.reshape(-1, *[1] * (x.ndim - 1)).to(x) for x in self.points)
        return [torch.lerp(x, x.flip(0), part).detach() for x, part in zip(self.points, shares, strict=True)]

    @torch.no_grad()
    def values(self, share: Tensor) -> Tensor:
        results = self.function.all(*self.between(share))
        return torch.cat([x.reshape(len(share), -1).double() for x in results], -1)


def may_jump_in(function: Checked, arguments: Sequence[int]) -> bool:
    """False if the function is known to be continuous in these arguments."""
    if not function.traced.may_jump:
        return False
    try:
        traced = graphs.shaped(function)
    except Untraceable:
        return True
    moving = questions.descendants(traced.graph, traced.nodes, arguments)
    return bool(questions.possible_jumps(traced.graph, traced.nodes, moving))


def _branch(node: Node) -> Callable[[Tensor, Tensor], Tensor] | None:
    """Gives a function that tells from a node's value and its first operand which branch it took, if one is known."""
    row = row_of(node.op)
    if node.dtype.is_complex:
        return None
    if not node.dtype.is_floating_point or (row.continuity is Continuity.UNKNOWN and (row.kernel or row.expansion)):
        return lambda value, operand: value  # it is piecewise constant
    if row.continuity is Continuity.LIPSCHITZ and row.axes is Axes.POINTWISE and row.expansion:
        return lambda value, operand: (
            value == operand.reshape(len(operand), *[1] * (value.ndim - operand.ndim), *operand.shape[1:])
        )
    return None


def _where_branches_change(branches: Callable[[Tensor], Tensor], zero: Tensor) -> tuple[Tensor, Tensor]:
    """Gives for each pair a share of the way at which the branches change, and whether they do."""
    at_start, low = branches(zero), zero

    def differs(share: Tensor) -> Tensor:
        return (branches(share) != at_start).any(-1)

    for halvings in range(1, _HALVINGS + 1):
        middle = low + 2.0**-halvings
        low = torch.where(differs(middle), low, middle)
    return low, differs(zero + 1)


def _where_values_bend(suspect: Suspect, zero: Tensor) -> tuple[Tensor, Tensor]:
    """Gives the same from the values alone, by keeping each time the half that has the largest second difference."""
    low, ends = zero, torch.stack([suspect.values(zero + share) for share in (0, 0.5, 1)])
    sizes, pairs = ends.nan_to_num(0, 0, 0).abs().amax(0) + 1e-300, torch.arange(len(zero), device=zero.device)
    for halvings in range(_HALVINGS):
        quarter = 2.0**-halvings / 4
        first, third = (suspect.values(low + count * quarter) for count in (1, 3))
        values = torch.stack([ends[0], first, ends[1], third, ends[2]])
        half = (values.diff(n=2, dim=0).abs() / sizes).nan_to_num(0, 0, 0).sum(-1).argmax(0)
        low, ends = low + half * quarter, torch.stack([values[half + offset, pairs] for offset in range(3)])
    return low, torch.ones_like(zero, dtype=torch.bool)


def _places(suspect: Suspect, kinks: bool) -> tuple[Tensor, Tensor] | None:
    """Finds for each pair where the function may break, and whether it may. None if the graph shows that it cannot."""
    zero = torch.zeros(len(suspect.points[0]), dtype=torch.float64, device=suspect.points[0].device)
    try:
        traced = graphs.shaped(suspect.function)
    except Untraceable:
        moves = suspect.moving or any(x.requires_grad for x in suspect.function.all(*suspect.function.sample))
        return _where_values_bend(suspect, zero) if moves else None
    graph, nodes = traced.graph, traced.nodes
    moving = questions.descendants(
        graph, nodes, [*suspect.moving, *questions.parameters(graph, nodes)], by_gradient=True
    )
    candidates = {i: _branch(graph.nodes[i]) for i in questions.possible_jumps(graph, nodes, moving, kinks)}
    if None in candidates.values() or not moving.isdisjoint(questions.quotients_of_kinks(graph, nodes)):
        return _where_values_bend(suspect, zero)
    if not candidates:
        return None

    @torch.no_grad()
    def branches(share: Tensor) -> Tensor:
        arguments = suspect.between(share)
        value = Evaluation(graph, lambda node: arguments[node.detail])
        taken = [branch(value(i), value(graph.nodes[i].args[0])) for i, branch in candidates.items() if branch]
        return torch.cat([x.reshape(len(x), -1).double().expand(len(share), -1) for x in taken], -1)

    return _where_branches_change(branches, zero)


def _breaks(suspect: Suspect, kinks: bool) -> bool:
    """True if the function jumps; or, with `kinks`, if its slope does."""
    places = _places(suspect, kinks)
    if places is None:
        return False
    share, crossed = places

    def gap(width: float) -> tuple[Tensor, Tensor]:
        left, middle, right = (suspect.values(share + offset) for offset in (-width, 0, width))
        difference = left + right - 2 * middle if kinks else right - left
        return difference.abs(), torch.maximum(left.abs(), right.abs())

    # As the width shrinks, a jump's gap stays and a kink's shrinks in proportion. A smooth function's shrinks faster.
    (wide, _), (narrow, size) = map(gap, (2.0**-5, 2.0**-8) if kinks else (2.0**-12, 2.0**-16))
    found = (narrow > wide / (16 if kinks else 2)) & (narrow > _ROUNDING * size) & crossed[:, None]
    if int(found.any(-1).sum()) > int(_SHARE_OF_PAIRS * int(crossed.sum())):
        return True
    return not kinks and bool((found & (narrow > _LARGE * size.nan_to_num(0, 0).amax(0))).any())


def _first_that_breaks(suspects: Sequence[Suspect], kinks: bool) -> str | None:
    for suspect in suspects:
        with contextlib.suppress(Exception), torch.enable_grad():  # it may refuse the points in between
            if (kinks or suspect.function.traced.may_jump_anywhere) and _breaks(suspect, kinks):
                return suspect.function.role
    return None


def jumps(role: str) -> Caution:
    text = (
        f"The {role} jumps at a place that moves with a parameter, and the gradient misses what the jump contributes."
    )
    return Caution("jump", f"{text} ito_noise.sensitivity gives the derivative with it.")


def jump(suspects: Sequence[Suspect]) -> list[Caution]:
    """Gives the warning for the first of these functions that jumps, if one does."""
    if transforms_active() or not torch.is_grad_enabled():
        return []
    role = _first_that_breaks(suspects, kinks=False)
    return [jumps(role)] if role else []


class _Context(Protocol):
    suspects: Callable[[], Sequence[Suspect]]
    is_gradient: bool
    anchor: Tensor | None


class _Watched(torch.autograd.Function):
    """This is the identity. When a derivative of its gradient is taken, it looks for a kink."""

    @staticmethod
    def forward(ctx: _Context, x: Tensor, suspects: Callable[[], Sequence[Suspect]], anchor: Tensor | None) -> Tensor:
        ctx.suspects, ctx.is_gradient = suspects, anchor is not None
        ctx.anchor = x if anchor is None else None
        return x.clone()

    @staticmethod
    def backward(ctx: _Context, gradient: Tensor) -> tuple[Tensor, None, None]:
        if not ctx.is_gradient and torch.is_grad_enabled():
            gradient = _Watched.apply(gradient, ctx.suspects, ctx.anchor)
        elif ctx.is_gradient and (role := _first_that_breaks(ctx.suspects(), kinks=True)):
            text = (
                f"The {role} has a kink, and a second derivative misses what the kink contributes. "
                "ito_noise.sensitivity with order=2 gives the derivative with it."
            )
            warn(Caution("kink", text))
        return gradient, None, None


def watched(result: Tensor, suspects: Callable[[], Sequence[Suspect]]) -> Tensor:
    """Returns the result in a form that warns if it is differentiated twice across a kink."""
    if not result.requires_grad or transforms_active():
        return result
    is_dual = torch.autograd.forward_ad.unpack_dual(result).tangent is not None
    return result if is_dual else _Watched.apply(result, suspects, None)
