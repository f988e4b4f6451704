"""These are the laws of the extremes of a Brownian bridge that starts at 0, as formulas on tensors.

A. N. Borodin and P. Salminen, Handbook of Brownian Motion: Facts and Formulae (2002), lists the distributions.
P. Glasserman, Monte Carlo Methods in Financial Engineering (2004), section 6.4, shows their use in simulation.
"""

import math

import torch
from torch import Tensor

from ito_noise.model.methods.numerics import underflow_guard

_LEAST_SURVIVAL = 2e-7  # A smaller probability of survival would be none in float32, and have no derivative.
_FARTHEST_END = 50  # A bridge that ends more standard deviations away is as good as a straight line.
_BISECTIONS = 5  # With a linear interpolation after them, the joint law of the extremes is right to about 10⁻³.
_SERIES_SWITCH = 0.7  # At this ratio of the variance to the squared width, both series for two barriers give 7 digits.


def nonzero(x: Tensor) -> Tensor:
    """Replaces 0 by 1, for a quotient or a root whose value is not used there."""
    return torch.where(x == 0, 1.0, x)


def _sqrt(x: Tensor) -> Tensor:
    """Returns the square root, with a derivative of 0 and not of infinity at 0."""
    return torch.where(x == 0, 0.0, nonzero(x).sqrt())


def draw_extreme(sign: int, end: Tensor, variance: Tensor, uniform: Tensor) -> Tensor:
    """Returns the maximum if the sign is 1, and the minimum if it is −1.

    The bridge passes x with the probability exp(−2 x (x − end) / variance). Setting that equal to the uniform U gives
    x = (end ± √(end² − 2 variance log U)) / 2.
    """
    root = _sqrt(end.square() - 2 * variance * uniform.log())
    return 0.5 * (end + root if sign > 0 else end - root)


def _minimum_cdf_given_maximum(low: Tensor, maximum: Tensor, end: Tensor) -> Tensor:
    """Returns P(minimum < low | maximum) for a bridge of variance 1.

    With w = maximum − low and g(x) = exp(−2 x (x + end)), the method of images gives the probability of staying
    between the two as Σ_k g(k w) − g(k w − low). We differentiate that in the maximum, and divide by the maximum's
    density, which is 2 (2 maximum − end) exp(−2 maximum (maximum − end)).
    """
    width = maximum - low
    density_exponent = 2 * maximum * (maximum - end)

    def image(weight: int, x: Tensor) -> Tensor:
        return weight * (2 * x + end) * (density_exponent - 2 * x * (x + end)).exp()

    total = torch.zeros_like(end)
    for k in (-3, -2, -1, 1, 2, 3):
        total = total + image(k, k * width)
        # For k = −1 the second term is the 1 that the complement removes, and for k = 3 it is negligible.
        if k not in (-1, 3):
            total = total + image(-k, k * width - low)
    return total / (2 * maximum - end)


def draw_minimum_given_maximum(end: Tensor, variance: Tensor, uniform: Tensor, uniform_of_maximum: Tensor) -> Tensor:
    """Returns the minimum, given the maximum that `draw_extreme` makes from the second uniform.

    The conditional distribution function is inverted by bisection. The search runs over the u in (0, 1) from which
    `draw_extreme` would make the same minimum, since that range is the same on every path.
    """
    deviation = _sqrt(variance)
    unit_end = (end / nonzero(deviation)).clamp(-_FARTHEST_END, _FARTHEST_END)  # of the bridge scaled to variance 1
    maximum = 0.5 * (unit_end + (unit_end.square() - 2 * uniform_of_maximum.log()).sqrt())

    def minimum_at(u: Tensor) -> Tensor:
        return 0.5 * (unit_end - (unit_end.square() - 2 * u.log() + 1e-30).sqrt())

    # u is the middle of a bracket, and the distribution function has these values at the bracket's ends.
    u = 0.5 + torch.zeros_like(unit_end)
    cdf_below = torch.zeros_like(unit_end)
    cdf_above = torch.ones_like(unit_end)
    for bisection in range(_BISECTIONS):
        cdf = _minimum_cdf_given_maximum(minimum_at(u), maximum, unit_end)
        too_low = cdf < uniform
        cdf_below = torch.where(too_low, cdf, cdf_below)
        cdf_above = torch.where(too_low, cdf_above, cdf)
        shift = 2.0 ** -(bisection + 2)
        u = u + torch.where(too_low, torch.full_like(u, shift), -shift)
    share_of_bracket = (uniform - cdf_below) / (cdf_above - cdf_below)
    u = u + (share_of_bracket - 0.5) * 2.0**-_BISECTIONS

    # Only the depth below the lower end is scaled back, since unit_end may have been clamped.
    depth = minimum_at(u.clamp(1e-9, 1)) - unit_end.clamp(max=0)
    return depth * deviation + end.clamp(max=0)


