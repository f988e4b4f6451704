"""Itô integrals under noisy information.

The public surface is `__all__` here and in the modules that it lists. Everything else may change.
"""

from ito_noise import drivers, integrands, noise, payoffs
from ito_noise._api import brownian_increments, expectation, integrate, strong_error, weak_error
from ito_noise._checks import InputError, ResultWarning
from ito_noise.analysis.curves import ErrorCurve
from ito_noise.analysis.intervals import Estimate
from ito_noise.integrands import Integrand
from ito_noise.quadrature import riemann_maruyama

__version__ = "0.1.0"

__all__ = [
    "ErrorCurve",
    "Estimate",
    "InputError",
    "Integrand",
    "ResultWarning",
    "brownian_increments",
    "drivers",
    "expectation",
    "integrands",
    "integrate",
    "noise",
    "payoffs",
    "riemann_maruyama",
    "strong_error",
    "weak_error",
]
