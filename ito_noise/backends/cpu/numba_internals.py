"""All that we use of Numba's private interfaces.

Its code generator sets up LLVM's optimiser and the target for this CPU, and gives object code that can be cached. No
public call takes LLVM IR. If a version lacks any of this, the error makes backend="auto" go on with torch.
"""

from typing import Protocol

import llvmlite.binding as llvm

from ito_noise.backends.cpu.printer import ENTRY


class Library(Protocol):
    def serialize_using_object_code(self) -> tuple[str, str, tuple[bytes, bytes]]: ...

    def get_asm_str(self) -> str: ...


def compiled(source: str) -> Library:
    """Numba's code library for this IR, optimised and compiled."""
    from numba.core.codegen import JITCPUCodegen
    from numba.core.compiler_lock import global_compiler_lock

    with global_compiler_lock:
        codegen = JITCPUCodegen("ito_noise")
        library = codegen.create_library(ENTRY)
        library.enable_object_caching()
        # The passes over the whole module repeat those over each function, which would take a quarter of the time.
        library._optimize_functions = lambda module: None
        module = llvm.parse_assembly(source)
        module.name, module.triple, module.data_layout = ENTRY, llvm.get_process_triple(), str(codegen.target_data)
        library.add_llvm_module(module)
        library.finalize()
        return library


def object_code(source: str) -> bytes:
    _, _, (code, _) = compiled(source).serialize_using_object_code()
    return code
