"""Many processes, long compiles, and whose cache it is."""

import logging
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import ito_noise as ito
from ito_noise.backends import costs, engine
from ito_noise.backends.cpu import cache
from ito_noise.drivers import Wiener
from ito_noise.paths import walk
from ito_noise.paths.mesh import Mesh
from ito_noise.paths.philox import Paths
from tests.common import agree


@pytest.mark.parametrize(("drivers", "n"), [(3, 8), (300, 20)])
def test_one_kernel_draws_all_sobol_processes(drivers, n):
    paths, mesh = Paths(3, 64, 100, torch.float32, torch.device("cpu"), sobol=True), Mesh(n, 1.0)
    origin = walk.origin(many := [Wiener()] * drivers, mesh, paths)
    found = engine.walker(many, mesh, paths, costs.OPEN_ENDED)(paths, 0, n, origin)
    for ours, plain in zip(found, walk.walk(many, mesh, paths, 0, n, origin), strict=True):
        agree(ours, plain, torch.float32)


def test_a_small_stack_is_enough(two_threads):
    sde = ito.SDE(lambda t, y: 0, lambda t, y: [[1.0] * 8], 0.0)
    run = lambda backend: float(ito.expectation(sde, torch.square, 64, 2048, sampler="sobol", backend=backend))
    threading.stack_size(2**20)
    try:
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(run, "fused").result() == pytest.approx(run("torch"), rel=1e-5)
    finally:
        threading.stack_size(0)


def unrolled():
    """Its gradient needs the kernel that has code for each component."""
    rate = torch.tensor(1.0, requires_grad=True)
    return ito.SDE(lambda t, y: -rate * y, lambda t, y: 0.3 * y.cos(), torch.ones(32))


def test_a_long_compile_waits_until_it_pays(monkeypatch):
    compiled = []
    monkeypatch.setattr(engine, "_compiled", lambda ready, eager: compiled.append(ready) or 1 / 0)
    monkeypatch.setattr(costs, "_TORCH_BESIDE_COMPILING", 1e-6)
    sde = unrolled()
    with pytest.raises(ZeroDivisionError):
        for calls in range(99):  # noqa: B007
            ito.solve(sde, 260, 256)
    assert 2 < calls < 10


def test_a_failure_in_triton_falls_back(monkeypatch, caplog):
    pytest.importorskip("triton")
    from ito_noise.backends.cuda import runtime

    f = lambda t, w: (w * t).cosh() - w
    plain = ito.expectation(f, torch.square, n=4, tolerance=0.1, backend="torch")
    monkeypatch.setattr(engine, "kernels", lambda device: runtime.load.__wrapped__)
    monkeypatch.setattr(runtime, "_despite_the_cache", lambda call: 1 / 0)
    monkeypatch.setattr(costs, "of_compiling", lambda program: 1e-9)  # as on CUDA, the torch back end stands by
    assert float(ito.expectation(f, torch.square, n=4, tolerance=0.1)) == pytest.approx(float(plain), abs=0.1)
    assert "Triton could not" in caplog.text


@pytest.mark.parametrize("mode", [0o777, 0o770])
def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, monkeypatch, caplog, mode):
    monkeypatch.setenv("ITO_NOISE_CACHE_DIR", str(tmp_path))
    assert [cache.cached("key", lambda x=x: x) for x in (b"1", b"2")] == [b"1", b"1"]
    os.chmod(tmp_path, mode)
    with caplog.at_level(logging.WARNING):
        assert [cache.cached(key, lambda: b"3") for key in ("key", "other")] == [b"3", b"3"]
    assert len(list(tmp_path.iterdir())) == 1 == caplog.text.count("not cached")


def test_a_job_that_waits_for_its_kernel_says_why(monkeypatch, caplog):
    monkeypatch.setattr(engine, "_explained", set())
    monkeypatch.setattr(engine, "_NOTICEABLE", 0)
    ito.solve(unrolled(), 260, 16)
    assert "is put off until that pays" in caplog.text
