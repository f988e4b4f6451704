"""Write ito_noise/kernel/coefficients.py: Chebyshev interpolants computed by mpmath at 60 digits."""

from collections.abc import Callable
from pathlib import Path

import mpmath as mp

mp.mp.dps = 60
HALF_LN2, HALF_PI = mp.mpf("0.3467"), mp.mpf("1.572")  # a little wide, for the rounding in the range reduction


def log_erfcx(top: int) -> Callable[[mp.mpf], mp.mpf]:
    def function(u: mp.mpf) -> mp.mpf:
        a = (top + 1 + u * (top - 1)) / 2
        return mp.log(mp.erfc(a)) + a * a

    return function


def quantile(u: mp.mpf) -> mp.mpf:
    x = mp.sqrt(-mp.expm1(4 - ((7.1 + 3.1 * u) / 2) ** 2) + mp.mpf(10) ** -40)
    return mp.re(mp.sqrt(2) * mp.erfinv(x) / x)


def entries(single: bool) -> dict[str, tuple[str, Callable[[mp.mpf], mp.mpf], list[mp.mpf], int]]:
    """For each name: what is fitted, the function, its range and the number of terms."""
    root, top = mp.sqrt, 4 if single else 6
    log = (
        ("(log(1 + f) − f) / f²", lambda f: (mp.log1p(f) - f) / f**2, [root(0.5) - 1, root(2) - 1], 8)
        if single
        else (
            "(2 atanh(s) / s − 2) / z, z = s²",
            lambda z: (2 * mp.atanh(root(z)) / root(z) - 2) / z,
            [0, 0.02944],
            7,
        )
    )
    return {
        "EXP": (
            "(exp(r) − 1 − r) / r²",
            lambda r: (mp.expm1(r) - r) / r**2 if abs(r) > 1e-20 else mp.mpf(0.5),
            [-HALF_LN2, HALF_LN2],
            5 if single else 11,
        ),
        "LOG": log,
        "SIN": (
            "(sin(r) / r − 1) / z, z = r²",
            lambda z: (mp.sinc(root(z)) - 1) / z,
            [0, HALF_PI**2],
            4 if single else 8,
        ),
        "COS": (
            "(cos(r) − 1) / z, z = r²",
            lambda z: (mp.cos(root(z)) - 1) / z,
            [0, HALF_PI**2],
            5 if single else 8,
        ),
        "QUANTILE": (
            "√2 erfinv(x) / x, with √(4 − log(1 − x²)) in [2, 5.1] mapped to [−1, 1]",
            quantile,
            [-1, 1],
            17 if single else 36,
        ),
        "ATAN": (
            "(atan(r) / r − 1) / z, z = r²",
            lambda z: (mp.atan(root(z)) / root(z) - 1) / z,
            [0, 1],
            9 if single else 21,
        ),
        "ERFCX": (
            "(1 + 2a) exp(a²) erfc(a) − 1, in u = (a − 3) / (a + 3)",
            lambda u: (1 + 2 * (a := 3 * (1 + u) / (1 - u))) * mp.exp(a * a) * mp.erfc(a) - 1,
            [-1, mp.mpf("0.56" if single else "0.81")],
            10 if single else 24,
        ),
        "ERF": ("erf(a) / a, z = a²", lambda z: mp.erf(root(z)) / root(z), [0, 1], 7 if single else 13),
        "ERFC": (
            f"log(erfc(a)) + a², with a in [1, {top}] mapped to [−1, 1]",
            log_erfcx(top),
            [-1, 1],
            10 if single else 28,
        ),
    }


def main() -> None:
    lines = ['"""Polynomials, constant term first. Written by scripts/fit_polynomials.py; do not edit."""', ""]
    for name in entries(True):
        lines.append(f"{name} = {{")
        for kind in ("f32", "f64"):
            about, function, (low, high), terms = entries(kind == "f32")[name]
            fit, error = mp.chebyfit(function, [low + mp.mpf(10) ** -25, high], terms, error=True)
            lines.append(f"    # {about}, on [{float(low):.4g}, {float(high):.4g}]; absolute error {float(error):.1e}")
            lines += [f'    "{kind}": (', *(f"        {float(c)!r}," for c in reversed(fit)), "    ),"]
        lines.append("}")
    target = Path(__file__).parents[1] / "ito_noise" / "kernel" / "coefficients.py"
    target.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
