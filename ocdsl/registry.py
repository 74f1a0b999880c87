"""Finding backends, ours and anyone's, through the entry-point group ``ocdsl.backends``."""

from __future__ import annotations

from functools import cache
from importlib import metadata
from typing import Any

from .backend import Backend
from .errors import UnsupportedError, unknown

PLANS = ("auto", "global")


@cache
def _entry_points() -> dict[str, metadata.EntryPoint]:
    return {entry.name: entry for entry in sorted(metadata.entry_points(group="ocdsl.backends"))}


def names() -> list[str]:
    """The installed backends. The list is read afresh, so that a package installed just now is found."""
    _entry_points.cache_clear()
    return list(_entry_points())


def get(name: str) -> Backend[Any]:
    if name not in _entry_points() and name not in names():
        raise unknown("backend", name, [*names(), *PLANS])
    return _load(_entry_points()[name].name, _entry_points()[name].value)


@cache
def _load(name: str, target: str) -> Backend[Any]:
    try:
        backend = _entry_points()[name].load()()
    except Exception as error:  # a stranger's broken package must not take the other backends down
        reason = f"it could not be loaded from {target} ({type(error).__name__}: {error}); install it again"
        raise UnsupportedError(name, [reason]) from error
    if not isinstance(backend, Backend) or backend.name != name:
        raise UnsupportedError(name, [f"{target} is not an ocdsl Backend named {name!r}"])
    return backend


def loadable() -> list[Backend[Any]]:
    """Every backend that can be imported."""
    backends = []
    for name in _entry_points():
        try:
            backends.append(get(name))
        except UnsupportedError:
            continue
    return backends
