"""Elementary functions as branch-free polynomials, since a call to libm would serve one path at a time.

tests/kernel/test_elementary.py holds each to its bound, which docs/benchmarks.md lists. None relies on fma rounding
once.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

from ito_noise.kernel.coefficients import ATAN, COS, ERF, ERFC, ERFCX, EXP, LOG, QUANTILE, SIN
from ito_noise.kernel.emitter import FLOATS, Value


def _pieces(digits: str, bits: int, count: int) -> list[float]:
    """A constant as a sum of floats, all but the last so short that small multiples are exact (Cody and Waite)."""
    rest, pieces = Fraction(digits), []
    for _ in range(count - 1):
        mantissa, exponent = math.frexp(rest)
        pieces.append(math.ldexp(round(mantissa * 2**bits), exponent - bits))
        rest -= Fraction(pieces[-1])
    return [*pieces, float(rest)]


_LN2_DIGITS = "0.69314718055994530941723212145817656807550013436026"
_PI_DIGITS = "3.14159265358979323846264338327950288419716939937511"
_LN2 = {"f32": _pieces(_LN2_DIGITS, 15, 2), "f64": _pieces(_LN2_DIGITS, 40, 2)}
_PI = {"f32": _pieces(_PI_DIGITS, 11, 4), "f64": _pieces(_PI_DIGITS, 30, 3)}
_SINE_RANGE = {"f32": 6000.0, "f64": 6e6}  # as far as the multiples of those pieces of π are exact
_EXP_RANGE = {"f32": (-104.0, 89.0), "f64": (-746.0, 710.0)}  # beyond it the result is 0 or infinite
_ERF_ONE = {"f32": 4.0, "f64": 6.0}  # beyond it erf rounds to 1


def _horner(x: Value, coefficients: Sequence[float]) -> Value:
    result = x.k.constant(coefficients[-1], x.type)
    for coefficient in reversed(coefficients[:-1]):
        result = x.k.fma(result, x, coefficient)
    return result


def _magic(x: Value) -> float:
    """Adding this leaves no bits for a fraction, and so rounds to a whole number."""
    return 1.5 * 2.0 ** FLOATS[x.type].mantissa


def _minus_multiple(x: Value, multiple: Value, pieces: Sequence[float]) -> Value:
    for piece in pieces:
        x = x.k.fma(multiple, -piece, x)
    return x


def _in_octaves(x: Value, low: float) -> tuple[Value, Value]:
    """(whole, r) with x = whole · ln 2 + r and |r| ≤ ln 2 / 2."""
    x = x.at_least(low).at_most(_EXP_RANGE[x.type][1])
    whole = x.k.fma(x, 1 / math.log(2), _magic(x)) - _magic(x)
    return whole, _minus_multiple(x, whole, _LN2[x.type])


def exp(x: Value, correction: Value | None = None) -> Value:
    whole, r = _in_octaves(x, _EXP_RANGE[x.type][0])
    return x.k.ldexp(_horner(r if correction is None else r + correction, (1, 1, *EXP[x.type])), whole)


def expm1(x: Value) -> Value:
    k = x.k
    whole, r = _in_octaves(x, -40.0)
    one = k.widen(k.constant(1, x.type))
    return k.ldexp(k.fma(r * r, _horner(r, EXP[x.type]), r) + (1 - k.ldexp(one, -whole)), whole)


def _log_parts(x: Value, scale: int = 0) -> tuple[Value, Value]:
    """(e, f) with x · 2^scale = 2^e (1 + f) and 1 + f in [√½, √2), for a positive normal x."""
    info = FLOATS[x.type]
    root_half = x.k.constant(math.sqrt(0.5), x.type).bits
    shifted = x.bits - (root_half - (scale << info.mantissa))
    fraction = ((shifted & (2**info.mantissa - 1)) + root_half).view(x.type) - 1
    return (shifted >> info.mantissa).to("i32").to(x.type), fraction


def _log_tail(f: Value) -> Value:
    """log(1 + f) − f."""
    if f.type == "f32":
        return f * f * _horner(f, LOG["f32"])
    s = f / (f + 2)
    z = s * s
    return s * f.k.fma(z, _horner(z, LOG["f64"]), -f)


def _log_terms(x: Value) -> tuple[Value, Value, Value]:
    """Three terms of falling size that add up to log x. The first two are exact."""
    k, info = x.k, FLOATS[x.type]
    subnormal = x < 2.0 ** (1 - info.bias)
    e, f = _log_parts(k.where(subnormal, x * 2.0**info.mantissa, x))
    e = k.where(subnormal, e - info.mantissa, e)
    high, low = _LN2[x.type]
    return e * high, f, k.fma(e, low, _log_tail(f))


def _log_limits(x: Value, result: Value) -> Value:
    k = x.k
    return k.where(
        x > 0, k.where(x < math.inf, result, x), k.where(x.equals(0), k.constant(-math.inf, x.type), math.nan)
    )


def log(x: Value) -> Value:
    first, second, third = _log_terms(x)
    return _log_limits(x, first + (second + third))


def log1p(x: Value) -> Value:
    u = x + 1
    first, second, third = _log_terms(u)
    lost = (x - (u - 1)) / u  # what rounding 1 + x took from the logarithm
    return _log_limits(u, first + (second + (third + lost)))


def _sine(x: Value, name: str) -> Value:
    """sin or cos, by way of sin on [−π/2, π/2]."""
    k = x.k
    if not k.cheap_branches:
        return k.unary(name, x)
    turns = x * (1 / math.pi) + (0.5 if name == "cos" else 0.0) + _magic(x)
    r = _minus_multiple(x, turns - _magic(x) - (0.5 if name == "cos" else 0.0), _PI[x.type])
    z = r * r
    odd = turns.bits << (31 if x.type == "f32" else 63)
    result = k.variable((r * _horner(z, (1, *SIN[x.type]))).flipped(odd))
    far = abs(x) > _SINE_RANGE[x.type]
    with k.when(k.any(far)):
        result.set(k.where(far, k.unary(name, x), result.get()))
    return result.get()


def sin(x: Value) -> Value:
    return _sine(x, "sin")


def cos(x: Value) -> Value:
    return _sine(x, "cos")


def tanh(x: Value) -> Value:
    grown = expm1(abs(x).at_most(20.0) * 2)
    return (grown / (grown + 2)).flipped(x.sign_bit)


def sigmoid(x: Value) -> Value:
    return 1 / (exp(-x) + 1)


def erf(x: Value) -> Value:
    k, top = x.k, _ERF_ONE[x.type]
    a = abs(x).at_most(top)
    near = a * _horner(a * a, ERF[x.type])
    far = 1 - exp(_horner(k.fma(a, 2 / (top - 1), -(top + 1) / (top - 1)), ERFC[x.type]) - a * a)
    return k.where(a < 1, near, far).flipped(x.sign_bit)


def erfc(x: Value) -> Value:
    """exp(−a²) / (1 + 2a) times a function near 1, with a = |x|. The square is kept in two parts, for the far tail."""
    k, a = x.k, abs(x).at_most(28.0)
    (high, low), square = _halves(a), a * a
    near_one = _horner((a - 3) / (a + 3), ERFCX[x.type])
    tail = exp(-square, (square - high * high) - low * (a + high))
    tail = k.fma(tail, near_one, tail) / k.fma(a, 2, 1)
    return k.where(x < 0, 2 - tail, tail)


def atan(x: Value) -> Value:
    k, a = x.k, abs(x)
    r = k.where(a > 1, 1 / a, a)
    near = k.fma(r * r * r, _horner(r * r, ATAN[x.type]), r)
    return k.where(a > 1, math.pi / 2 - near, near).flipped(x.sign_bit)


def _half_exp(a: Value) -> Value:
    """exp(a) / 2, which is finite a little longer than exp(a)."""
    top = _EXP_RANGE[a.type][1]
    whole, r = _in_octaves(a.k.where(a > top - 2, a - 1, a), 0.0)
    half = a.k.ldexp(_horner(r, (1, 1, *EXP[a.type])), whole - 1)
    return a.k.where(a > top - 2, half * math.e, half)


def cosh(x: Value) -> Value:
    half = _half_exp(abs(x))
    return half + 0.25 / half


def sinh(x: Value) -> Value:
    grown = expm1(abs(x).at_most(20.0))
    return x.k.where(abs(x) < 20, 0.5 * (grown + grown / (grown + 1)), _half_exp(abs(x))).flipped(x.sign_bit)


def asinh(x: Value) -> Value:
    k, a = x.k, abs(x)
    far = a > 1e9  # where a² + 1 is a², and may overflow
    size = log1p(k.where(far, a, a + a * a / (1 + k.unary("sqrt", k.fma(a, a, 1)))))
    return k.where(far, log(a) + math.log(2), size).flipped(x.sign_bit)


def _halves(x: Value) -> tuple[Value, Value]:
    high = (x.bits & -(2 ** (27 if x.type == "f64" else 12))).view(x.type)
    return high, x - high


def _positive_power(x: Value, y: Value) -> Value:
    """exp(y log x). The exponent needs more digits than the result, so it is a float64, or a pair of them."""
    if x.type == "f32":
        return exp(y.to("f64") * log(x.to("f64"))).to("f32")
    first, second, third = _log_terms(x)
    rough = first + second
    rest = (second - (rough - first)) + third
    high = rough + rest
    low = rest - (high - rough)
    product = y * _log_limits(x, high)
    (a, b), (c, d) = _halves(y), _halves(high)
    error = (((a * c - product) + a * d + b * c) + b * d) + y * low  # Dekker's exact product
    return exp(product, x.k.where(abs(product) < 750, error, 0))


def power(x: Value, y: Value) -> Value:
    """x^y, with the special cases of C's pow."""
    k = x.k
    size = k.where(abs(x).equals(1) & y.equals(y), 1, _positive_power(abs(x), y))
    whole = k.unary("floor", y).equals(y)
    odd = whole & k.unary("floor", y * 0.5).differs(y * 0.5)
    result = k.where(odd, size.flipped(x.sign_bit), size)
    result = k.where((x < 0) & (x > -math.inf) & ~whole, math.nan, result)
    return k.where(y.equals(0) | x.equals(1), 1, result)


