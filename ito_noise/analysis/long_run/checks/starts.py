"""Tests whether the mean of a chain still depends on where it began.

A component may stay unmixed while the payoff seems settled, as an angle does, or a position between two wells that are
alike. That is harmless only if the payoff does not depend on the start. So every second chain begins in an outlying
state, and the covariance of the chains' means with their starts shows a dependence as small as the answer's own error.
"""

import math

import torch
from torch import Tensor

from ito_noise.analysis.samples.intervals import for_many
from ito_noise.analysis.samples.moments import Moments

_OUTLYING = 8  # states. If fewer chains lie in another well, the search for wells finds it.
_DEPENDS = 3  # standard errors. The bias may be as large as the covariance, and a false alarm lengthens the chains.


def _standardised(x: Tensor) -> Tensor:
    return ((x - x.mean(0)) / x.std(0)).nan_to_num(0, 0, 0)


def outlying(states: Tensor, components: list[int]) -> Tensor:
    """Gives the states that lie furthest from the mean in these components."""
    distances = _standardised(states[:, components].double()).norm(dim=-1)
    return states[distances.argsort(descending=True, stable=True)[:_OUTLYING]]


def alternating(states: Tensor, others: Tensor) -> Tensor:
    """Replaces every second state by the others in turn."""
    starts = states.clone()
    starts[1::2] = others[torch.arange(len(states) // 2, device="cpu") % len(others)]
    return starts


def features(starts: Tensor) -> Tensor:
    """Standardises these components of the starts, (chains, components), and their squares."""
    plain = _standardised(starts.double())
    return torch.cat([plain, _standardised(plain.square())], -1)


def products(deviations: Tensor, of_starts: Tensor) -> Moments:
    """Gives the products of the chains' deviations from the usual means, (values, chains), with their features."""
    return Moments.from_samples((deviations[:, None] * of_starts.T).flatten(0, 1), None, joint=False)


def still_matter(found: Moments) -> bool:
    errors = found.spreads / math.sqrt(found.count)
    return bool((abs(found.means) > for_many(_DEPENDS, len(errors)) * errors).any())