def draw_passage(c: Tensor, d: Tensor, variance: Tensor, normal: Tensor, uniform: Tensor) -> Tensor:
    """Returns the share of the step after which a bridge first meets a barrier, given that it does.

    c and d are the barrier's distances from the start and from the end. Then x = share / (1 − share) is inverse
    Gaussian, with the mean c / d and the shape c² / variance. It is drawn as in J. R. Michael, W. R. Schucany and
    R. W. Haas, Generating random variates using transformations with multiple roots (1976).
    """
    # Fourth powers of lengths follow, so they are taken in a unit that keeps them within the dtype's range.
    scaling = 1 / nonzero(c + d + _sqrt(variance))
    c = c * scaling
    d = d * scaling
    q = 0.5 * normal.square() * (variance * scaling * scaling)

    # The two roots of the paper's quadratic are x = c² / r and x = r / d².
    cd = c * d
    r = cd + q + (q * (q + 2 * cd) + underflow_guard(q)).sqrt()
    earlier_share = c * c / (c * c + r)
    later_share = r / (r + d * d)

    # The smaller root is taken with the probability mean / (mean + x) = r / (r + c d).
    takes_earlier = uniform * (r + cd) <= r
    return torch.where(takes_earlier, earlier_share, later_share)


def log_survival_one_barrier(start: Tensor, end: Tensor, variance: Tensor) -> Tensor:
    """Returns log(1 − exp(−2 start end / variance)), where start and end are the distances from the barrier."""
    log_crossing = (-2 * start * end / variance).clamp(max=-_LEAST_SURVIVAL)
    return (-log_crossing.exp()).log1p()


def _log_survival_by_images(a: Tensor, b: Tensor, v: Tensor) -> Tensor:
    """A bridge from a to b leaves (0, 1) with the probability Σ_k e^(−2(a+k)(b+k)/v) − Σ_{k≠0} e^(−2k(k+b−a)/v)."""
    rate = -2 / v
    terms = [(rate * (a + k) * (b + k)).exp() for k in range(-3, 3)]
    terms += [-(rate * k * (k + b - a)).exp() for k in (-2, -1, 1, 2)]
    crossing = sum(terms[1:], terms[0]).clamp(max=1 - _LEAST_SURVIVAL)
    return (-crossing).log1p()


def _log_survival_by_sines(a: Tensor, b: Tensor, v: Tensor) -> Tensor:
    """A bridge from a to b stays in (0, 1) with probability √(8πv) e^((b−a)²/2v) Σ_n sin(nπa) sin(nπb) e^(−n²π²v/2)."""
    first_sines = ((math.pi * a).sin() * (math.pi * b).sin()).clamp(min=1e-30)
    second_over_first = 4 * (math.pi * a).cos() * (math.pi * b).cos() * (-1.5 * math.pi**2 * v).exp()
    prefactor = first_sines * (1 + second_over_first) * (8 * math.pi * v).sqrt()
    return prefactor.log() + (b - a).square() / (2 * v) - math.pi**2 / 2 * v


def log_survival_two_barriers(start: Tensor, end: Tensor, width: Tensor, variance: Tensor) -> Tensor:
    """Returns the logarithm of the probability that a bridge stays between two barriers that are `width` apart.

    start and end are distances from the same barrier. The series of images converges fast where the barriers are far
    apart, and the series of sines where they are close.
    """
    v = (variance / width.square()).clamp(max=1e6)
    a = start / width
    b = end / width
    by_images = _log_survival_by_images(a, b, v.clamp(1e-12, _SERIES_SWITCH))
    by_sines = _log_survival_by_sines(a, b, v.clamp(min=_SERIES_SWITCH))
    return torch.where(v < _SERIES_SWITCH, by_images, by_sines)
