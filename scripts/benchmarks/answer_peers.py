"""The seconds that other ways need for a target. Where they are estimated, every doubt goes to the peer."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql
import torch

import ito_noise as ito
from scripts.benchmarks.problems import seconds
from scripts.benchmarks.targets import HESTONS, Target

_TODAY, _DAYS = ql.Date(1, 1, 2030), ql.Thirty360(ql.Thirty360.BondBasis)  # a month is a twelfth of a year
_CALL = ql.PlainVanillaPayoff(ql.Option.Call, 100)


def _market(r: float) -> tuple[Any, Any, Any]:
    ql.Settings.instance().evaluationDate = _TODAY
    rates, dividends = (ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, x, _DAYS)) for x in (r, 0.0))
    return rates, dividends, ql.QuoteHandle(ql.SimpleQuote(100))


def heston(name: str, target: Target, paths: int) -> float:
    """QuantLib's quadratic-exponential step with antithetic paths, scaled from its variance, bias and cost.

    A bias counts only as far as it is certain, and falls like 1 / n² beyond the last n that shows one.
    """
    given, tolerance = HESTONS[name], target.rtol * target.truth
    process = ql.HestonProcess(*_market(given["r"]), *(given[key] for key in ("v0", "kappa", "theta", "xi", "rho")))
    option = ql.VanillaOption(_CALL, ql.EuropeanExercise(_TODAY + ql.Period(int(target.T), ql.Years)))
    growth, runs = math.exp(given["r"] * target.T), []
    for n in (2, 4, 8, 16, 32):
        keywords = {"timeSteps": n, "antitheticVariate": True, "requiredSamples": paths, "seed": n}
        option.setPricingEngine(ql.MCEuropeanHestonEngine(process, "pseudorandom", **keywords))
        cost, error = seconds(option.NPV) / (n * paths), growth * option.errorEstimate()
        runs.append((n, abs(growth * option.NPV() - target.truth) - 2 * error))
    last, bias = max((each for each in runs if each[1] > 0), default=(1, 0))
    n = np.arange(last, 10**4)
    room = tolerance - bias * (last / n) ** 2
    return float((cost * n * paths * (1.96 * error / room) ** 2)[room > 0].min())


def asian(target: Target) -> float:
    """QuantLib with its control variate and Sobol points. It has no interval, so it is told the truth, and is timed
    on the fewest points from which on it stays within the tolerance."""
    rates, dividends, spot = _market(0.0367)
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(_TODAY, ql.NullCalendar(), 0.17801, _DAYS))
    process = ql.BlackScholesMertonProcess(spot, dividends, rates, volatility)
    dates = [_TODAY + ql.Period(i, ql.Months) for i in range(13)]
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0, 0, dates, _CALL, ql.EuropeanExercise(dates[-1]))

    def price(points: int) -> float:
        keywords = {"brownianBridge": True, "controlVariate": True, "requiredSamples": points}
        option.setPricingEngine(ql.MCDiscreteArithmeticAPEngine(process, "lowdiscrepancy", **keywords))
        return option.NPV() * math.exp(0.0367)

    misses = [k for k in range(5, 19) if abs(price(2**k - 1) / target.truth - 1) > target.rtol]
    if 18 in misses:
        raise SystemExit("QuantLib is wrong on the dated Asian.")
    return min(seconds(price, 2 ** (max(misses, default=4) + 1) - 1) for _ in range(5))


def differences(target: Target, paths: int) -> float:
    """Central differences on common random paths in our kernel, with a fitted step, at their best width."""
    assert target.parameter is not None
    x, best = target.parameter, math.inf
    n = 16 if isinstance(target.build(x)[0].y0, tuple) else 1  # where one step is not exact

    def mean(at: float, **keywords: Any) -> float:
        f, payoff = target.build(at)
        return ito.expectation(replace(f, method="auto"), payoff, n, T=target.T, dtype=torch.float64, **keywords).value

    def quotient(h: float, **keywords: Any) -> float:
        up, down = mean(x + h, **keywords), mean(x - h, **keywords)
        return (up - down) / (2 * h) if target.order == 1 else (up + down - 2 * mean(x, **keywords)) / h**2

    for h in x * 2.0 ** -np.arange(3, 8):
        room = target.rtol * abs(target.truth) - abs(quotient(h, paths=32 * paths, sampler="sobol") - target.truth)
        if room > 0:
            spread = np.std([quotient(h, paths=paths, seed=seed, backend="fused") for seed in range(16)], ddof=1)
            cost = seconds(partial(quotient, h, paths=32 * paths, backend="fused")) / 32
            best = min(best, cost * (1.96 * float(spread) / room) ** 2)
    return best
