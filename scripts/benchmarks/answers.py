"""The time to an answer, beside brute force and peers, and how often the intervals of error curves cover."""

import json
import math
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import qmcpy
import torch

import ito_noise as ito
from ito_noise import payoffs, sde
from ito_noise.analysis.curves import resolving
from ito_noise.analysis.curves.study import Study, measure
from ito_noise.app.config import contracts
from ito_noise.model.noises import Noises
from ito_noise.model.settings import Settings
from ito_noise.paths.mesh import meshes
from scripts.benchmarks import answer_peers, targets
from scripts.benchmarks.problems import INTEGRANDS, interleaved, markdown, seconds
from scripts.benchmarks.targets import Target

EXACT, SDES = (
    json.loads((Path(__file__).parents[2] / f"tests/data/{name}_values.json").read_text()) for name in ("exact", "sde")
)
GROWTH = math.exp(0.05)  # our payoffs are not discounted
PROBLEMS: dict[str, tuple[Any, Any, float]] = {
    "call": (sde.gbm(), payoffs.Call(100), SDES["gbm"]["call"] * GROWTH),
    "Asian": (sde.gbm(), contracts.asian(100), SDES["gbm"]["asian_call"] * GROWTH),
    "digital": (sde.gbm(), contracts.digital(100), SDES["gbm"]["digital"] * GROWTH),
    "barrier": (sde.gbm(), contracts.barrier(100, 85), SDES["gbm"]["down_and_out_call_barrier_85"] * GROWTH),
    "Heston": (sde.heston(), payoffs.Call(100), SDES["heston"]["cases"][0]["value"] * GROWTH),
    "weak problem": (INTEGRANDS["linear_sde"], payoffs.Put(2.0), EXACT["weak_limit"]),
}


def _brute_force(f: Any, payoff: Any, truth: float, tolerance: float) -> float:
    """The seconds that plain sampling needs with its cheapest n, from its variance, bias and cost a step.

    Between the measured n the bias falls as it does from one to the next, and beyond them like 1 / n.
    """
    steps = [4, 16, 64]
    biases = [max(abs(ito.expectation(f, payoff, n, 2**20, sampler="sobol").value - truth), 1e-12) for n in steps]
    plain = partial(ito.expectation, f, payoff, 128, 2**18)
    found = plain()
    spread, cost = (found.high - found.low) / 2 * 2**9, min(seconds(plain) for _ in range(2)) / 2**25
    n = np.arange(4, 10**4)
    room = tolerance - np.exp(np.interp(np.log(n), np.log(steps), np.log(biases))) * np.minimum(steps[-1] / n, 1)
    return float((cost * n * (spread / room) ** 2)[room > 0].min())


def _qmcpy(name: str, tolerance: float, seed: int) -> float:
    """It samples the exact law, so a European option needs one step. 64 keep the Asian's bias well within bounds."""
    option = {"call": "EUROPEAN", "Asian": "ASIAN", "digital": "DIGITAL"}[name]
    keywords = {"volatility": 0.2, "start_price": 100, "strike_price": 100, "interest_rate": 0.05, "digital_payout": 1}
    integrand = qmcpy.FinancialOption(qmcpy.DigitalNetB2(64 if name == "Asian" else 1, seed=seed), option, **keywords)
    return float(qmcpy.CubQMCNetG(integrand, abs_tol=tolerance / GROWTH).integrate()[0]) * GROWTH


def _peer(name: str, target: Target, quick: bool) -> tuple[str, float] | None:
    if name in targets.HESTONS:
        return "QuantLib", answer_peers.heston(name, target, 2000 if quick else 100_000)
    if name == "Asian on 13 dates":
        return "QuantLib", answer_peers.asian(target)
    if target.parameter is not None:
        return "differences", answer_peers.differences(target, 2**10 if quick else 2**15)
    return None


def _targets(options: Namespace) -> str:
    unit, looser = targets.unit(), 10 if options.quick else 1
    rows: list[list[Any]] = [["problem", "to", "ours, s", "units", "target", "peer", "its s", "ratio"]]
    for name, target in _chosen(options):
        target.answer(10 * looser, budget=1e8)
        found: list[Any] = []
        call = {"ours": lambda seed, x=target, found=found: found.append(x.answer(looser, seed=seed))}
        ours, wanted = interleaved(call, options.rounds)["ours"], looser * target.rtol * abs(target.truth)
        if any(abs(each.value - target.truth) > 2 * wanted for each in found):
            raise SystemExit(f"We are wrong on {name}: {found}.")
        short = " (not reached)" * any(each.high - each.value > wanted * 1.001 for each in found)
        peer = _peer(name, target._replace(rtol=looser * target.rtol), options.quick)
        compared = [*peer, peer[1] / ours] if peer else [""] * 3
        rows.append([name, f"{looser * target.rtol:.2%}{short}", ours, ours / unit, target.units, *compared])
    return f"{markdown(rows)}\n\nA unit is {unit:.2g} s."


