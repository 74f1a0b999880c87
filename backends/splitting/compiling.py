"""Decorators for the kernels, which leave out what would only make the first solve slower."""

from typing import Any

from numba.core import typed_passes, untyped_passes

from ocdsl.numerics.native import jit
from ocdsl.numerics.native.linking import InnerCompiler

_UNUSED = untyped_passes.InlineClosureLikes, typed_passes.NopythonRewrites  # closures, array expressions


class _Plain(InnerCompiler):
    attributes: tuple[str, ...] = ()

    def define_pipelines(self) -> Any:
        (manager,) = super().define_pipelines()
        manager.passes = [each for each in manager.passes if each[0] not in _UNUSED]
        manager.finalize()
        return [manager]

    def compile_extra(self, function: Any) -> Any:
        result = super().compile_extra(function)
        for attribute in self.attributes:
            result.library.get_function(result.fndesc.mangled_name).add_function_attribute(attribute)
        return result


class _Shared(_Plain):
    attributes = ("noinline",)


class _Small(_Plain):
    attributes = ("noinline", "optsize")


def _decorator(pipeline: type, inline: bool = False) -> Any:
    return jit.reordered._compiler(
        no_cpython_wrapper=True, _nrt=False, pipeline_class=pipeline, forceinline=inline
    )


kernel, allocating_kernel = jit.reordered.kernel, jit.reordered.allocating_kernel
inlined = _decorator(_Plain, inline=True)
"""For a few lines that must vanish into their caller."""
hot = _decorator(_Shared)
"""For loops over all stages or rows. They are optimised once, and not again in each caller."""
cold = _decorator(_Small)
"""For the rest, whose loops are not worth unrolling."""
