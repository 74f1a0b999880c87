"""Compiled kernels on disk, keyed on all the sources that went into them.

Numba's own cache looks only at a kernel's own file, so it runs old code after a change to what the kernel
calls. It also writes beside the source, and two processes can mix up its numbered files. Here each compiled
kernel is one file, named by a digest and renamed into place.
"""

from __future__ import annotations

import hashlib
import importlib.util
import os
import pickle
import re
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs
from numba.core import caching, compiler, serialize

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
            saved = pickle.loads(self._file(signature, context.codegen()).read_bytes())
            return compiler.CompileResult._rebuild(context, *saved)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            if not result.library.has_dynamic_globals:  # an address means nothing in another process
                file, data = self._file(signature, result.codegen), serialize.dumps(result._reduce())
                with tempfile.NamedTemporaryFile(dir=file.parent, delete=False) as partial:
                    partial.write(data)
                os.chmod(partial.name, 0o644)  # an image's cache is often read by another user
                os.replace(partial.name, file)

    def _file(self, signature: Any, codegen: Any) -> Path:
        function, versions = self._function, (sys.version, numba.__version__, llvmlite.__version__)
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        key = self._sources, function.__qualname__, closure, str(signature), codegen.magic_tuple(), versions
        return cache_folder() / f"{function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}"


@cache
def cache_folder() -> Path:
    """The first that can be written of NUMBA_CACHE_DIR, the user's cache folder and a temporary one."""
    chosen = [Path(numba.config.CACHE_DIR, "ocdsl")] if numba.config.CACHE_DIR else []
    for folder in (*chosen, platformdirs.user_cache_path("ocdsl") / "kernels"):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    user = os.getuid() if hasattr(os, "getuid") else None  # on Windows the temporary folder is private
    folder = Path(tempfile.gettempdir(), f"ocdsl-kernels-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    # The files hold code, so a folder that someone else has prepared is not used.
    private = user is None or (folder.lstat().st_uid == user and not folder.lstat().st_mode & 0o077)
    return folder if private else Path(tempfile.mkdtemp(prefix="ocdsl-kernels-"))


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
