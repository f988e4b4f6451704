"""Reads from the graphs of the drift and the diffusion what form each component has. docs/equations.md lists them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from ito_noise.compiler import algebra
from ito_noise.compiler.algebra import TIME, Algebra, Sum, powers
from ito_noise.compiler.refusal import Untraceable
from ito_noise.model.checks import graphs, memo, scan
from ito_noise.model.checks.fields import Field
from ito_noise.model.checks.probe import Checked
from ito_noise.model.methods.method import Coefficients

_MOST_COMPONENTS = 32  # as many as a kernel takes


@dataclass(frozen=True)
class Form:
    """Of one component: its drift, and the entries of its row of the diffusion that are not zero, by process."""

    k: int
    drift: Sum
    diffusion: dict[int, Sum]

    @cached_property
    def reads(self) -> frozenset[int]:
        return algebra.inputs(self.drift) | self.diffusion_reads

    @cached_property
    def diffusion_reads(self) -> frozenset[int]:
        return frozenset().union(*map(algebra.inputs, self.diffusion.values()))

    def _loads_have(self, power: float) -> bool:
        return all(powers(each, self.k) == {power} for each in self.diffusion.values())

    @property
    def proportional(self) -> bool:
        """Itself times rates, of which only the drift's may depend on it, and then as a polynomial."""
        own = powers(self.drift, self.k)
        return (
            self._loads_have(1)
            and all(power >= 1 and power % 1 == 0 for power in own)
            and bool(self.diffusion or own == {1})
        )

    @property
    def root(self) -> bool:
        """α(t) + β(t) y, and √y times functions of t."""
        plain = self.reads <= {self.k, TIME} and powers(self.drift, self.k) <= {0, 1}
        return plain and bool(self.diffusion) and self._loads_have(0.5)

    @property
    def steep(self) -> bool:
        return any(1 < power < math.inf for power in powers(self.drift, self.k))

    @property
    def linear(self) -> bool:
        """An affine drift, and noise that the state does not affect."""
        state = self.reads - {TIME}
        degrees = ([algebra.power_of(term, k) for k in state] for term in self.drift)
        return self.diffusion_reads <= {TIME} and all(set(each) <= {0, 1} and sum(each) <= 1 for each in degrees)


@dataclass(frozen=True)
class Structure:
    forms: Sequence[Form]
    roots: dict[int, float]  # those that stay at or above zero as square-root diffusions, each with its size
    relied_on: frozenset[int]  # the forms hold while none of these is negative


def witness(field: Checked) -> tuple[graphs.Witness, bool]:
    """Its graph, and whether that may not tell which tensors carry a gradient."""
    try:
        with torch.enable_grad():
            found, opaque = graphs.of(field), False
    except Untraceable:
        with torch.no_grad():
            found, opaque = graphs.of(field), True
    memo.once(field.transcript.key, (field.role, tuple(found.graph.nodes)), partial(graphs.confirm, field))
    return found, opaque


def _size_of_root(drift: Field, centre: Tensor, form: Form, T: float) -> float | None:
    """A power of two near its values; None if the drift may carry it below zero."""
    k, states = form.k, centre.repeat(2, 1)
    states[:, k] = torch.arange(2, device=centre.device)
    if TIME in form.reads:
        values = scan.along_time(drift, [states[:, None]], T)[1]
    else:
        values = drift(centre.new_zeros(1, 1), states)[:, None]
    at_zero, at_one = values[..., k].detach()
    if not (at_zero >= 0).all():
        return None
    reach = float((at_zero / (at_zero - at_one).abs().clamp(min=1 / T)).max())
    return 2.0 ** math.frexp(max(float(centre[k]), reach) or 1)[1]


def read(equation: Coefficients, lowest: Tensor, T: float) -> Structure | None:
    """lowest is the least start of each component. None if there is no graph."""
    size, m = len(lowest), equation.diffusion.shape[-1]
    if size > _MOST_COMPONENTS:
        return None
    try:
        witnesses = [witness(equation.drift), witness(equation.diffusion)]
    except Untraceable:
        return None
    positive = [k for k, start in enumerate(lowest.tolist()) if start >= 0]
    while True:  # suppose that these stay positive, and drop those whose form then does not prove it
        algebras = [Algebra(each.graph, positive, opaque) for each, opaque in witnesses]
        a, b = ([read.sums[node] for node in each.results] for read, (each, _) in zip(algebras, witnesses, strict=True))
        rows = [
            {k: b[k]} if len(equation.diffusion.shape) == 1 else dict(enumerate(b[k * m :][:m])) for k in range(size)
        ]
        forms = [Form(k, a[k], {j: x for j, x in rows[k].items() if x}) for k in range(size)]
        candidates = [forms[k] for k in positive if forms[k].root and not equation.stratonovich]
        roots = {each.k: found for each in candidates if (found := _size_of_root(equation.drift, lowest, each, T))}
        proved = [k for k in positive if k in roots or forms[k].proportional]
        if proved == positive:
            return Structure(forms, roots, frozenset().union(*(each.relied_on for each in algebras)))
        positive = proved
