"""What a released version promised: its signatures, its numbers, its configs and its pickles.

tests/data/released was written at commit d741e6f. Its files that are named after a commit were written by the package
of that commit, the last by `python -m tests.test_released`. None of them may be written again.
"""

import inspect
import json
import pickle
import sys

import pytest
import torch
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

import ito_noise as ito
from ito_noise import drivers, integrands, noise, payoffs, sde
from tests.common import F64, PROBLEMS, ROOT

DATA = ROOT / "tests/data/released"
COIN = noise.Rounding("bfloat16", mode="stochastic")


def signatures():
    found = {}
    for module in (ito, drivers, integrands, noise, payoffs):
        for name in module.__all__:
            thing = getattr(module, name)
            if callable(thing) and name not in ("InputError", "ResultWarning"):
                parameters = inspect.signature(thing).parameters.values()
                found[f"{module.__name__}.{name}"] = [[p.name, p.kind.name, repr(p.default)] for p in parameters]
    return found


def numbers(backend):
    shared = {"backend": backend, "seed": 7, **F64}
    noises = {"noise_x": noise.Gaussian(0.1) + COIN, "noise_w": noise.RelativeT2(0.1) + noise.Increments(COIN)}
    update = lambda step, v: v + (1 - v) * step.dt + 0.1 * step.increments[1]
    rich = ito.Integrand(
        lambda t, a, b, count, v: (v * b, count + t),
        drivers=[drivers.Poisson(200)],
        state=0.5,
        update=update,
        correlation=[[1, 0.3], [0.3, 1]],
    )
    sigma = torch.tensor(0.7, requires_grad=True, **F64)
    price = ito.expectation(integrands.Put(sigma=sigma), payoffs.Put(), 20, 100, **shared)
    strong = ito.strong_error(PROBLEMS["put"], [4, 6, 16], 64, 8, noise_w=noise.Relative(0.01), **shared)
    weak = ito.weak_error(PROBLEMS["wiener"], payoffs.Call(0.0), [2, 8], 64, grading=2, **shared)
    return {
        **{name: ito.integrate(f, 300, 3, **shared).tolist() for name, f in PROBLEMS.items()},
        "increments": ito.brownian_increments(1, times=[0, 0.1, 2], first_path=5, **shared)[0].tolist(),
        "noises": ito.integrate(PROBLEMS["put"], 300, 3, **noises, **shared).tolist(),
        "rich": ito.integrate(rich, 300, 3, noise_sum=noise.Kahan(COIN), **noises, **shared).tolist(),
        "running": ito.running_integral(rich, 5, 1, **shared)[0].tolist(),
        "price": [float(price), price.low, price.high, float(torch.autograd.grad(price.value, sigma)[0])],
        "strong": [*strong.error, *strong.low, *strong.high],
        "weak": [*weak.error, *weak.high],
    }


def numbers_of_equations(backend):
    shared = {"backend": backend, "seed": 7, **F64}
    noises = {"noise_x": noise.Gaussian(0.01), "noise_w": noise.Relative(0.01), "noise_drift": noise.Absolute(0.01)}
    waves = lambda **how: ito.SDE(lambda t, y: t - y, lambda t, y: y.cos(), 0.5, **how)
    matrix = ito.SDE(lambda t, y: -y, lambda t, y: y[..., None] * torch.tensor([0.25, 0.5]), torch.ones(3, **F64))
    found = {
        **{method: ito.solve(waves(method=method), 300, 3, **shared) for method in ("randomized_euler", "milstein")},
        "stratonovich": ito.solve(waves(calculus="stratonovich"), 300, 3, **noises, **shared),
        "heston": ito.solve(sde.heston(), 20, 2, at=[0.33, 1], noise_sum=COIN, **noises, **shared),
        "matrix": ito.solve(matrix, 20, 2, **shared),
    }
    for statistic in (payoffs.Average(), payoffs.Minimum(), payoffs.Maximum()):
        payoff = payoffs.OfPath(lambda y, seen: seen, statistic)
        found[type(statistic).__name__] = ito.expectation(sde.gbm(), payoff, 20, 50, **shared).value
    for n in (5, 300):
        points = ito.expectation(sde.heston(), payoffs.Call(100), n, 128, sampler="sobol", **shared)
        found[f"sobol {n}"] = [points.value, points.low, points.high]
    return {name: torch.as_tensor(values, **F64).flatten().tolist() for name, values in found.items()}


