"""The form of each component is read from the graphs of the drift and the diffusion. docs/methods.md lists them."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ito_noise.compiler.passes import algebra
from ito_noise.compiler.passes.algebra import TIME, Algebra, Sum, powers
from ito_noise.compiler.passes.alike import Patterns
from ito_noise.compiler.passes.lowering import Lowered
from ito_noise.compiler.refusal import Untraceable
from ito_noise.model.blocks import Blocks
from ito_noise.model.checks import graphs, scan
from ito_noise.model.checks.fields import Field
from ito_noise.model.methods.method import Coefficients

_FEW_COMPONENTS = 8  # More are taken in blocks, and the kernel then has code for so many blocks at most.
_MOST_SINGLES = 32  # components are taken one by one if they form no such blocks. An unrolled kernel takes no more.


@dataclass(frozen=True)
class Form:
    """A form holds the coefficients of component k, or of each member of block k, as sums of monomials."""

    k: int
    drift: Sum
    diffusion: dict[int, Sum]  # b_kj for each process j where it is not zero

    @cached_property
    def reads(self) -> frozenset[int]:
        """Returns the components on which the drift or the diffusion depends, with TIME if one depends on t."""
        return algebra.inputs(self.drift) | self.diffusion_reads

    @cached_property
    def diffusion_reads(self) -> frozenset[int]:
        return frozenset().union(*map(algebra.inputs, self.diffusion.values()))

    def _diffusion_has_power(self, power: float) -> bool:
        return all(powers(entry, self.k) == {power} for entry in self.diffusion.values())

    @property
    def proportional(self) -> bool:
        """True if dY = Y (μ dt + σ dW), where σ does not depend on Y, and μ at most as a polynomial.

        Without a diffusion, μ must not depend on Y either.
        """
        drift_powers = powers(self.drift, self.k)
        if not self.diffusion:
            return drift_powers == {1}
        rate_is_polynomial = all(power >= 1 and power % 1 == 0 for power in drift_powers)
        return self._diffusion_has_power(1) and rate_is_polynomial

    @property
    def root(self) -> bool:
        """True if dY = (α(t) + β(t) Y) dt + ξ(t) √Y dW."""
        stands_alone = self.reads <= {self.k, TIME}
        drift_is_affine = powers(self.drift, self.k) <= {0, 1}
        return stands_alone and drift_is_affine and bool(self.diffusion) and self._diffusion_has_power(0.5)

    @property
    def steep(self) -> bool:
        """True if the drift has a power of Y above the first, as Y − Y³ does."""
        return any(1 < power < math.inf for power in powers(self.drift, self.k))

    @property
    def linear(self) -> bool:
        """True if the drift is affine in the state and the noise is additive."""
        if not self.diffusion_reads <= {TIME}:
            return False
        components = self.reads - {TIME}
        for term in self.drift:
            degrees = [algebra.power_of(term, k) for k in components]
            if not set(degrees) <= {0, 1} or sum(degrees) > 1:
                return False
        return True


@dataclass(frozen=True)
class Structure:
    """A structure holds the forms of all the components of an equation."""

    blocks: Blocks
    forms: Sequence[Form]  # for each block
    roots: dict[int, float]  # the square-root diffusions that cannot turn negative, each with a typical value
    relied_on: frozenset[int]  # The forms hold while none of these components is negative.

    def form_of(self, component: int) -> Form:
        return self.forms[self.blocks.of_component[component]]


def _size_of_root(drift: Field, centre: Tensor, form: Form, members: np.ndarray, T: float) -> float | None:
    """Returns a power of two near the values of a square-root diffusion, or None if its drift may make it negative."""
    states = centre.repeat(2, 1)
    states[:, members] = torch.arange(2, device=centre.device).to(centre)[:, None]
    if TIME in form.reads:
        values = scan.along_time(drift, [states[:, None]], T)[1]
    else:
        values = drift(centre.new_zeros(1, 1), states)[:, None]
    at_zero, at_one = values[..., members].detach()  # α and α + β
    if not (at_zero >= 0).all():
        return None
    # The drift takes the component to about α / |β|, or to α T if it has no time to settle.
    reversion_rate = (at_zero - at_one).abs().clamp(min=1 / T)
    level = float((at_zero / reversion_rate).max())
    size = max(float(centre[members].max()), level) or 1
    _, exponent = math.frexp(size)
    return 2.0**exponent


def _forms(drift: Sequence[Sum], diffusion: Sequence[Sum], is_diagonal: bool) -> list[Form]:
    """Sorts the entries of the coefficients by component. Those of the diffusion come row by row."""
    forms, width = [], len(diffusion) // len(drift)
    for k, own_drift in enumerate(drift):
        row = {k: diffusion[k]} if is_diagonal else dict(enumerate(diffusion[k * width : (k + 1) * width]))
        forms.append(Form(k, own_drift, {process: entry for process, entry in row.items() if entry}))
    return forms


def _in_blocks(equation: Coefficients, size: int) -> tuple[Blocks, list[Lowered]] | None:
    """Finds the fewest blocks within which all coefficients have one pattern, and the graph of those patterns.

    It begins with one block, and splits blocks until their patterns no longer differ. None if that takes too many.
    """
    flat = [graphs.flattened(equation.drift), graphs.flattened(equation.diffusion)]
    widths, blocks = (1, math.prod(equation.diffusion.shape[1:])), np.zeros(size, int)
    while blocks.max() < _FEW_COMPONENTS:
        patterns = [Patterns(*each, blocks) for each in flat]
        rows = [each.of_rows(width) for each, width in zip(patterns, widths, strict=True)]
        keys = np.ravel_multi_index([blocks, *rows], [x.max() + 1 for x in (blocks, *rows)])
        _, firsts, finer = np.unique(keys, return_index=True, return_inverse=True)
        if len(firsts) == blocks.max() + 1:
            return Blocks(blocks), [
                each.lowered(row[firsts].tolist()) for each, row in zip(patterns, rows, strict=True)
            ]
        blocks = np.argsort(np.argsort(firsts))[finer]
    return None


def _graphs(equation: Coefficients, size: int) -> tuple[Blocks, list[Lowered]] | None:
    """Returns the blocks, and the scalar graphs of the drift and the diffusion with an input for each block."""
    with contextlib.suppress(Untraceable):
        if size > _FEW_COMPONENTS and (found := _in_blocks(equation, size)):
            return found
    with contextlib.suppress(Untraceable):
        if size <= _MOST_SINGLES:
            return Blocks.singles(size), [graphs.confirmed(equation.drift), graphs.confirmed(equation.diffusion)]
    return None


def read(equation: Coefficients, lowest: Tensor, T: float) -> Structure | None:
    """Reads the forms of an equation, given the least start of each component. Returns None if they cannot be read."""
    if equation.drift.arguments:  # Each path may have a form of its own.
        return None
    if (found := _graphs(equation, len(lowest))) is None:
        return None
    blocks, coefficients = found
    is_diagonal = len(equation.diffusion.shape) == 1
    may_have_roots = not equation.stratonovich and (is_diagonal or blocks.are_singles)
    starts = np.array(lowest.tolist())
    positive = [k for k, members in enumerate(blocks.members) if starts[members].min() >= 0]
    while True:  # Suppose that these stay positive, and drop those whose form then does not prove it.
        drift, diffusion = (Algebra(graph, positive) for graph in coefficients)
        forms = _forms(drift.results, diffusion.results, is_diagonal or not blocks.are_singles)
        candidates = [forms[k] for k in positive if forms[k].root and may_have_roots]
        sizes = {form.k: _size_of_root(equation.drift, lowest, form, blocks.members[form.k], T) for form in candidates}
        roots = {k: size for k, size in sizes.items() if size}
        proved = [k for k in positive if k in roots or forms[k].proportional]
        if proved == positive:
            return Structure(blocks, forms, roots, frozenset(drift.relied_on | diffusion.relied_on))
        positive = proved
