"""Compiled kernels on disk, keyed on all the sources that went into them.

Numba's own cache looks only at a kernel's own file, so it runs old code after a change to what the kernel
calls. It also writes beside the source, and two processes can mix up its numbered files. Here each compiled
kernel is one file, named by a digest and renamed into place.
"""

from __future__ import annotations

import hashlib
import importlib.util
import pickle
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, serialize

from . import cache_folder

SHARED_SOURCES = ("ocdsl.numerics.native", "ocdsl.numerics.grids")
"""A kernel may take code and constants from these packages and from its own, and from nowhere else."""
_IMPORT = re.compile(rb"^from ([\w.]+) import (\([^)]*\)|.*)", re.M)


class KernelCache(caching.NullCache):
    """The cache of one kernel. Whatever goes wrong with it only means that the kernel is compiled again."""

    def __init__(self, function: Any) -> None:
        self._function, self._sources = function, source_digest(function.__module__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with suppress(Exception):
            saved = pickle.loads(cache_folder.read(self._name(signature, context.codegen())) or b"")
            return compiler.CompileResult._rebuild(context, *saved)
        _announce()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            if not result.library.has_dynamic_globals:  # an address means nothing in another process
                cache_folder.write(self._name(signature, result.codegen), serialize.dumps(result._reduce()))

    def _name(self, signature: Any, codegen: Any) -> str:
        function, versions = self._function, (sys.version, numba.__version__, llvmlite.__version__)
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        key = self._sources, function.__qualname__, closure, str(signature), codegen.magic_tuple(), versions
        return f"{function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}"


@cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("ocdsl is compiling its kernels. This happens once; see `ocdsl precompile`.", file=sys.stderr)


@cache
def source_digest(module: str) -> str:
    """A digest of a module and of all that it imports, directly or not, from the kernels' packages."""
    packages, sources = (*SHARED_SOURCES, ".".join(module.split(".")[:3])), dict[str, bytes]()
    pending = [module]
    while pending:
        name = pending.pop()
        file = getattr(sys.modules.get(name), "__file__", None)
        if file and name not in sources and name.startswith(packages):
            sources[name] = Path(file).read_bytes()
            for origin, names in _IMPORT.findall(sources[name]):
                origin = importlib.util.resolve_name(origin.decode(), sys.modules[name].__package__)
                pending += [origin, *(f"{origin}.{part}" for part in re.findall(r"\w+", names.decode()))]
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()
