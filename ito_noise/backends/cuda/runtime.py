"""The fused kernel on CUDA, compiled by Triton and launched on the current stream."""

import contextlib
import functools
import hashlib
import linecache
import tempfile
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

import torch
import triton
import triton.language as tl

from ito_noise._base import interrupts
from ito_noise.backends import trust
from ito_noise.backends.cuda.printer import ENTRY, TritonEmitter
from ito_noise.backends.outcome import AnyProgram, Arguments
from ito_noise.compiler.refusal import Untraceable
from ito_noise.kernel import algorithm
from ito_noise.kernel.program import Program

# Rounding relies on each operation rounding as it is written, so only an explicit fma is fused.
_OPTIONS = {"num_warps": 1, "enable_fp_fusion": False}
_POINTERS = {"f32": "*fp32", "f64": "*fp64", "i32": "*i32", "i64": "*i64"}
_WARPS_PER_MULTIPROCESSOR = 64  # two waves of the 32 one-warp programs that can be resident
_Result = TypeVar("_Result")
_lock = threading.Lock()


def _despite_the_cache(compile: Callable[[], _Result]) -> _Result:
    """Triton gives up if its cache is read-only or holds a damaged entry. That should only cost a compile."""
    if trust.usable(Path(triton.knobs.cache.dir)):
        with contextlib.suppress(Exception):
            return compile()
    with tempfile.TemporaryDirectory() as scratch, triton.knobs.cache.scope():
        triton.knobs.cache.dir = scratch
        return compile()


def _failure_of(call: Callable[[], None]) -> str | None:
    """Make a first launch, which compiles, and return the reason if it fails."""
    try:
        _despite_the_cache(call)
    except Exception as error:
        return f"Triton could not run its kernel ({type(error).__name__}: {error})"
    return None


class CUDAKernel:
    launch_work = 2**32
    launch_steps = 2**21

    def __init__(self, write: Callable[[TritonEmitter], None]) -> None:
        k = TritonEmitter()
        write(k)
        self.lanes, self.arguments, self.source = k.lanes, k.arguments, k.source()
        self._scratches = k.scratches
        # Triton reads a kernel's source through inspect, which finds it in the line cache.
        name = f"<ito_noise kernel {hashlib.sha256(self.source.encode()).hexdigest()[:16]}>"
        linecache.cache[name] = (len(self.source), None, self.source.splitlines(keepends=True), name)
        scope: dict[str, object] = {"tl": tl, "__name__": __name__}
        exec(compile(self.source, name, "exec"), scope)
        integers = [name for name, type in self.arguments.items() if type is None]
        # Declared as 64-bit and never specialised, the integers cannot cause a second compile.
        scope[ENTRY].__annotations__ = dict.fromkeys(integers, tl.int64)
        self._function = triton.jit(scope[ENTRY], do_not_specialize=integers)
        self._compiled = False
        self._failure: str | None = None
        self._previous = threading.local()

    def binary(self, capability: int) -> "triton.compiler.CompiledKernel":
        """The kernel compiled ahead of time for sm_<capability>. This needs no GPU."""
        from triton.backends.compiler import GPUTarget

        signature = {name: _POINTERS[type] if type else "i64" for name, type in self.arguments.items()}
        source = triton.compiler.ASTSource(self._function, signature)
        with interrupts.deferred():
            return _despite_the_cache(lambda: triton.compile(source, GPUTarget("cuda", capability, 32), _OPTIONS))

    def wanted_tasks(self, device: torch.device) -> int:
        count = torch.cuda.get_device_properties(device).multi_processor_count if device.type == "cuda" else 1
        return count * _WARPS_PER_MULTIPROCESSOR

    def _first(self, call: Callable[[], None]) -> None:
        with _lock:
            if self._failure is None:
                with interrupts.deferred():
                    failure = _failure_of(call)
                # Ctrl-C also ends the assembler that Triton has started. That failure is not remembered.
                self._failure = failure
            if self._failure:
                raise Untraceable(self._failure)
            self._compiled = True

    def relauncher(self, tasks: int, arguments: Arguments) -> Callable[[int, Mapping[str, int]], None]:
        return lambda work, changed: self.launch(tasks, work, {**arguments, **changed})

    def launch(self, tasks: int, work: int, arguments: Arguments) -> None:
        like = next(x for name in self.arguments if isinstance(x := arguments.get(name), torch.Tensor))
        device = like.device  # the CPU, under Triton's interpreter

        if self._scratches:
            size = self._scratches * tasks * (int(arguments["knots"]) + 1) * self.lanes
            dtype = torch.float32 if self.arguments["scratch"] == "f32" else torch.float64
            arguments = {**arguments, "tasks": tasks, "scratch": like.new_empty(size, dtype=dtype)}

        def call() -> None:
            self._function[(tasks,)](*(arguments[name] for name in self.arguments), **_OPTIONS)

        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            if self._compiled:
                call()
            else:
                self._first(call)
            if device.type == "cuda" and work > self.launch_work // 8:
                # Stay one launch ahead of the card and no more, so that Ctrl-C and the progress bar mean something.
                if earlier := getattr(self._previous, "event", None):
                    earlier.synchronize()
                self._previous.event = torch.cuda.current_stream().record_event()


@functools.lru_cache(maxsize=256)
def load(program: AnyProgram) -> CUDAKernel:
    if not isinstance(program, Program):
        return CUDAKernel(program.write)
    return CUDAKernel(lambda k: algorithm.write(k, program))
