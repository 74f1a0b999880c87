"""Compiling a function that only kernels call no further than they need.

Numba optimises each function and emits its machine code, and then does both again within every caller, so
the work grows with the depth of the calls. Here that happens once, in the kernel.
"""

from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler

_HOOKS = ("_optimize_final_module", "_finalize_final_module", "_finalize_dynamic_globals")


class _LinkedOnly(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        # Numba stores the function's environment in a global, so that alone must exist.
        names = [g.name for g in self._final_module.global_variables if g.linkage == binding.Linkage.common]
        stub = binding.parse_assembly("".join(f'@"{name}" = common global i8* null\n' for name in names))
        self.codegen._add_module(stub)
        self.codegen._engine.finalize_object()
        self._finalized = True


class InnerCompiler(compiler.Compiler):
    """A `pipeline_class`. With a Numba that lacks the hooks, it is the ordinary one."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        if self.state.library is None and all(hasattr(codegen.JITCodeLibrary, hook) for hook in _HOOKS):
            self.state.library = _LinkedOnly(self.state.targetctx.codegen(), "inner")
