"""Machine code for the CPU that this process runs on."""

import os
import platform
import threading
from functools import cache

from llvmlite import binding, ir

# LLVM's context is not thread-safe, and a user's Dask workers may have several threads.
_lock = threading.Lock()


@cache
def cpu() -> tuple[str, str]:
    """The CPU's name and features. Numba's variables override them, to try another target."""
    if name := os.environ.get("NUMBA_CPU_NAME"):
        return name, os.environ.get("NUMBA_CPU_FEATURES", "")
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every platform; the name then implies them.
        features = ""
    return binding.get_host_cpu_name(), features


def vector_type(bits: int) -> ir.VectorType:
    """One register on AVX-512. Two on AVX2 and ARM, so that one works while the other waits."""
    width = 512 if "+avx512f" in cpu()[1] or ("+avx2" in cpu()[1] and bits == 32) else 256
    return ir.VectorType(ir.FloatType() if bits == 32 else ir.DoubleType(), width // bits)


class Compiled:
    """A module's machine code, which lives as long as this object."""

    def __init__(self, module: ir.Module, function: str) -> None:
        with _lock:
            binding.initialize_native_target()
            binding.initialize_native_asmprinter()
            name, features = cpu()
            # With code and constants side by side, x86 reads constants as operands instead of
            # holding them in registers. `use_lmm` allocates them together.
            near = platform.system() == "Linux" and platform.machine() == "x86_64"
            layout = {"reloc": "pic", "codemodel": "small"} if near else {"jit": True}
            self._machine = binding.Target.from_default_triple().create_target_machine(
                cpu=name, features=features, opt=2, **layout
            )
            module.triple = self._machine.triple
            self._module = binding.parse_assembly(str(module))
            self._module.verify()
            tuning = binding.create_pipeline_tuning_options(speed_level=1)
            tuning.loop_unrolling = False
            passes = binding.create_pass_builder(self._machine, tuning)
            passes.getModulePassManager().run(self._module, passes)
            self._engine = binding.create_mcjit_compiler(self._module, self._machine, use_lmm=True)
            self._engine.finalize_object()
            self.address = self._engine.get_function_address(function)

    def assembly(self) -> str:
        with _lock:
            return self._machine.emit_assembly(self._module)