def _chosen(options: Namespace) -> list[tuple[str, Target]]:
    return [each for group in options.groups for each in targets.GROUPS.get(group, {}).items()]


def answers(options: Namespace) -> str:
    return "\n\n".join(([_mild(options), _study(options)] if "mild" in options.groups else []) + [_targets(options)])


def _mild(options: Namespace) -> str:
    rows = []
    for name, (f, payoff, truth) in PROBLEMS.items():
        tolerance = truth * (2e-3 if options.quick else 2e-4)
        ito.expectation(f, payoff, tolerance=20 * tolerance)
        found: list[Any] = []
        ours = partial(ito.expectation, f, payoff, tolerance=tolerance)
        calls = {"ours": lambda seed, ours=ours, found=found: found.append(ours(seed=seed))}
        if name in ("call", "Asian", "digital"):
            calls["qmcpy"] = partial(_qmcpy, name, tolerance)
            if abs(calls["qmcpy"](0) - truth) > 2 * tolerance:
                raise SystemExit(f"qmcpy is wrong on the {name}.")
        times, plain = interleaved(calls, options.rounds), _brute_force(f, payoff, truth, tolerance)
        if any(abs(each.value - truth) > 2 * tolerance or each.high - each.value > tolerance for each in found):
            raise SystemExit(f"We are wrong on the {name}: {found}.")
        rows.append([name, found[0].n, times["ours"], plain, plain / times["ours"], times.get("qmcpy", "")])
    mean = math.prod(row[4] for row in rows) ** (1 / len(rows))
    table = markdown([["problem", "finest n", "ours, s", "plain, s", "ratio", "qmcpy, s"], *rows])
    return f"{table}\n\nGeometric mean against plain sampling: {mean:.0f}."


def _true_errors(problem: str) -> list[float]:
    return next(row["error"] for row in EXACT["strong"] if row["problem"] == problem)


def _study(options: Namespace) -> str:
    def run(rtol: float | None, seed: int) -> ito.ErrorCurve:
        settings = Settings.from_keywords(2048, 0, seed, torch.float32, "cpu", "auto")
        levels = [ito.noise.Relative(delta) for delta in (0, 1e-3, 1e-2, 1e-1)]
        noises = [Noises.from_arguments(each, each, T=1, paths=settings.paths) for each in levels]
        steps = meshes([2**k for k in range(2, 9 if options.quick else 13)], 1, None, 1)
        study = Study.from_arguments(INTEGRANDS["put"], steps, settings, refine=1000)
        return (resolving.measure(study, noises, rtol, 2e10) if rtol else measure(study, noises))[0].curve

    curve = run(0.05, 0)
    held = sum(curve.low[j] < truth < curve.high[j] for j, truth in zip((0, 2, 4, 6), _true_errors("put"), strict=True))
    before, after = interleaved(
        {"brute force": partial(run, None), "rtol": partial(run, 0.05)}, options.rounds
    ).values()
    return (
        f"The default study takes {before:.3g} s, and {after:.3g} s at rtol = 0.05: {before / after:.3g} times faster. "
        f"{held} of its 4 known errors lie in their intervals."
    )


def curves(options: Namespace) -> str:
    """Counts how often the intervals of error curves hold the true errors, at n = 4 and 16."""
    seeds, rows = range(20 if options.quick else 200), []
    biases = [EXACT["weak_limit"] - EXACT["weak_value"][0]]
    studies = {
        **{
            f"strong error, {name}": (
                partial(ito.strong_error, INTEGRANDS[name], [4, 16], rtol=0.1),
                _true_errors(name),
            )
            for name in ("put", "poisson_exp")
        },
        "weak error": (partial(ito.weak_error, *PROBLEMS["weak problem"][:2], [4], rtol=0.3), biases),
    }
    for name, (run, truths) in studies.items():
        held = [
            low < x < high
            for seed in seeds
            for each in [run(seed=seed)]
            for low, x, high in zip(each.low, truths, each.high, strict=False)
        ]
        rows.append([name, f"{np.mean(held):.1%}"])
    return markdown([[f"{len(seeds)} seeds", "coverage"], *rows])
