"""The fused kernel on the CPU: compiled by Numba's code generator, cached as object code, run on torch's threads."""

import ctypes
import functools
import importlib.metadata
import os
import threading
from collections.abc import Callable, Mapping

import llvmlite
import llvmlite.binding as llvm
import torch
from torch import Tensor

from ito_noise._base import interrupts
from ito_noise.backends.cpu import cache, threads
from ito_noise.backends.cpu.numba_internals import object_code
from ito_noise.backends.cpu.printer import ENTRY, LLVMEmitter, Processor
from ito_noise.backends.outcome import AnyProgram, Arguments
from ito_noise.kernel import algorithm
from ito_noise.kernel.program import Program

_lock = threading.RLock()
if hasattr(os, "register_at_fork"):  # no child inherits a compile that is half done
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)

_SERIAL_WORK = 2**15  # path-steps that take less time than waking a thread


@functools.cache
def processor() -> Processor:
    """This CPU, or the one that NUMBA_CPU_NAME and NUMBA_CPU_FEATURES describe."""
    name, features = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    if features is None:
        try:
            features = "" if name else llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot tell on every platform
            features = ""
    return Processor(name or llvm.get_host_cpu_name(), features)


@functools.cache
def _versions() -> str:
    return f"{llvm.get_process_triple()} numba {importlib.metadata.version('numba')} llvmlite {llvmlite.__version__}"


class CPUKernel:
    launch_work = 2**28  # path-steps between two looks at the progress bar and Ctrl-C
    launch_steps = 2**17

    def __init__(self, real: str, write: Callable[[LLVMEmitter], None]) -> None:
        k = LLVMEmitter(processor(), real)
        write(k)
        self.lanes, self.arguments, self.source = k.lanes, list(k.arguments), k.source()
        self._heap, self._places = k.heap, {name: place for place, name in enumerate(self.arguments, 1)}
        with _lock, interrupts.deferred():
            code = cache.cached(_versions() + self.source, lambda: object_code(self.source))
            # Loading needs llvmlite alone, which spares a warm start the import of Numba.
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            self._address = self._engine.get_function_address(ENTRY)

    def wanted_tasks(self, device: torch.device) -> int:
        count = torch.get_num_threads()
        return 8 * count if count > 1 else 1

    def launch(self, tasks: int, work: int, arguments: Arguments) -> None:
        self.relauncher(tasks, arguments)(work, {})

    def relauncher(self, tasks: int, arguments: Arguments) -> Callable[[int, Mapping[str, int]], None]:
        most = min(torch.get_num_threads(), tasks)
        given = {**arguments, "tasks": tasks, "grain": max(1, tasks // (32 * most))}
        if self._heap:
            given["heap"] = torch.empty(most * self._heap, dtype=torch.uint8, device="cpu")
        values = [x.data_ptr() if isinstance(x := given[name], Tensor) else x for name in self.arguments]
        first = (ctypes.c_int64 * (1 + len(values)))(0, *values)

        def launch(work: int, changed: Mapping[str, int], held: Arguments = given) -> None:
            """`held` keeps the tensors alive. The kernel writes to its words, so each launch gets a copy of them."""
            words = type(first).from_buffer_copy(first)
            for name, value in changed.items():
                words[self._places[name]] = value
            threads.run(self._address, ctypes.addressof(words), most if work > _SERIAL_WORK else 1)

        return launch


@functools.lru_cache(maxsize=256)
def load(program: AnyProgram) -> CPUKernel:
    if not isinstance(program, Program):
        return CPUKernel(program.real, program.write)
    return CPUKernel(program.real, lambda k: algorithm.write(k, program))
