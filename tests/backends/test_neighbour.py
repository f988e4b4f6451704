"""The library in someone else's process: imports, global state, threads, forks and the cache."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import ito_noise as ito
from ito_noise.backends.cpu import cache, threads
from tests.common import PROBLEMS, ROOT, agree, python


def test_nothing_heavy_is_loaded_and_nothing_global_is_changed():
    python("-c", """if True:
        import logging, sys, torch
        def state():
            own, root = logging.getLogger("ito_noise"), logging.root
            return (torch.get_rng_state().tolist(), torch.get_num_threads(), torch.get_default_dtype(),
                    torch.is_grad_enabled(), root.level, root.handlers[:], own.level, own.handlers[:])
        before = state()
        import ito_noise as ito
        assert not {"hydra", "tensorboard", "seaborn", "numba", "triton", "matplotlib"} & set(sys.modules)
        theta = torch.tensor(1.0, requires_grad=True)
        noise = ito.noise.Gaussian(0.1) + ito.noise.Rounding("float16", mode="stochastic")
        def calls():
            for backend in ("fused", "torch"):
                f = lambda t, w: theta * w
                ito.expectation(f, torch.square, 1100, 1000, noise_x=noise, backend=backend).value.backward()
            ito.plan(ito.integrands.PoissonExp(), 5, formats=[], budget=1e7)
            ito.load_results("tests/data/format_1")
            return ito.brownian_increments(4, 4), noise(0, torch.ones(3))
        first = calls()
        assert state() == before and "matplotlib" not in sys.modules
        torch.manual_seed(123)
        assert all(map(torch.equal, first, calls()))
    """, cwd=ROOT)  # fmt: skip


def test_torchs_default_dtype_is_followed():
    torch.set_default_dtype(torch.float64)
    try:
        assert ito.integrate(PROBLEMS["put"], 4).dtype == ito.brownian_increments(2, 2).dtype == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


def test_several_python_threads(two_threads):
    run = lambda seed: ito.integrate(lambda t, w: w.cos() - seed * w.erf(), 2000, 500, seed=seed, backend="fused")
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(run, range(8)))
    for seed, result in enumerate(together):
        agree(result, run(seed))


def test_without_openmp_plain_threads_do_the_work(two_threads, monkeypatch):
    with_team = ito.integrate(PROBLEMS["put"], 2000, 1000)
    monkeypatch.setattr(threads, "_library", None)
    assert torch.equal(ito.integrate(PROBLEMS["put"], 2000, 1000), with_team)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
def test_a_forked_child_after_the_parent_has_worked():
    python("-c", """if True:
        import multiprocessing, torch, ito_noise as ito
        torch.set_num_threads(2)
        def run(seed):
            return ito.integrate(ito.integrands.Put(), 2000, 1000, seed=seed).tolist()
        class Data(torch.utils.data.Dataset):
            def __len__(self): return 2
            def __getitem__(self, seed): return torch.tensor(run(seed))
        parent = [run(0), run(1)]
        with multiprocessing.get_context("fork").Pool(2) as pool:
            assert pool.map_async(run, [0, 1]).get(100) == parent
        loader = torch.utils.data.DataLoader(Data(), None, num_workers=2, multiprocessing_context="fork", timeout=100)
        loaded = list(loader)
        assert torch.allclose(torch.stack(loaded), torch.tensor(parent), atol=1e-4) and run(0) == parent[0]
    """)  # fmt: skip


def test_a_damaged_entry_is_rebuilt_and_an_unusable_folder_only_costs_the_build(tmp_path, monkeypatch):
    monkeypatch.setenv("ITO_NOISE_CACHE_DIR", str(tmp_path))
    assert cache.cached("key", lambda: b"first") == cache.cached("key", lambda: b"second") == b"first"
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-1])
    assert cache.cached("key", lambda: b"third") == cache.cached("key", lambda: b"fourth") == b"third"
    monkeypatch.setenv("ITO_NOISE_CACHE_DIR", str(entry / "below a file"))
    assert cache.cached("key", lambda: b"fifth") == b"fifth"


def test_two_processes_fill_the_cache_and_a_third_needs_no_compiler(tmp_path):
    code = "import sys, ito_noise as ito; print(ito.integrate(lambda t, w: w * w, {}).sum(), 'numba' in sys.modules)"
    run = lambda n: python("-c", code.format(n), ITO_NOISE_CACHE_DIR=str(tmp_path)).stdout.split()
    assert run(16)[1] == "False" and not list(tmp_path.iterdir())  # a small job
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(run, [1000, 1000])
    assert run(1000) == [first[0], "False"] and second[0] == first[0] and len(list(tmp_path.iterdir())) == 1


@pytest.mark.skipif(torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"), reason="needs AVX2")
@pytest.mark.parametrize("cpu", ["haswell"] * (torch.backends.cpu.get_cpu_capability() == "AVX512") + ["generic"])
def test_code_for_other_cpus(cpu):
    python("-c", """if True:
        import torch, ito_noise as ito
        from tests.common import DTYPES, agree
        from tests.kernel.test_elementary import check_special_values, test_within_four_ulp
        for dtype in DTYPES:
            f = ito.Integrand(lambda t, w, count: count * w.exp() + w.sin(), drivers=[ito.drivers.Poisson(5)])
            agree(*(ito.integrate(f, 300, 70, dtype=dtype, backend=each) for each in ("fused", "torch")))
            check_special_values("exp", dtype)
            for name in ("exp", "log", "cos"):
                test_within_four_ulp(name, dtype)
    """, cwd=ROOT, NUMBA_CPU_NAME=cpu)  # fmt: skip


@pytest.mark.parametrize(
    ("target", "reason"),
    [
        ("ito_noise._base.torch_internals._is_wrapped", "torch.func transform is active"),
        ("ito_noise.backends.cpu.runtime.object_code", "cannot be loaded here"),
    ],
)
def test_without_a_private_interface_torch_does_the_work(target, reason, monkeypatch, caplog):
    f = lambda t, w: w.cos().cos().sin().erf().abs()  # no other test has compiled it
    monkeypatch.setattr(target, None)
    agree(ito.integrate(f, 1100, 1000), ito.integrate(f, 1100, 1000, backend="torch"))
    assert reason in caplog.text
    with pytest.raises(ito.InputError, match=reason):
        ito.integrate(f, 4, backend="fused")