def box_muller(first: Value, second: Value, real: str) -> list[Value]:
    """The two normals of ito_noise.paths.philox.box_muller."""
    k = first.k
    e, f = _log_parts((first | 1).to("f32").to(real), scale=-32)
    rest = f * _horner(f, [-2 * c for c in (1, *LOG[real])]) if real == "f32" else (f + _log_tail(f)) * -2
    radius = k.unary("sqrt", k.fma(e, -2 * math.log(2), rest))
    radius = radius.flipped(first.view("i32") << 31 if real == "f32" else first.to("i64") << 63)
    angle = second.view("i32").to(real) * (math.pi * 2.0**-32)
    z = angle * angle
    return [radius * _horner(z, (1, *COS[real])), radius * angle * _horner(z, (1, *SIN[real]))]


def normal_quantile(word: Value, real: str) -> Value:
    """Φ⁻¹((word + ½) / 2³²). With p the smaller tail, it is 1 − 2p times a smooth function of log 4p(1 − p)."""
    k, upper = word.k, word.view("i32") >> 31
    twice = k.fma((word.view("i32") ^ upper).to(real), 2.0**-31, 2.0**-32)
    e, f = _log_parts(twice * (2 - twice))
    root = k.unary("sqrt", 4 - k.fma(e, math.log(2), f + _log_tail(f)))
    size = (1 - twice) * _horner(k.fma(root, 2 / 3.1, -7.1 / 3.1), QUANTILE[real])
    return k.where(upper < 0, size, -size)
