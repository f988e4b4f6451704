"""Itô integrals under noisy information.

The public surface is `__all__` here and in the modules that it lists. Everything else may change.
"""

import sys as _sys

from ito_noise import drivers, integrands, noise, payoffs
from ito_noise._api.brownian import BrownianPath
from ito_noise._api.data import measured_integral, read_record
from ito_noise._api.estimates import expectation, plan, sensitivity, strong_error, weak_error
from ito_noise._api.paths import brownian_increments, integrate, running_integral, solve
from ito_noise._base.checks import InputError, ResultWarning
from ito_noise.analysis.curves.planner import Choice, Plan
from ito_noise.analysis.curves.reading import ErrorCurve
from ito_noise.analysis.samples.intervals import Estimate
from ito_noise.events import Jumps, Walls
from ito_noise.integrands import Integrand
from ito_noise.quadrature import riemann_maruyama
from ito_noise.sde import SDE, RandomStart
from ito_noise.storage.table import load_results

__version__ = "0.1.0"

__all__ = [
    "BrownianPath",
    "Choice",
    "ErrorCurve",
    "Estimate",
    "InputError",
    "Integrand",
    "Jumps",
    "Plan",
    "RandomStart",
    "ResultWarning",
    "SDE",
    "Walls",
    "brownian_increments",
    "drivers",
    "expectation",
    "integrands",
    "integrate",
    "load_results",
    "measured_integral",
    "noise",
    "payoffs",
    "plan",
    "read_record",
    "riemann_maruyama",
    "running_integral",
    "sensitivity",
    "solve",
    "strong_error",
    "weak_error",
]

# A pickle names the file that a class had when it was written.
_MOVED = {
    "_checks": "_base.checks",
    "_disturbance": "_noise.disturbance",
    "analysis.intervals": "analysis.samples.intervals",
    "analysis.planner": "analysis.curves.planner",
    "analysis.record": "analysis.records.record",
}
_sys.modules.update({f"{__name__}.{old}": _sys.modules[f"{__name__}.{new}"] for old, new in _MOVED.items()})
