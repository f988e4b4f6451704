"""Ctrl-C during a compile reaches the caller's handler, and leaves later calls working."""

import ctypes
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import ito_noise as ito
from ito_noise._base import interrupts
from ito_noise.backends.cpu import runtime
from tests.common import ROOT

# The signal comes while Numba is half imported, or inside LLVM's callback that hands over the object code.
INTERRUPTER = """
import signal, sys, threading, time
signal.signal(signal.SIGINT, signal.default_int_handler)

def interrupt_at(name, file, remaining_seconds=0):
    def watch(frame, event, argument):
        if frame.f_code.co_name == name and frame.f_code.co_filename.endswith(file):
            sys.settrace(None)
            threading.settrace(None)
            signal.raise_signal(signal.SIGINT)
            time.sleep(remaining_seconds)
    sys.settrace(watch)
    threading.settrace(watch)
"""


def child(code, folder):
    environment = {**os.environ, "ITO_NOISE_CACHE_DIR": str(folder / "cache"), "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", INTERRUPTER + code]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=120)


def swallowed_interrupt():
    """Receive SIGINT in a ctypes callback, where Python discards exceptions."""
    ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()


class Stop(Exception):
    pass


@pytest.fixture
def handler():
    def stop(number, frame):
        raise Stop

    before = signal.signal(signal.SIGINT, stop)
    yield stop
    signal.signal(signal.SIGINT, before)


def test_later_calls_work_after_an_interrupted_import_or_compile(tmp_path):
    code = """
import torch, ito_noise as ito
moments = [("<module>", "nrt.py"), ("_raw_object_cache_notify", "")]
for f, moment in zip([lambda t, w: w.sin(), lambda t, w: w.cos()], moments):
    interrupt_at(*moment)
    try:
        ito.integrate(f, 8, 64, seed=1, backend="fused")
    except KeyboardInterrupt:
        print("stopped")
    torch.testing.assert_close(*(ito.integrate(f, 8, 64, seed=1, backend=each) for each in ("fused", "torch")))
"""
    done = child(code, tmp_path)
    assert (done.stdout.split(), done.stderr) == (["stopped", "stopped"], "")


def test_the_command_does_not_wait_for_a_long_compile(tmp_path):
    code = """
from ito_noise.app.cli import main
interrupt_at("_raw_object_cache_notify", "", remaining_seconds=600)
main()
"""
    done = child(code, tmp_path)
    assert done.returncode == 130 and done.stderr.strip().endswith("Stopped.")


def test_an_error_from_the_callers_handler_is_no_reason_to_use_torch(handler, monkeypatch, caplog):
    monkeypatch.setattr(runtime, "load", lambda program: swallowed_interrupt())
    with pytest.raises(Stop):
        ito.integrate(lambda t, w: w.sin(), 2**14, 2**14)
    assert signal.getsignal(signal.SIGINT) is handler and not caplog.records


def test_another_thread_can_compile():
    runtime.load.cache_clear()
    call = lambda backend: ito.integrate(lambda t, w: w.sin(), 8, 64, seed=1, backend=backend)
    with ThreadPoolExecutor(1) as pool:
        torch.testing.assert_close(pool.submit(call, "fused").result(), call("torch"))


def test_an_ignored_signal_stays_ignored(handler):
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with interrupts.deferred():
        signal.raise_signal(signal.SIGINT)
    assert signal.getsignal(signal.SIGINT) is signal.SIG_IGN


def test_triton_does_not_remember_a_failure_that_the_interrupt_caused(handler):
    pytest.importorskip("triton")
    from ito_noise.backends.cuda.runtime import CUDAKernel

    def interrupted():
        swallowed_interrupt()
        raise RuntimeError("ptxas was ended by a signal")

    kernel = CUDAKernel.__new__(CUDAKernel)
    kernel._failure = None
    with pytest.raises(Stop):
        kernel._first(interrupted)
    kernel._first(lambda: None)
    assert kernel._compiled
