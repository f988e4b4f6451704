import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ito_noise as ito
from ito_noise import drivers
from ito_noise.backends.engine import engine
from ito_noise.model.integrand import from_function
from ito_noise.model.noises import Noises
from ito_noise.model.scheme import Scheme
from ito_noise.model.settings import Settings
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths, Purpose, philox
from tests.common import DTYPES, F64, PROBLEMS, agree, in_kernel, mean_is

# The known-answer vectors of Random123 for philox4x32-10: counter, key, result.
KNOWN = [
    ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
    ((0xFFFFFFFF,) * 4, (0xFFFFFFFF,) * 2, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    (
        (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
        (0xA4093822, 0x299F31D0),
        (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
    ),
]


@pytest.mark.parametrize(("counter", "key", "answer"), KNOWN)
def test_philox_known_answers(counter, key, answer):
    assert tuple(int(word) for word in philox(tuple(map(torch.tensor, counter)), key)) == answer

    def word(x):  # lane j gives word j
        k, seed = x.k, int(np.uint64(key[0] + (key[1] << 32)).view(np.int64))
        words = k.philox([k.widen(k.constant(c, "u32")) for c in counter], k.constant(seed, "i64"))
        return sum(k.where(x.equals(j), each.to("f64"), 0) for j, each in enumerate(words))

    assert tuple(in_kernel(word, torch.arange(4.0, **F64)).long().tolist()) == answer


def specified_increments(seed, path, n):
    """docs/paths.md, word for word in scalar code, on [0, 1]."""

    def normals(index, purpose):
        words = [
            int(x) for x in philox(tuple(map(torch.tensor, (path, index, 0, purpose))), (seed % 2**32, seed >> 32))
        ]
        for a, b in (words[:2], words[2:]):
            radius = math.sqrt(-2 * math.log(float(np.float32(a | 1)) / 2**32)) * (-1) ** a
            angle = math.pi * (b - 2**32 * (b >= 2**31)) / 2**32
            yield from (radius * math.cos(angle), radius * math.sin(angle))

    for i in range(n):
        left = min(n, (i // 256 + 1) * 256) - i
        if i % 256 == 0:
            remaining = math.sqrt(left / n) * next(normals(i // 256, 1))
        step = remaining / left + math.sqrt((1 - 1 / left) / n) * list(normals(i // 4, 0))[i % 4]
        remaining -= step
        yield step


def test_paths_follow_their_specification(backend):
    seed, path = 2**63 + 5, 2**32 - 1
    drawn = ito.brownian_increments(1, 300, seed=seed, first_path=path, backend=backend, **F64)[0]
    agree(drawn, torch.tensor(list(specified_increments(seed, path, 300)), **F64))


def test_stored_seeds_keep_their_numbers(backend):
    """Users store seeds: these values may never change."""
    golden = [
        -0.439827680938,
        0.4936735984936,
        0.01938861327814,
        0.6390992921858,
        4.281336454149,
        182.7915938779,
        -0.0712890625,
    ]
    common = {"n": 300, "paths": 1, "seed": 7, "first_path": 3, "backend": backend, **F64}
    random = ito.noise.Gaussian(0.1) + ito.noise.Rounding("bfloat16", mode="stochastic")
    found = [ito.integrate(f, **common) for f in (*PROBLEMS.values(), ito.integrands.PoissonExp(500))]
    found.append(
        ito.integrate(
            PROBLEMS["wiener"],
            noise_x=random,
            noise_w=random + ito.noise.Increments(random),
            noise_sum=random.parts[1],
            **common,
        )
    )
    assert torch.cat(found).tolist() == pytest.approx(golden, rel=1e-10)


@pytest.mark.parametrize("dtype", DTYPES)
def test_increments_are_independent_normals(backend, dtype):
    z = ito.brownian_increments(1000, 600, T=600, dtype=dtype, backend=backend).double()
    other = ito.brownian_increments(1000, 600, T=600, seed=1, dtype=dtype, backend=backend).double()
    assert stats.kstest(z.flatten(), "norm").pvalue > 1e-3
    for step in (0, 255, 256, 599):  # the ends of the bridges
        assert stats.kstest(z[:, step], "norm").pvalue > 1e-3
    assert stats.kstest(z.sum(-1) / 600**0.5, "norm").pvalue > 1e-3
    pairs = [(z[:, :-lag], z[:, lag:]) for lag in (1, 2, 3, 4, 256)] + [
        (z[:-1], z[1:]),
        (z, other),
        (z[1:], other[:-1]),
    ]
    for a, b in pairs:
        assert mean_is((a * b).flatten(), 0) and mean_is(((a * a - 1) * (b * b - 1)).flatten(), 0)


def test_tails_reach_five_sigma_in_float32():
    edges, counts, total = torch.tensor([3.0, 4.0, 4.5, 5.0]), 0, 0
    for seed in range(12):
        z = ito.brownian_increments(2048, 4096, T=4096, seed=seed).flatten()
        far, total = z[z.abs() > 3], total + len(z)
        counts = counts + torch.stack([(far[:, None] > edges).sum(0), (far[:, None] < -edges).sum(0)])
    expected = total * torch.tensor(stats.norm.sf(edges))
    assert expected[-1] > 25 and ((counts - expected).abs() < 3.5 * expected.sqrt()).all()


def test_streams_are_independent():
    paths = Paths(0, 0, 500, torch.float64, torch.device("cpu"))
    draws = [paths.draws(0, 200, stream, purpose, True).flatten() for stream in (0, 1, 2) for purpose in Purpose]
    assert (torch.corrcoef(torch.stack(draws)) - torch.eye(len(draws))).abs().max() < 4.5 / 100_000**0.5


def recorded_drivers(rate, backend, **mesh):
    count = ito.Integrand(lambda t, w, count: count * 0, drivers=[drivers.Poisson(rate)])
    chosen, mesh = Settings.from_keywords(8000, 0, 0, torch.float64, "cpu", backend), Mesh.checked(T=None, **mesh)
    scheme = Scheme(from_function(count, mesh.T, torch.float64, chosen.paths.device), Noises())
    return engine(scheme, mesh, chosen, 0, "record").run(chosen.paths, nodes=torch.tensor([mesh.n // 2, mesh.n])).record


@pytest.mark.parametrize(
    ("rate", "mesh", "middle"),
    [
        (5, {"n": 600}, 0.5),
        (5, {"n": 2}, 0.5),
        (100, {"n": 400}, 0.5),
        (1e5, {"n": 4}, 0.5),
        (40, {"n": None, "times": [0, 0.01, 1]}, 0.01),
    ],
)
def test_poisson_counts_are_exact_in_law(backend, rate, mesh, middle):
    w, counts = recorded_drivers(rate, backend, **mesh)
    first, second = counts[0], counts[1] - counts[0]
    for sample, mean in ((first, rate * middle), (second, rate * (1 - middle))):
        jitter = np.random.default_rng(0).random(len(sample))  # which makes the transform exactly uniform
        uniform = stats.poisson.cdf(sample - 1, mean) + jitter * stats.poisson.pmf(sample, mean)
        assert stats.kstest(uniform, "uniform").pvalue > 1e-3
    assert mean_is((first - rate * middle) * (second - rate * (1 - middle)), 0) and mean_is(
        (counts[1] - rate) * w[1], 0
    )


@pytest.mark.parametrize("name", PROBLEMS)
def test_one_seed_gives_one_result(name):
    def integrals(paths=100, **keywords):
        return ito.integrate(PROBLEMS[name], 700, paths, seed=3, **{"backend": "fused", **keywords})

    single, double = integrals(), integrals(**F64)
    agree(single, double, torch.float32)
    agree(integrals(backend="torch"), single)
    agree(integrals(backend="torch", **F64), double)
    for backend in ("fused", "torch"):
        agree(torch.cat([integrals(50, first_path=first, backend=backend) for first in (0, 50)]), single)
        agree(integrals(10_000, backend=backend)[:100], single)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(("n", "paths"), [(700, 1000), (300_000, 3)])
def test_threads_do_not_matter(name, n, paths, request):
    one = ito.integrate(PROBLEMS[name], n, paths, backend="fused", **F64)
    request.getfixturevalue("two_threads")
    agree(ito.integrate(PROBLEMS[name], n, paths, backend="fused", **F64), one)
    assert torch.get_num_threads() == 2


def test_the_sum_over_our_increments_is_the_integral(backend):
    dw = ito.brownian_increments(100, 700, T=2, seed=3)
    t, w = 2 * torch.arange(700) / 700, dw.cumsum(-1) - dw
    agree(
        ito.riemann_maruyama(PROBLEMS["put"](t, w), dw=dw),
        ito.integrate(PROBLEMS["put"], 700, 100, T=2, seed=3, backend=backend),
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_short_increments_are_rounded_from_float32(dtype):
    assert torch.equal(ito.brownian_increments(50, 300, dtype=dtype), ito.brownian_increments(50, 300).to(dtype))


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    st.lists(st.floats(1e-9, 10) | st.sampled_from([0, -1, math.nan, math.inf]), max_size=5), st.sampled_from([1, 90])
)
def test_any_mesh_gives_the_sum_or_a_clear_error(steps, repeats):
    times = np.cumsum([0, *steps * repeats])
    if not steps or not all(0 < step < math.inf for step in steps):
        with pytest.raises(ito.InputError, match="times"):
            ito.integrate(lambda t, w: w, times=times)
        return
    dw = ito.brownian_increments(3, times=times, **F64)
    truth = ito.riemann_maruyama(dw.cumsum(-1) - dw + torch.tensor(times[:-1]), dw=dw)
    for backend in ("fused", "torch"):
        agree(ito.integrate(lambda t, w: w + t, paths=3, times=times, backend=backend, **F64), truth)


def test_float32_does_not_drift_over_16_million_steps():
    curve = ito.strong_error(PROBLEMS["wiener"], [2**24], paths=128, dtype=torch.float32)
    assert curve.low[0] < 2**-12.5 < curve.high[0] < 1.25 * curve.error[0]
