import gc
import os
import sys
import tempfile

import pytest
import torch

from ito_noise.backends import engine
from ito_noise.model.checks import memo

CUDA = torch.cuda.is_available()
if not CUDA:
    os.environ["TRITON_INTERPRET"] = "1"
if "ITO_NOISE_TEST_CACHE" not in os.environ:  # workers and child processes share the first one's
    _cache = tempfile.TemporaryDirectory()
    os.environ |= dict.fromkeys(("ITO_NOISE_TEST_CACHE", "ITO_NOISE_CACHE_DIR", "TRITON_CACHE_DIR"), _cache.name)
# The tests run side by side, where idle threads that spin would take the other's core.
os.environ["OMP_WAIT_POLICY"] = "passive"
torch.set_num_threads(1)
gc.set_threshold(50_000)  # Graphs and configs are many small objects, and collecting as often as usual is slow.


def pytest_collection_finish():
    """Spares the garbage collector the objects of torch and the other libraries, which live to the end anyway."""
    gc.freeze()


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not CUDA:
        pytest.skip("no CUDA device")


@pytest.fixture(autouse=True)
def no_earlier_calls(monkeypatch):
    """A job that is repeated moves to the kernel, whose last bits differ. When it does must not hang on other tests."""
    monkeypatch.setattr(memo, "_known", {})


@pytest.fixture(params=["fused", "torch"])
def backend(request):
    return request.param


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request):
    return request.param


@pytest.fixture(params=["interpreter", pytest.param("cuda", marks=pytest.mark.gpu)])
def triton(request, monkeypatch):
    """Keywords that run the Triton kernel: on the GPU, or where there is none in Triton's interpreter."""
    pytest.importorskip("triton")
    from ito_noise.backends.cuda import runtime

    if request.param == "cuda":
        return {"backend": "fused", "device": "cuda"}
    if CUDA:
        pytest.skip("the GPU runs this test")
    monkeypatch.setattr(engine, "kernels", lambda device: runtime.load)
    return {"backend": "fused", "device": "cpu"}


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs ito-noise in this process, in an empty directory, and gives its exit code and all that it printed."""
    import logging

    from ito_noise.app import cli
    from ito_noise.app.jobs import fingerprints

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.root, "level", logging.root.level)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["ito-noise", *map(str, arguments)])
        code = 0
        try:
            cli.main()
        except SystemExit as stop:
            code = stop.code
        finally:  # as if the process had ended
            fingerprints._read.cache_clear()
            for name, module in list(sys.modules.items()):
                if str(vars(module).get("__file__") if module else "").startswith(str(tmp_path)):
                    del sys.modules[name]
        printed = "".join(capsys.readouterr())
        return (1, printed + code) if isinstance(code, str) else (code, printed)

    return run


@pytest.fixture
def no_figures(monkeypatch):
    """One small picture in place of each figure, for tests that are about something else."""
    import io

    import numpy as np
    from matplotlib.image import imsave

    from ito_noise.app.views import figures

    imsave(png := io.BytesIO(), np.zeros((2, 2, 3)))
    monkeypatch.setattr(figures, "render", lambda runs, title: {"png": png.getvalue(), "pdf": b"%PDF"})