def numbers_of_events(backend):
    """Jumps, walls and dates; and a state of 50 components under noise, which had no kernel."""
    shared = {"backend": backend, "seed": 7, **F64}
    noises = {"noise_x": noise.Gaussian(0.01), "noise_w": noise.Relative(0.01), "noise_drift": noise.Gaussian(0.01)}
    relaxing = lambda **how: ito.SDE(lambda t, y: t - y, lambda t, y: 1 + 0.2 * y.cos(), 0.5, **how)
    thinned = ito.Jumps(lambda t, y: 2 + y.tanh(), lambda t, y, z: 0.3 * z - 0.1 * y, bound=3)
    pair = ito.SDE(lambda t, x, v: (v, -x), lambda t, x, v: [[0.5, 0], [0.2, 1]], (0.0, 0.0), walls=ito.Walls(high=0.4))
    found = {
        "merton": ito.solve(sde.merton(rate=3), 20, 4, **shared),
        "bates": ito.solve(sde.bates(rate=3, method="auto"), 20, 4, **shared),
        "two sources": ito.solve(relaxing(jumps=[thinned, ito.Jumps(2, lambda t, y, z: t)]), 20, 4, **noises, **shared),
        "reflecting": ito.solve(relaxing(walls=ito.Walls(0, 1, kind="reflecting")), 300, 4, **shared),
        "absorbing": ito.solve(relaxing(walls=ito.Walls(-0.5, 2)), 20, 8, at=[0.25, 1], **shared),
        "absorbed pair": ito.solve(pair, 20, 8, **shared),
    }
    of_path = {
        "dates": payoffs.OfPath(lambda y, seen: seen, payoffs.At([0.33, 0, 1])),
        "passage": payoffs.OfPath(lambda y, when: (-when).exp(), payoffs.FirstPassage(high=1)),
    }
    for name, payoff in of_path.items():
        found[name] = ito.expectation(relaxing(jumps=thinned), payoff, 20, 50, **shared).value
    ring = ito.SDE(lambda t, y: y.roll(1, -1) - y**3, lambda t, y: 0.3 + 0 * y, torch.linspace(-1, 1, 50, **F64))
    shared["backend"] = "auto" if backend == "fused" else backend
    found["wide"] = ito.solve(ring, 20, 2, **noises, **shared)
    found["wide and rounded"] = ito.solve(ring, 20, 2, noise_x=COIN, noise_sum=COIN, **shared)
    return {name: torch.as_tensor(values, **F64).flatten().tolist() for name, values in found.items()}


def composed(override):
    with initialize_config_module("ito_noise.conf", version_base="1.3"):
        return OmegaConf.to_container(compose("config", [override]), resolve=True)


def objects():
    return [
        *PROBLEMS.values(),
        integrands.Weierstrass(0.3),
        ito.Integrand(integrands.PoissonExp(), drivers=[drivers.Poisson(2)]),
        noise.Oscillating(0.1) + noise.Alternating(0.1) + noise.Absolute(1, 0.5) + noise.Increments(COIN),
        noise.Analytic(torch.mul, 0.1),
        noise.Kahan(COIN),
        payoffs.Call(1.0),
        ito.Estimate(1.0, 0.5, 2.0),
        ito.ErrorCurve([4], [1.0], [0.5], [2.0], ito.Estimate(1.0, 0.5, 2.0), ["fitted"]),
    ]


def results():
    """One of each kind of thing that a call gives back, or that it takes."""
    w = ito.brownian_increments(1, 200, **F64)[0].cumsum(0)
    return [
        ito.expectation(sde.gbm(), payoffs.Call(100), tolerance=0.5),
        ito.strong_error(PROBLEMS["wiener"], [4, 16]),
        ito.measured_integral(w, w),
        ito.plan(PROBLEMS["wiener"], 0.3, formats=["float16"], budget=1e8),
        ito.SDE(torch.mul, torch.add, 1.0, method="milstein"),
        payoffs.OfPath(torch.sub, payoffs.Minimum()),
        noise.Relative(0.1) + COIN,
        ito.InputError("a mistake"),
        ito.ResultWarning("a doubt"),
    ]


