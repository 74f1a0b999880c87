"""How Numba compiles our kernels. Importing this module imports Numba."""

from __future__ import annotations

import gc
import threading
from dataclasses import dataclass
from typing import Any

from numba import njit
from numba.core import event

from ocdsl.clock import compiling

from .cache import KernelCache
from .linking import InnerCompiler

_INNER = {"no_cpython_wrapper": True, "_nrt": False, "pipeline_class": InnerCompiler}


@dataclass(frozen=True)
class Preset:
    """Decorators that share one rule for floating-point arithmetic.

    Only an `allocating_kernel` may create arrays. In return the others count no references, so they are
    quicker and their threads do not contend.
    """

    fastmath: frozenset[str]

    def kernel(self, function: Any, allocates: bool = False) -> Any:
        """A function that Python calls. It is kept on disk, with all that it calls."""
        dispatcher = self._compiler(nogil=True, _nrt=allocates)(function)
        dispatcher._cache = KernelCache(function)  # a Numba that ignores this only compiles every time
        return dispatcher

    def allocating_kernel(self, function: Any) -> Any:
        return self.kernel(function, allocates=True)

    def inner(self, function: Any) -> Any:
        """A function that only kernels call, which saves compiling its wrapper."""
        return self._compiler(**_INNER)(function)

    def inlined(self, function: Any) -> Any:
        """A small inner function that must vanish into its caller."""
        return self._compiler(**_INNER, forceinline=True)(function)

    def pasted(self, function: Any) -> Any:
        """A function whose source is pasted into its caller's before either is optimised."""
        return self._compiler(inline="always")(function)

    def _compiler(self, **flags: Any) -> Any:
        return njit(error_model="numpy", fastmath=set(self.fastmath), no_cfunc_wrapper=True, **flags)


strict = Preset(frozenset())
"""IEEE arithmetic, in the order written."""
fused = Preset(frozenset({"contract"}))
"""A product and a sum may fuse into one instruction."""
reordered = Preset(frozenset({"contract", "reassoc", "nsz"}))
"""Sums may also be reordered, so that loops vectorise. Infinity and NaN keep their meaning."""


class _CompileTimer(event.Listener):
    """Counts the time that Numba takes to compile a kernel, or to load it from disk, as compile time."""

    def __init__(self) -> None:
        self._open = threading.local()

    def on_start(self, started: Any) -> None:
        timer = compiling(kernel=True)
        timer.__enter__()
        vars(self._open).setdefault("timers", []).append((timer, gc.isenabled()))
        gc.disable()  # collections would take a tenth of the time, and find little

    def on_end(self, ended: Any) -> None:
        if timers := vars(self._open).get("timers"):
            timer, collecting = timers.pop()
            timer.__exit__(None, None, None)
            if collecting:
                gc.enable()


event.register("numba:compiler_lock", _CompileTimer())
