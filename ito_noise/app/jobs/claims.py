"""An experiment's claims, and whether its curves bear them out. docs/paper.md describes how to write one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import cast

import numpy as np

from ito_noise._base.checks import InputError, one_of, real, whole
from ito_noise.analysis.samples.intervals import UNKNOWN, Estimate
from ito_noise.storage.schema import Curve, Verdict

_MEASURES = ("order", "growth", "floor", "error", "last error", "least error", "largest error")


@dataclass(frozen=True)
class Claim:
    says: str
    measure: str
    between: Sequence[float | None]
    curves: Sequence[Sequence[int]]  # (panel, place in the panel) of each curve that it is about
    over: str | Sequence[int] | None = None  # the divisor: "delta" for δ₁ + δ₂, or a curve, whose same measure it is
    at: int | None = None  # the n of the measure "error"


def _claim(given: object, sizes: Sequence[int]) -> Claim:
    keys = [each.name for each in fields(Claim)]
    if not isinstance(given, dict) or {one_of("key of a claim", key, keys) for key in given} | {"over", "at"} != set(
        keys
    ):
        raise InputError(f"A claim needs {', '.join(keys[:-2])}; got {given!r}.")
    claim = Claim(**given)
    one_of("measure", claim.measure, _MEASURES)
    try:
        for panel, place in [*claim.curves, *([] if claim.over in (None, "delta") else [given["over"]])]:
            whole("A claim's curve", place, 0, sizes[whole("A claim's panel", panel, 0, len(sizes) - 1)] - 1)
        _, _ = (end is None or real("between", end) for end in claim.between)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"A claim has curves: [[panel, place], ...] and between: [low, high]; got {given!r}."
        ) from None
    return claim


def checked(given: object, sizes: Sequence[int]) -> list[Claim]:
    """sizes is the number of curves in each panel."""
    return [_claim(each, sizes) for each in (given if isinstance(given, list) else [given] if given else [])]


def _measured(curve: Curve, claim: Claim) -> Estimate:
    measure = claim.measure
    if measure == "error" and claim.at not in curve["n"]:
        return UNKNOWN
    if not measure.endswith("error"):
        found = {"order": curve["order"], "growth": curve["growth"], "floor": curve["floor"]}[measure]
        return Estimate(**found) if found else UNKNOWN
    places = {"last error": -1, "least error": np.argmin(curve["error"]), "largest error": np.argmax(curve["error"])}
    j = curve["n"].index(claim.at or 0) if measure == "error" else cast(int, places[measure])
    return Estimate(curve["error"][j], curve["low"][j], curve["high"][j])


def _ratio(a: Estimate, b: Estimate) -> Estimate:
    """Its interval is cautious, and holds however the two are related."""
    pairs = ((a.value, b.value), (a.low, b.high), (a.high, b.low))
    return Estimate(*(top / bottom if bottom else math.nan for top, bottom in pairs))


def judged(claims: Sequence[Claim], curves: Sequence[Curve]) -> list[Verdict]:
    """A claim held if the value is in its range, and failed if the whole interval is outside."""

    def curve_at(panel: int, place: int) -> Curve:
        return [curve for curve in curves if curve["panel"] == panel][int(place)]

    rows: list[Verdict] = []
    for claim in claims:
        low, high = (
            limit if end is None else end for end, limit in zip(claim.between, (-math.inf, math.inf), strict=True)
        )
        for curve in (curve_at(*each) for each in claim.curves):
            found, measure = _measured(curve, claim), claim.measure + f" at n = {claim.at}" * (claim.measure == "error")
            if claim.over == "delta":
                found, measure = (
                    _ratio(found, Estimate(*[curve["delta_x"] + curve["delta_w"]] * 3)),
                    f"{measure} / (δ₁ + δ₂)",
                )
            elif claim.over is not None:
                other = curve_at(*map(int, claim.over))
                found, measure = _ratio(found, _measured(other, claim)), f"{measure} / that of {other['label']}"
            verdict = (
                "held"
                if low <= found.value <= high
                else "failed"
                if found.high < low or found.low > high
                else "unclear"
            )
            rows.append({
                "says": str(claim.says), "curve": f"{curve['title'] or curve['problem']}: {curve['label']}",
                "measure": measure, "measured": {"value": found.value, "low": found.low, "high": found.high},
                "between": list(claim.between), "verdict": verdict,
            })  # fmt: skip
    return rows
