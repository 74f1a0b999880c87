"""The library of models. Each file has a `build(**settings)` that returns one."""

from __future__ import annotations

import importlib
import pkgutil
from typing import Any

from ocdsl import Model
from ocdsl.errors import unknown
from ocdsl.model_files import build_with

__all__ = ["load", "names"]


def names() -> list[str]:
    """The names of the library's models."""
    return sorted(found.name for found in pkgutil.iter_modules(__path__) if not found.name.startswith("_"))


def load(name: str, /, **settings: Any) -> Model:
    """Build a model of the library.

    Examples
    --------
    >>> import ocdsl as oc
    >>> oc.models.load("double_integrator", a=3.0)
    <Model 'double integrator': 2 states, 1 controls>
    """
    if name not in names():
        raise unknown("model", name, names())
    return build_with(importlib.import_module(f"{__name__}.{name}").build, settings)
