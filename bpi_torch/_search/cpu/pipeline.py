"""Less work for LLVM than numba would give it.

numba optimises each function three times, makes machine code of it, and does all that again in each caller.
Here a helper is only linked, and a kernel is optimised once. That overrides private methods of numba, and
where it lacks one of them, its own pipeline runs.
"""

from __future__ import annotations

from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler

# Emitted code has its loops, vectors and registers already, so it needs little more than cleaning.
_CLEANING = "always_inliner", "sroa", "instruction_combine", "simplify_cfg", "new_gvn", "aggressive_dce"
_PRUNING = ("global_dead_code_eliminate",)


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self.codegen._module_pass_manager()
        passes.run(self._final_module, builder)

    def _run(self, names: tuple[str, ...]) -> None:
        passes = binding.create_new_module_pass_manager()
        for name in names:
            getattr(passes, f"add_{name}_pass")()
        passes.run(self._final_module, self.codegen._pass_builder())


class _EmittedLibrary(_Library):
    def _optimize_final_module(self) -> None:
        self._run(_CLEANING + _PRUNING)


class _HelperLibrary(_Library):
    def _optimize_final_module(self) -> None:
        """Keep a copy for callers, and leave no function to make machine code of."""
        self._linked = self._final_module.clone()
        for module, linkage in [(self._linked, "linkonce_odr"), (self._final_module, "internal")]:
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage
        self._run(_PRUNING)

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        return self._linked


def supported() -> bool:
    """Whether numba and llvmlite have all that the libraries here override or call."""
    needed = {
        codegen.JITCodeLibrary: ["_optimize_functions", "_optimize_final_module", "_get_module_for_linking"],
        codegen.JITCPUCodegen: ["_module_pass_manager", "_pass_builder"],
        getattr(binding, "ModulePassManager", None): [f"add_{name}_pass" for name in _CLEANING + _PRUNING],
    }
    return all(hasattr(owner, name) for owner, names in needed.items() for name in names)


def _pipeline(library: type) -> type:
    class Pipeline(compiler.Compiler):
        def define_pipelines(self) -> Any:
            if supported():
                self.state.library = library(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
                self.state.library.enable_object_caching()
            return super().define_pipelines()

    return Pipeline


KERNEL, EMITTED, HELPER = map(_pipeline, (_Library, _EmittedLibrary, _HelperLibrary))