def results_with_events():
    """What calls have given back and taken since jumps, walls, dates and sensitivities came."""
    s0 = torch.tensor(100.0, requires_grad=True)
    jumps, walls = ito.Jumps(2.0, torch.addcmul), ito.Walls(low=0.0, kind="reflecting")
    return [
        ito.expectation(sde.merton(), payoffs.Call([90, 100]), rtol=0.05),
        ito.expectation(sde.heston(), payoffs.Call(100), n=8),
        ito.sensitivity(sde.gbm(s0), payoffs.Call(100), s0, rtol=0.05),
        ito.weak_error(sde.gbm(), payoffs.Call(100), [2, 4], rtol=0.5),
        ito.plan(sde.gbm(), 1.0, formats=["bfloat16"], budget=1e8),
        ito.SDE(torch.sub, torch.add, 1.0, method="auto", jumps=jumps, walls=walls),
        payoffs.OfPath(max_of_dates, payoffs.At([0.5, 1.0]), payoffs.FirstPassage(high=2.0), payoffs.Maximum()),
        ito.SDE.from_torchsde(Relaxing(), torch.ones(2)),
    ]


def max_of_dates(y, seen, when, top):
    return seen.amax(-1)


class Relaxing:
    noise_type, sde_type = "diagonal", "ito"

    def f(self, t, y):
        return -y

    def g(self, t, y):
        return 0 * y


def released(name="surface"):
    return json.loads((DATA / f"{name}.json").read_text())


@pytest.mark.parametrize("release", ["surface", "68278b8", "9b38992"])
def test_signatures_only_gain_optional_arguments(release):
    now = signatures()
    for name, then in released(release)["signatures"].items():
        positional = [each for each in then if each[1] != "KEYWORD_ONLY"]
        assert now[name][: len(positional)] == positional and all(each in now[name] for each in then), name
        assert all("empty" not in each[2] for each in now[name] if each not in then), name


def test_seeds_keep_their_numbers(backend):
    then = released()["numbers"][backend]
    assert numbers(backend) == {name: pytest.approx(values, rel=1e-10) for name, values in then.items()}


def test_equations_keep_their_numbers(backend):
    then = released("68278b8")["numbers"][backend]
    assert numbers_of_equations(backend) == {name: pytest.approx(values, rel=1e-10) for name, values in then.items()}


def test_jumps_walls_dates_and_wide_states_keep_their_numbers(backend):
    then = released("9b38992")["numbers"][backend]
    assert numbers_of_events(backend) == {name: pytest.approx(values, rel=1e-10) for name, values in then.items()}


def test_pickles_with_events_open_and_work():
    things = pickle.loads((DATA / "9b38992.pickle").read_bytes())
    assert [type(each) for each in things] == [type(each) for each in results_with_events()]
    assert list(map(str, things[:5])) == released("9b38992")["printed"]
    equation, payoff, model = things[5:]
    assert ito.expectation(equation, payoff, 4, 4096).value == pytest.approx(released("9b38992")["value"], rel=1e-4)
    assert ito.solve(model, 2, 1).tolist() == [[0.25, 0.25]]


def test_results_that_were_pickled_open_and_work():
    things = pickle.loads((DATA / "68278b8.pickle").read_bytes())
    assert [type(each) for each in things] == [type(each) for each in results()]
    assert list(map(str, things[:4])) == released("68278b8")["printed"]
    equation, payoff, seen = things[4:7]
    assert ito.expectation(equation, payoff, 4, 64, noise_x=seen).value > 0


def test_options_keep_their_keys_and_defaults():
    for override, then in released()["options"].items():
        assert composed(override)[override.partition("=")[0]] == then, override
    assert composed("seed=0").items() >= released()["defaults"].items()


def test_pickles_open():
    *then, plan = pickle.loads((DATA / "objects.pickle").read_bytes())
    assert then == objects() and list(map(str, then)) == list(map(str, objects()))
    assert plan.best.format == "float16" and "Cheapest" in str(plan)


def test_the_config_of_an_earlier_run_repeats_it(command, no_figures):
    assert command("--config-dir", DATA / "run", "hydra.run.dir=again")[0] == 0
    assert list(ito.load_results("again")["error"]) == pytest.approx(list(ito.load_results(DATA)["error"]), rel=1e-4)


def write_the_latest():
    things = results_with_events()
    surface = {
        "signatures": signatures(),
        "numbers": {backend: numbers_of_events(backend) for backend in ("fused", "torch")},
        "printed": list(map(str, things[:5])),
        "value": ito.expectation(*things[5:7], 4, 4096).value,
    }
    (DATA / "9b38992.json").write_text(json.dumps(surface) + "\n")
    (DATA / "9b38992.pickle").write_bytes(pickle.dumps(things))


if __name__ == "__main__":
    if (DATA / "9b38992.json").exists():
        sys.exit(__doc__)
    from tests import test_released  # so that the pickles name this module, and not __main__

    test_released.write_the_latest()
